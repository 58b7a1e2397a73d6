// Solves a job's anchors, and keeps them for later calls.
//
// An anchor is a scenario that a batch lies near, with the factors of its Jacobian
// (chord/anchor.h). Its inputs, `at_anchor`, are those of the grid from which the caller made the
// batch. The chord method then solves the whole batch on those factors.
//
// A job that varies the load has an anchor for each level of load. Level 0 is the grid's own, and
// each level up or down scales it by kLevelStep more (job.h). An anchor follows from its inputs
// alone, so whether it was kept changes no result.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include "job.h"

namespace tdopf {

// The size of one scenario's part of an operand, which is an input array of `rows` values for each.
inline size_t bytes_of(const Operand& operand) {
  const size_t rows = operand.rows;
  if (operand.type == Type::kF64) return 8 * rows;
  if (operand.type == Type::kBool) return rows;
  return 4 * rows;
}

// The first scenario's values of a floating-point operand. Any other type gives NaN.
inline std::vector<double> numbers_of(const Operand& operand) {
  const auto all = [&](auto* data) { return std::vector<double>(data, data + operand.rows); };
  if (operand.type == Type::kF64) return all(static_cast<const double*>(operand.data));
  if (operand.type == Type::kF32) return all(static_cast<const float*>(operand.data));
  return std::vector<double>(operand.rows, std::numeric_limits<double>::quiet_NaN());
}

// A 256-bit hash of an anchor's inputs, by which it is found again. It is made of four chains of 64
// bits, each of which takes every fourth word. Changing any one word always changes its chain.
class Digest {
 public:
  void add(const void* data, size_t bytes) {
    const char* next = static_cast<const char*>(data);
    uint64_t words[4] = {bytes};
    mix(words);
    while (bytes >= sizeof words) {
      memcpy(words, next, sizeof words);
      mix(words);
      bytes -= sizeof words;
      next += sizeof words;
    }
    if (bytes) {
      memcpy(words, next, bytes);  // the rest of `words` repeats earlier input, which is harmless
      mix(words);
    }
  }

  bool operator<(const Digest& other) const { return chains_ < other.chains_; }

 private:
  void mix(const uint64_t* words) {
    for (int i = 0; i < 4; ++i) {
      const uint64_t product = (chains_[i] ^ words[i]) * 0x9e3779b97f4a7c15;
      chains_[i] = (product ^ product >> 32) * 0xd6e8feb86659fd93;
      chains_[i] ^= chains_[i] >> 29;
    }
  }

  std::array<uint64_t, 4> chains_{1, 2, 3, 4};
};

// The first thread that needs an anchor makes it, and any others wait for that.
struct KeptAnchor {
  std::once_flag made;
  std::shared_ptr<void> anchor;  // null if these inputs give no usable anchor
  int64_t bytes = 1024;          // not 0, so that null anchors also count toward the store's limit
};

// The anchors that the process keeps. Beyond kMostBytes, the least recently used are dropped.
class AnchorStore {
 public:
  static AnchorStore& shared() {
    // It is never destroyed, since XLA's threads may still be using it at exit.
    static AnchorStore* const store = new AnchorStore;
    return *store;
  }

  // Returns the entry for a key, which is added if it is new, and marks it as the most recently
  // used.
  std::shared_ptr<KeptAnchor> find(const Digest& key) {
    const std::lock_guard lock(mutex_);
    if (const auto found = places_.find(key); found != places_.end()) {
      recent_.splice(recent_.begin(), recent_, found->second);
    } else {
      recent_.push_front({key, std::make_shared<KeptAnchor>(), 0});
      places_[key] = recent_.begin();
    }
    return recent_.front().kept;
  }

  // Records the size of an anchor that has been made, and drops old ones to make room for it.
  void record_size(const Digest& key, int64_t bytes) {
    const std::lock_guard lock(mutex_);
    if (const auto found = places_.find(key); found != places_.end()) {
      total_ += bytes - found->second->bytes;
      found->second->bytes = bytes;
    }
    while (total_ > kMostBytes && recent_.size() > 1) {
      total_ -= recent_.back().bytes;
      places_.erase(recent_.back().key);
      recent_.pop_back();
    }
  }

 private:
  static constexpr int64_t kMostBytes = 96 << 20;
  struct Entry {
    Digest key;
    std::shared_ptr<KeptAnchor> kept;
    int64_t bytes;
  };

  std::mutex mutex_;
  std::list<Entry> recent_;
  std::map<Digest, std::list<Entry>::iterator> places_;
  int64_t total_ = 0;
};

// The anchors of one job, each made when it is first needed. Any thread may ask for one.
class Anchors {
 public:
  // Solves the scenarios that the Claim hands it. It returns false only if memory runs out.
  using Newton = bool (*)(const Job&, Claim, void*);

  // `chord` has the chord method's functions for this CPU. With Anchoring::kSolved, an anchor is
  // solved before it is factored. Otherwise it is factored at the job's starting point.
  Anchors(const Job& job, const Chord& chord, Newton newton)
      : job_(job), chord_(chord), newton_(newton), solves_(job.anchoring == Anchoring::kSolved) {
    const double settings[] = {double(job.law),
                               double(job.heated),
                               double(job.drops_islands),
                               job.base_mva,
                               job.epsilon,
                               double(job.anchoring),
                               double(job.varied & kScaled),
                               double(job.limits == Limits::kRelease)};
    key_.add(settings, sizeof settings);
    key_.add(job.plan.identity, sizeof(int32_t) * kIdentityWords);  // a digest of the topology
    for (int i = 0; i < In::kCount + kLawParameters[job.law]; ++i) {
      // An anchor is solved to a tolerance of its own, and with no governors.
      const bool is_ignored =
          i == In::kTolerance || i == In::kMaxIterations || i == In::kPLow || i == In::kPHigh;
      if (!is_ignored) key_.add(job.at_anchor[i].data, bytes_of(job.at_anchor[i]));
    }
    const bool load_varies = job.varied >> In::kLoadP & 1;
    if (!solves_ || !load_varies) return;
    for (const double load : numbers_of(job.at_anchor[In::kLoadP])) usual_load_ += load;
    if (!(usual_load_ > 0)) {  // a level is a share of this total, so there can be no levels
      usual_load_ = 0;
      solves_ = false;
    }
  }

  double usual_load() const { return usual_load_; }

  // Returns the anchor of a level, or null if there is none. It lives as long as this object.
  const void* at(int level) noexcept try {
    Digest key = key_;
    key.add(&level, sizeof level);
    const auto kept = AnchorStore::shared().find(key);
    std::call_once(kept->made, [&] {
      kept->anchor = make(level, &kept->bytes);
      AnchorStore::shared().record_size(key, kept->bytes);
    });
    const std::lock_guard lock(mutex_);
    in_use_.push_back(kept);
    return kept->anchor.get();
  } catch (const std::bad_alloc&) {
    return nullptr;
  }

 private:
  // A bit for each input that is scaled with the level, provided that the batch varies it.
  static constexpr uint64_t kScaled = 1 << In::kLoadP | 1 << In::kLoadQ | 1 << In::kGenP;

  // Solves the scenario of a level by Newton's method, as a job of its own, and makes an anchor of
  // it.
  std::shared_ptr<void> make(int level, int64_t* bytes) const {
    const auto single = std::make_unique<Job>(job_);
    single->scenarios = 1;
    single->batch_axes = 0;
    single->governed = false;
    std::copy(std::begin(job_.at_anchor), std::end(job_.at_anchor), single->input);
    std::fill(std::begin(single->result), std::end(single->result), Result{});
    std::vector<double> scaled[In::kGenP + 1];
    for (int i = 0; i <= In::kGenP; ++i) {
      if (!((job_.varied & kScaled) >> i & 1)) continue;
      scaled[i] = numbers_of(single->input[i]);
      for (double& value : scaled[i]) value *= 1 + level * kLevelStep;
      single->input[i].type = Type::kF64;
      single->input[i].data = scaled[i].data();
    }
    // With an infinite tolerance, the solve returns its starting point.
    const double tolerance = solves_ ? kAnchorTolerance : std::numeric_limits<double>::infinity();
    single->input[In::kTolerance] = {Type::kF64, &tolerance, 1};
    single->input[In::kMaxIterations] = {Type::kF64, &kAnchorSteps, 1};

    const Plan& plan = job_.plan;
    std::vector<double> vm(plan.buses);
    std::vector<double> va(plan.buses);
    std::vector<double> temperature(plan.branches);
    std::vector<double> side(plan.gens);
    int32_t status = Status::kDiverged;
    single->result[Out::kVm] = {Type::kF64, vm.data(), plan.buses, plan.bus_place};
    single->result[Out::kVa] = {Type::kF64, va.data(), plan.buses, plan.bus_place};
    single->result[Out::kTemperature] = {Type::kF64, temperature.data(), plan.branches,
                                         plan.branch_place};
    single->result[Out::kSide] = {Type::kF64, side.data(), plan.gens};
    single->result[Out::kStatus] = {Type::kS32, &status, 1};
    // Where units can be released, the batch begins with the anchor's clamped. Few then switch.
    const bool keeps_limits = solves_ && job_.limits == Limits::kRelease;
    if (keeps_limits) solve(*single, Limits::kRelease);
    if (status != Status::kConverged) solve(*single, Limits::kNone);
    if (status != Status::kConverged || (!solves_ && is_flat(va))) return nullptr;
    const State state{vm.data(), va.data(), temperature.data(), side.data()};
    void* const anchor = chord_.make_anchor(*single, state, bytes);
    return anchor ? std::shared_ptr<void>(anchor, chord_.free_anchor) : nullptr;
  }

  void solve(Job& single, Limits limits) const {
    single.limits = limits;
    bool claimed = false;
    const auto claim_once = [](void* done, int64_t* begin, int64_t* end) {
      *begin = 0;
      *end = 1;
      return !std::exchange(*static_cast<bool*>(done), true);
    };
    if (!newton_(single, claim_once, &claimed)) throw std::bad_alloc();
  }

  // Whether most angles are exactly 0. The factors of a flat start are too far from those of any
  // solution to be worth sharing.
  static bool is_flat(const std::vector<double>& va) {
    return 2 * std::count(va.begin(), va.end(), 0.0) > int64_t(va.size()) + 1;
  }

  const Job& job_;
  const Chord& chord_;
  const Newton newton_;
  bool solves_;  // false if the anchor stays at its starting point
  double usual_load_ = 0;
  Digest key_;
  std::mutex mutex_;
  std::vector<std::shared_ptr<KeptAnchor>> in_use_;  // held here in case the store drops them
};

}  // namespace tdopf
