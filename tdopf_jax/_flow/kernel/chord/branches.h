// A tile's branches. Most are the anchor's. Those that differ in some lane are taken apart, and so
// are open ones and phase shifters, by arithmetic that gives any other lane the same bits.
#pragma once

#include "anchor.h"

namespace {

// Calls note(row) wherever a lane's operand is not the anchor's, until that returns false.
template <class Note>
TDOPF_INLINE bool each_difference(const Job& job, int input, const Position& at, int lane, Note note) {
  const Operand &own = job.input[input], &usual = job.at_anchor[input];
  if (own.type != usual.type || own.rows != usual.rows || own.rows == 1) return false;
  return with_data(own, [&](auto* data) {
    const auto* const ours = data + offset_of(job, own, at, lane);
    const auto* const theirs = static_cast<decltype(data)>(usual.data);
    constexpr int kRun = 32 / sizeof(*data);
    for (int first = 0; first < own.rows; first += kRun) {
      const int end = first + kRun < own.rows ? first + kRun : own.rows;
      if (end - first == kRun && !memcmp(ours + first, theirs + first, 32)) continue;
      for (int row = first; row < end; ++row)
        if (memcmp(ours + row, theirs + row, sizeof(*data)) && !note(row)) return false;
    }
    return true;
  });
}

template <class Law>
class Branches {
  static constexpr int kK = Law::kCoefficients, kThermal = kK - __builtin_popcount(Law::kElectrical);
#if defined(__SANITIZE_ADDRESS__)
  static constexpr int kInStep = 1;  // more would take minutes to compile
#else
  static constexpr int kInStep = kLanes >= 4 && kThermal <= 2 ? 4 : 2;  // more would spill too much
#endif

 public:
  Branches(const Job& job, Arena& arena)
      : temperature(arena.array<V>(job.plan.branches)),
        job_(job),
        plan_(job.plan),
        marked_(arena.array<uint8_t>(plan_.branches)),
        apart_(arena.array<Apart>(plan_.branches + int64_t(1))),
        apart_place_(arena.array<int32_t>(plan_.branches)),
        thermal_(arena.array<V>(kThermal * int64_t(plan_.branches))) {
    for (int i = 0; i < Law::kParameters; ++i) {
      if (!(job.varied >> (In::kCount + i) & 1)) continue;
      columns_[i].attach(job.input[In::kCount + i], arena), varied_[varied_count_++] = i;
    }
  }

  bool vary() const { return varied_count_ > 0; }

  void load(const Anchor& anchor, const Position& at) {
    const bool is_same = anchor_ && !vary();  // the levels of one job differ only in their state
    anchor_ = &anchor;
    if (is_same) return;
    memset(marked_, 0, plan_.branches);
    for (int i = 0; i < anchor.unusual_count; ++i) marked_[anchor.unusual[i]] = 1;
    count_ = 0, all_differ_ = !mark_differences(at);
    all_differ_ ? prepare_all(at) : prepare_marked(at);
    apart_[count_].branch = plan_.branches;
  }

  template <class Note>
  void each_bus(Note note) const {
    for (int i = 0; i < count_; ++i) {
      const Anchor::Ends ends = anchor_->ends[apart_[i].branch];
      note(ends.from, apart_[i].rewired), note(ends.to, apart_[i].rewired);
    }
  }

  template <class Add>
  void each_block(Add add) const {
    for (int i = 0; i < count_; ++i) {
      const Apart& own = apart_[i];
      if (!own.rewired) continue;
      Block<Pair> ours[4], theirs[4];
      branch_blocks<Law>(*anchor_, own.branch, own.k, ours);
      branch_blocks<Law>(*anchor_, own.branch, usual(own.branch), theirs);
      const auto less = [lanes = lanes_of(own.rewired)](Pair a, Pair b) {
        return Pair{only(lanes, a.p - b.p), only(lanes, a.q - b.q)};
      };
      const Slots slots = slots_of(plan_, own.branch);
      for (int n = 0; n < 4; ++n)
        add(slots.of[n], {less(ours[n].left, theirs[n].left), less(ours[n].right, theirs[n].right)});
    }
  }

  // What one pass over the branches needs, and keeps from group to group.
  struct Pass {
    const Pair* voltage;
    Pair* current;
    Mask warming;
    V largest_heat{};
    int next_apart = 0;
  };

  // Adds the series currents of a group's branches to their buses, and moves their temperatures.
  TDOPF_INLINE void carry(int group, Pass& pass) {
    int branch = anchor_->group_start[group];
    for (const int end = anchor_->group_start[group + 1];; ++branch) {
      const Apart& next = apart_[pass.next_apart];
      const int stop = next.branch < end ? next.branch : end;
      if (!job_.heated) carry_usual<false, false>(branch, stop, pass);
      else if (all_differ_) carry_usual<true, true>(branch, stop, pass);
      else carry_usual<true, false>(branch, stop, pass);
      if ((branch = stop) == end) return;
      job_.heated ? carry_apart<true>(next, pass) : carry_apart<false>(next, pass);
      ++pass.next_apart;
    }
  }

  // Calls `use` with a branch's coefficients.
  template <class Use>
  TDOPF_INLINE void with_branch(int branch, Use use) const {
    if (marked_[branch]) use(apart_[apart_place_[branch]].k);
    else if (all_differ_) use(OwnHeat{usual(branch), thermal_ + kThermal * int64_t(branch)});
    else use(usual(branch));
  }

  V* const temperature;

 private:
  struct Apart {
    V k[kK];
    int32_t branch;
    unsigned rewired;  // a bit for each lane in which its circuit is not the anchor's
  };

  // The anchor's circuit, and each lane's own way of heating.
  struct OwnHeat {
    TDOPF_INLINE V operator[](int i) const {
      return Law::kElectrical >> i & 1 ? spread<V>(usual[i]) : own[thermal_place(i)];
    }
    const double* usual;
    const V* own;
  };

  static constexpr int thermal_place(int i) { return __builtin_popcount(~Law::kElectrical & ((1u << i) - 1)); }

  TDOPF_INLINE const double* usual(int branch) const { return anchor_->coefficients + kK * int64_t(branch); }

  // Returns false if there are too many to be worth marking.
  bool mark_differences(const Position& at) {
    int left = plan_.branches / 4 + 4 * kLanes;
    const auto note = [&](int row) {
      uint8_t& mark = marked_[plan_.branch_place[row]];
      return left -= !mark, mark = 1, left > 0;
    };
    for (int i = 0; i < varied_count_; ++i)
      for (int lane = 0; lane < at.filled; ++lane)
        if (!each_difference(job_, In::kCount + varied_[i], at, lane, note)) return false;
    return true;
  }

  template <class Own>
  TDOPF_INLINE Apart& prepare(int branch, Own own) {
    V parameters[Law::kParameters];
    const double *const given = anchor_->parameters + Law::kParameters * int64_t(branch), coupled = 1;
    for (int i = 0; i < Law::kParameters; ++i) parameters[i] = splat(given[i]);
    for (int i = 0; i < varied_count_; ++i) parameters[varied_[i]] = own(varied_[i]);
    Apart& found = apart_[count_];
    Law::prepare(parameters, &coupled, found.k);
    Mask rewired{};
#pragma GCC unroll 32
    for (int i = 0; i < kK; ++i)
      if (Law::kElectrical >> i & 1) rewired |= found.k[i] != usual(branch)[i];
    found.branch = branch, found.rewired = lane_bits(rewired), apart_place_[branch] = count_;
    return found;
  }

  TDOPF_PASS void prepare_marked(const Position& at) {
    const uint8_t* const end = marked_ + plan_.branches;
    for (auto* mark = marked_; (mark = static_cast<uint8_t*>(memchr(mark, 1, end - mark))); ++mark, ++count_) {
      const int branch = mark - marked_;
      prepare(branch, [&](int i) {
        V values{};
        for (int lane = 0; lane < kLanes; ++lane)
          values[lane] = peek(job_, job_.input[In::kCount + i], at, lane, anchor_->branch_row[branch]);
        return values;
      });
    }
  }

  TDOPF_PASS void prepare_all(const Position& at) {
    for (int i = 0; i < varied_count_; ++i) columns_[varied_[i]].read(job_, at);
    for (int branch = 0; branch < plan_.branches; ++branch) {
      const Apart& found = prepare(branch, [&](int i) TDOPF_LAMBDA { return columns_[i][branch]; });
#pragma GCC unroll 32
      for (int i = 0; i < kK; ++i)
        if (!(Law::kElectrical >> i & 1)) thermal_[kThermal * int64_t(branch) + thermal_place(i)] = found.k[i];
      count_ += marked_[branch] = found.rewired || is_unusual<Law>(usual(branch));
    }
  }

  // Of so many branches in a row, from a function of the branch's place and a coefficient's number.
  template <int kCount, class Each>
  struct Coefficients {
    TDOPF_INLINE Several<kCount> operator[](int i) const {
      return Several<kCount>::from([&](int place) TDOPF_LAMBDA { return each(place, i); });
    }
    Each each;
  };

  // Their series currents. `sent(place)` has been turned by the shift.
  template <bool kHeated, int kCount, class Each, class Sent, class Received>
  TDOPF_INLINE static void series(Each each, Sent sent, Received received, V* degrees, Mask warming, V& largest_heat, Pair* flows) {
    Several<kCount> x[3], y[4];
#pragma GCC unroll 4
    for (int i = 0; i < kCount; ++i) {
      const V turns = each(i, Law::kTurns);
      x[0].of[i] = fused(turns, sent(i).p, -received(i).p), x[1].of[i] = fused(turns, sent(i).q, -received(i).q);
      x[2].of[i] = kHeated ? degrees[i] : V{};
    }
    if constexpr (kHeated) Law::carry(x, Coefficients<kCount, Each>{each}, y);
    else Law::carry_unheated(x, Coefficients<kCount, Each>{each}, y);
#pragma GCC unroll 4
    for (int i = 0; i < kCount; ++i) {
      flows[i] = {y[0].of[i], y[1].of[i]};
      if constexpr (kHeated) {
        degrees[i] = choose(warming, y[2].of[i], x[2].of[i]);
        largest_heat = larger(largest_heat, magnitude(y[3].of[i]));
      }
    }
  }

  template <bool kHeated, bool kOwnHeat>
  TDOPF_PASS void carry_usual(int begin, int end, Pass& pass) {
    const Pair* const voltage = pass.voltage;
    Pair* const current = pass.current;
    const Anchor::Ends* ends = anchor_->ends + begin;
    const double* k = usual(begin);
    const V* thermal = thermal_ + kThermal * int64_t(begin);
    V* degrees = temperature + begin;
    const Mask warming = pass.warming;
    V largest = pass.largest_heat;
    in_runs<kInStep>(begin, end, [&](int64_t, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      const auto each = [=](int place, int i) TDOPF_LAMBDA {
        if (i == Law::kClosed) return splat(1.0);
        if (kOwnHeat && !(Law::kElectrical >> i & 1)) return thermal[kThermal * place + thermal_place(i)];
        return spread<V>(k[kK * place + i]);
      };
      Pair flows[kCount];
      series<kHeated, kCount>(
          each, [=](int place) TDOPF_LAMBDA -> const Pair& { return voltage[ends[place].from]; },
          [=](int place) TDOPF_LAMBDA -> const Pair& { return voltage[ends[place].to]; }, degrees, warming, largest, flows);
#pragma GCC unroll 4
      for (int place = 0; place < kCount; ++place)
        add(current[ends[place].from], current[ends[place].to], each(place, Law::kTurns), flows[place], flows[place]);
      ends += kCount, k += kK * kCount, thermal += kThermal * kCount, degrees += kCount;
    });
    pass.largest_heat = largest;
  }

  TDOPF_INLINE static void add(Pair& from, Pair& to, V turns, Pair sent, Pair received) {
    from.p = fused(turns, sent.p, from.p), from.q = fused(turns, sent.q, from.q);
    to.p -= received.p, to.q -= received.q;
  }

  template <bool kHeated>
  TDOPF_PASS void carry_apart(const Apart& own, Pass& pass) {
    const V* const k = own.k;
    const Anchor::Ends ends = anchor_->ends[own.branch];
    const Pair sent = pass.voltage[ends.from], received = pass.voltage[ends.to];
    const Pair shift = {k[Law::kShiftCos], k[Law::kShiftSin]};
    Pair flow;
    series<kHeated, 1>([k](int, int i) TDOPF_LAMBDA { return k[i]; },
                       [&](int) TDOPF_LAMBDA { return product(sent, {shift.p, -shift.q}); },
                       [&](int) TDOPF_LAMBDA { return received; }, temperature + own.branch, pass.warming, pass.largest_heat, &flow);
    Pair &from = pass.current[ends.from], &to = pass.current[ends.to];
    add(from, to, k[Law::kTurns], product(flow, shift), flow);
    if (!own.rewired) return;

    // The anchor's charging is in its buses' shunts.
    const double* const shared = usual(own.branch);
    const auto charge = [&](Pair& current, Pair voltage, V ratio, double usual_ratio, Pair outside) {
      const Pair more = product({k[Law::kHalfG] * ratio - shared[Law::kHalfG] * usual_ratio + outside.p,
                                 k[Law::kHalfB] * ratio - shared[Law::kHalfB] * usual_ratio + outside.q}, voltage);
      current.p += more.p, current.q += more.q;
    };
    charge(from, sent, k[Law::kTurns] * k[Law::kTurns], shared[Law::kTurns] * shared[Law::kTurns],
           {k[Law::kGFrom] - shared[Law::kGFrom], k[Law::kBFrom] - shared[Law::kBFrom]});
    charge(to, received, splat(1.0), 1.0, {splat(0.0), splat(0.0)});
  }

  const Job& job_;
  const Plan plan_;
  const Anchor* anchor_ = nullptr;
  Column columns_[Law::kParameters];
  int varied_[Law::kParameters], varied_count_ = 0;
  uint8_t* const marked_;  // by branch, whether it is apart
  Apart* const apart_;     // in order, and then one that stands for the end
  int32_t* const apart_place_;
  int count_ = 0;
  bool all_differ_ = false;
  V* const thermal_;
};

}  // namespace
