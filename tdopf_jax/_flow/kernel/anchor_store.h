// Solving a job's anchors, and keeping them for later calls. An anchor follows from its inputs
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

inline size_t bytes_of(const Operand& operand) {
  return size_t(operand.rows) * (operand.type == Type::kF64 ? 8 : operand.type == Type::kBool ? 1 : 4);
}

// The first scenario's, of an operand of floats.
inline std::vector<double> numbers_of(const Operand& operand) {
  const auto all = [&](auto* data) { return std::vector<double>(data, data + operand.rows); };
  if (operand.type == Type::kF64) return all(static_cast<const double*>(operand.data));
  if (operand.type == Type::kF32) return all(static_cast<const float*>(operand.data));
  return std::vector<double>(operand.rows, std::numeric_limits<double>::quiet_NaN());
}

// Four chains, each of which any one changed word must change.
class Digest {
 public:
  void add(const void* data, size_t bytes) {
    const char* next = static_cast<const char*>(data);
    uint64_t words[4] = {bytes};
    for (mix(words); bytes >= sizeof words; bytes -= sizeof words, next += sizeof words)
      memcpy(words, next, sizeof words), mix(words);
    if (bytes) memcpy(words, next, bytes), mix(words);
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

struct KeptAnchor {
  std::once_flag made;
  std::shared_ptr<void> anchor;
  int64_t bytes = 1024;
};

// The least recently used go first.
class AnchorStore {
 public:
  static AnchorStore& shared() {
    static AnchorStore* const store = new AnchorStore;  // XLA's threads may outlive a destructor
    return *store;
  }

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

  void weigh(const Digest& key, int64_t bytes) {
    const std::lock_guard lock(mutex_);
    if (const auto found = places_.find(key); found != places_.end())
      total_ += bytes - found->second->bytes, found->second->bytes = bytes;
    for (; total_ > kMostBytes && recent_.size() > 1; recent_.pop_back())
      total_ -= recent_.back().bytes, places_.erase(recent_.back().key);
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

// Those of one job. Any thread may ask for one.
class Anchors {
 public:
  using Newton = bool (*)(const Job&, Claim, void*);

  Anchors(const Job& job, const Chord& chord, Newton newton)
      : job_(job), chord_(chord), newton_(newton), solves_(job.anchoring == Anchoring::kSolved) {
    const double settings[] = {double(job.law), double(job.heated), double(job.drops_islands),
                               job.base_mva, job.epsilon, double(job.anchoring),
                               double(job.varied & kScaled)};
    key_.add(settings, sizeof settings);
    key_.add(job.plan.identity, sizeof(int32_t) * kIdentityWords);
    for (int i = 0; i < In::kCount + kLawParameters[job.law]; ++i)
      if (i < In::kTolerance || i > In::kPHigh) key_.add(job.at_anchor[i].data, bytes_of(job.at_anchor[i]));
    if (!solves_ || !(job.varied >> In::kLoadP & 1)) return;
    for (const double load : numbers_of(job.at_anchor[In::kLoadP])) usual_load_ += load;
    if (!(usual_load_ > 0)) usual_load_ = 0, solves_ = false;
  }

  double usual_load() const { return usual_load_; }

  const void* at(int level) noexcept try {
    Digest key = key_;
    key.add(&level, sizeof level);
    const auto kept = AnchorStore::shared().find(key);
    std::call_once(kept->made, [&] {
      kept->anchor = make(level, &kept->bytes);
      AnchorStore::shared().weigh(key, kept->bytes);
    });
    const std::lock_guard lock(mutex_);
    in_use_.push_back(kept);
    return kept->anchor.get();
  } catch (const std::bad_alloc&) {
    return nullptr;
  }

 private:
  // What moves with the level, if the batch varies it.
  static constexpr uint64_t kScaled = 1 << In::kLoadP | 1 << In::kLoadQ | 1 << In::kGenP;

  std::shared_ptr<void> make(int level, int64_t* bytes) const {
    const auto one = std::make_unique<Job>(job_);
    one->lanes = 1, one->batch_axes = 0, one->limits = Limits::kNone, one->governed = false;
    std::copy(std::begin(job_.at_anchor), std::end(job_.at_anchor), one->input);
    std::fill(std::begin(one->result), std::end(one->result), Result{});
    std::vector<double> scaled[In::kGenP + 1];
    for (int i = 0; i <= In::kGenP; ++i) {
      if (!((job_.varied & kScaled) >> i & 1)) continue;
      for (double& value : scaled[i] = numbers_of(one->input[i])) value *= 1 + level * kLevelStep;
      one->input[i].type = Type::kF64, one->input[i].data = scaled[i].data();
    }
    const double tolerance = solves_ ? kAnchorTolerance : std::numeric_limits<double>::infinity();
    one->input[In::kTolerance] = {Type::kF64, &tolerance, 1};
    one->input[In::kMaxIterations] = {Type::kF64, &kAnchorSteps, 1};

    const Plan& plan = job_.plan;
    std::vector<double> vm(plan.buses), va(plan.buses), temperature(plan.branches);
    int32_t status = Status::kDiverged;
    one->result[Out::kVm] = {Type::kF64, vm.data(), plan.buses, plan.bus_place};
    one->result[Out::kVa] = {Type::kF64, va.data(), plan.buses, plan.bus_place};
    one->result[Out::kTemperature] = {Type::kF64, temperature.data(), plan.branches, plan.branch_place};
    one->result[Out::kStatus] = {Type::kS32, &status, 1};
    bool claimed = false;
    const auto once = [](void* done, int64_t* begin, int64_t* end) {
      return *begin = 0, *end = 1, !std::exchange(*static_cast<bool*>(done), true);
    };
    if (!newton_(*one, once, &claimed)) throw std::bad_alloc();
    if (status != Status::kConverged || (!solves_ && is_flat(va))) return nullptr;
    void* const anchor = chord_.make_anchor(*one, {vm.data(), va.data(), temperature.data()}, bytes);
    return anchor ? std::shared_ptr<void>(anchor, chord_.free_anchor) : nullptr;
  }

  // Factors of a flat start are too far from any solution to be worth sharing.
  static bool is_flat(const std::vector<double>& va) {
    return 2 * std::count(va.begin(), va.end(), 0.0) > int64_t(va.size()) + 1;
  }

  const Job& job_;
  const Chord& chord_;
  const Newton newton_;
  bool solves_;
  double usual_load_ = 0;
  Digest key_;
  std::mutex mutex_;
  std::vector<std::shared_ptr<KeptAnchor>> in_use_;
};

}  // namespace tdopf
