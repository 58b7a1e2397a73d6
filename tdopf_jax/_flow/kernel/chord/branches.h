// The branches of a tile in the chord method: their series currents and their temperatures.
//
// Most branches have the circuit that they have in the anchor (anchor.h), and go through a fast
// loop. A special branch is handled singly, with its own coefficients in each lane. It is one that
// differs from the anchor's in some lane, or is open, or shifts the phase. In a lane where it does
// not differ, it gets the same bits as the fast loop would give it.
//
// A branch is rewired in a lane if its circuit differs there, and not only the way that it heats.
// Only rewired branches change the Jacobian.
#pragma once

#include "compensation.h"

namespace {

// Calls note(row) for each row in which a lane's input differs from the anchor's. Returns false as
// soon as `note` does, or if the two arrays cannot be compared row by row.
template <class Note>
TDOPF_INLINE bool each_difference(const Job& job, int input, const TileScenarios& scenarios,
                                  int lane, Note note) {
  const Operand& own = job.input[input];
  const Operand& at_anchor = job.at_anchor[input];
  if (own.type != at_anchor.type || own.rows != at_anchor.rows || own.rows == 1) return false;
  return with_data(own, [&](auto* data) {
    const auto* const ours = data + offset_of(job, own, scenarios, lane);
    const auto* const theirs = static_cast<decltype(data)>(at_anchor.data);
    // Most rows are equal, so they are first compared many at a time.
    constexpr int kRunBytes = 32;
    constexpr int kRun = kRunBytes / sizeof(*data);
    for (int first = 0; first < own.rows; first += kRun) {
      const int end = first + kRun < own.rows ? first + kRun : own.rows;
      if (end - first == kRun && !memcmp(ours + first, theirs + first, kRunBytes)) continue;
      for (int row = first; row < end; ++row)
        if (memcmp(ours + row, theirs + row, sizeof(*data)) && !note(row)) return false;
    }
    return true;
  });
}

template <class Law>
class Branches {
  static constexpr int kCoefficients = Law::kCoefficients;
  // The number of coefficients that say how a branch heats. The others make its circuit.
  static constexpr int kThermal = kCoefficients - __builtin_popcount(Law::kElectrical);

  // The number of branches that the fast loop works on side by side. More would spill too many
  // registers, or under the sanitizer take minutes to compile.
#if defined(__SANITIZE_ADDRESS__)
  static constexpr int kSideBySide = 1;
#else
  static constexpr int kSideBySide = kLanes >= 4 && kThermal <= 2 ? 4 : 2;
#endif

 public:
  Branches(const Job& job, Arena& arena)
      : temperature(arena.array<V>(job.plan.branches)),
        job_(job),
        plan_(job.plan),
        is_special_(arena.array<uint8_t>(plan_.branches)),
        special_(arena.array<Special>(plan_.branches + int64_t(1))),
        special_place_(arena.array<int32_t>(plan_.branches)),
        thermal_(arena.array<V>(kThermal * int64_t(plan_.branches))) {
    for (int i = 0; i < Law::kParameters; ++i) {
      if (!(job.varied >> (In::kCount + i) & 1)) continue;
      columns_[i].attach(job.input[In::kCount + i], arena);
      varied_[varied_count_++] = i;
    }
  }

  // Whether the batch varies any branch parameter.
  bool vary() const { return varied_count_ > 0; }

  // Finds a tile's special branches, and their coefficients.
  void load(const Anchor& anchor, const TileScenarios& scenarios) {
    // The anchors of one job have the same branch parameters, whatever their level of load.
    const bool is_same = anchor_ && !vary();
    anchor_ = &anchor;
    if (is_same) return;
    memset(is_special_, 0, plan_.branches);
    for (int i = 0; i < anchor.unusual_count; ++i) is_special_[anchor.unusual[i]] = 1;
    special_count_ = 0;
    all_differ_ = !mark_differences(scenarios);
    if (all_differ_)
      prepare_all(scenarios);
    else
      prepare_marked(scenarios);
    special_[special_count_].branch = plan_.branches;
    find_lone_changes();
  }

  // Calls note(bus, lanes) for both ends of each special branch, with a bit for each lane in
  // which it changes the factors.
  template <class Note>
  void each_bus(Note note) const {
    for (int i = 0; i < special_count_; ++i) {
      const Anchor::Ends ends = anchor_->ends[special_[i].branch];
      const unsigned lanes = special_[i].rewired & ~lone.lanes;
      note(ends.from, lanes);
      note(ends.to, lanes);
    }
  }

  // Calls add(slot, difference) for each block of the Jacobian that changes in those lanes.
  template <class Add>
  void each_block(Add add) const {
    for (int i = 0; i < special_count_; ++i) {
      const Special& own = special_[i];
      const unsigned lanes = own.rewired & ~lone.lanes;
      if (!lanes) continue;
      Block<Pair> blocks[4];
      find_differences(own, lanes, blocks);
      const Slots slots = slots_of(plan_, own.branch);
      for (int n = 0; n < 4; ++n) add(slots.of[n], blocks[n]);
    }
  }

  // What one pass over the branches needs, and keeps from one group of buses to the next.
  struct Pass {
    const Pair* voltage;   // by bus, as a complex number
    Pair* current;         // by bus, the sum of the currents that leave it
    Mask warming;          // the lanes whose temperatures move
    V largest_heat{};      // the largest heat residual before the temperatures moved, in °C
    int next_special = 0;  // the first special branch that the pass has not reached
  };

  // Adds the series currents of a group's branches to their buses, and takes one Newton step on
  // each one's heat balance. The fast loop runs from one special branch to the next.
  TDOPF_INLINE void carry(int group, Pass& pass) {
    int branch = anchor_->group_start[group];
    const int end = anchor_->group_start[group + 1];
    while (true) {
      const Special& next = special_[pass.next_special];
      const int stop = next.branch < end ? next.branch : end;
      if (!job_.heated)
        carry_ordinary</*kHeated=*/false, /*kOwnHeat=*/false>(branch, stop, pass);
      else if (all_differ_)
        carry_ordinary</*kHeated=*/true, /*kOwnHeat=*/true>(branch, stop, pass);
      else
        carry_ordinary</*kHeated=*/true, /*kOwnHeat=*/false>(branch, stop, pass);
      if (stop == end) return;
      if (job_.heated)
        carry_special<true>(next, pass);
      else
        carry_special<false>(next, pass);
      ++pass.next_special;
      branch = stop + 1;
    }
  }

  // Calls `use` with a branch's coefficients.
  template <class Use>
  TDOPF_INLINE void with_branch(int branch, Use use) const {
    if (is_special_[branch])
      use(special_[special_place_[branch]].k);
    else if (all_differ_)
      use(OwnHeat{anchor_coefficients(branch), thermal_ + kThermal * int64_t(branch)});
    else
      use(anchor_coefficients(branch));
  }

  V* const temperature;
  LoneChange lone;

 private:
  struct Special {
    V k[kCoefficients];  // its coefficients
    int32_t branch;
    unsigned rewired;  // a bit for each lane in which its circuit is not the anchor's
  };

  // A branch's coefficients, where the circuit is the anchor's and each lane heats in its own way.
  struct OwnHeat {
    TDOPF_INLINE V operator[](int i) const {
      return is_electrical(i) ? spread<V>(shared[i]) : own[thermal_place(i)];
    }
    const double* shared;
    const V* own;
  };

  // Whether coefficient i is part of the circuit.
  TDOPF_INLINE static constexpr bool is_electrical(int i) { return Law::kElectrical >> i & 1; }

  // The position of coefficient i among those that are not.
  static constexpr int thermal_place(int i) {
    return __builtin_popcount(~Law::kElectrical & ((1u << i) - 1));
  }

  TDOPF_INLINE const double* anchor_coefficients(int branch) const {
    return anchor_->coefficients + kCoefficients * int64_t(branch);
  }

  // A branch's four blocks less the anchor's, in these lanes, and 0 in the others.
  void find_differences(const Special& own, unsigned lanes, Block<Pair>* blocks) const {
    Block<Pair> theirs[4];
    branch_blocks<Law>(*anchor_, own.branch, own.k, blocks);
    branch_blocks<Law>(*anchor_, own.branch, anchor_coefficients(own.branch), theirs);
    const auto less = [where = lanes_of(lanes)](Pair a, Pair b) {
      return Pair{only(where, a.p - b.p), only(where, a.q - b.q)};
    };
    for (int n = 0; n < 4; ++n)
      blocks[n] = {less(blocks[n].left, theirs[n].left), less(blocks[n].right, theirs[n].right)};
  }

  // Finds the lanes that have just one rewired branch, if compensation suits it.
  void find_lone_changes() {
    lone = {};
    unsigned once = 0;
    unsigned again = 0;
    for (int i = 0; i < special_count_; ++i) {
      again |= once & special_[i].rewired;
      once |= special_[i].rewired;
    }
    for (int i = 0; i < special_count_; ++i) {
      const Special& own = special_[i];
      unsigned lanes = own.rewired & ~again;
      if (!lanes) continue;
      Block<Pair> blocks[4];
      find_differences(own, lanes, blocks);
      const Pair slope = blocks[0].left;
      lanes &= lane_bits(magnitude(slope.p) + magnitude(slope.q) < kMostCompensated);
      const SingleMask where = (SingleMask)lanes_of(lanes);
      for (int n = 0; n < 4; ++n) {
        Block<F>& kept = lone.difference[n / 2][n % 2];
        kept = choose(where, Block<F>{as_pair(blocks[n].left), as_pair(blocks[n].right)}, kept);
      }
      for (int lane = 0; lane < kLanes; ++lane)
        if (lanes >> lane & 1) lone.ends[lane] = anchor_->ends[own.branch];
      lone.lanes |= lanes;
    }
  }

  // Marks the branches whose parameters differ from the anchor's in some lane. Returns false if
  // there are too many to be worth marking, or if the inputs cannot be compared.
  bool mark_differences(const TileScenarios& scenarios) {
    int marks_left = plan_.branches / 4 + 4 * kLanes;
    const auto note = [&](int row) {
      uint8_t& mark = is_special_[plan_.branch_place[row]];
      if (!mark) --marks_left;
      mark = 1;
      return marks_left > 0;
    };
    for (int i = 0; i < varied_count_; ++i)
      for (int lane = 0; lane < scenarios.filled; ++lane)
        if (!each_difference(job_, In::kCount + varied_[i], scenarios, lane, note)) return false;
    return true;
  }

  // Works out a branch's coefficients in each lane, where own(i) gives its varied parameter i. They
  // go in the next free entry of the special branches, which the caller keeps by raising the count.
  template <class Own>
  TDOPF_INLINE Special& prepare(int branch, Own own) {
    V parameters[Law::kParameters];
    const double* const given = anchor_->parameters + Law::kParameters * int64_t(branch);
    const double coupled = 1;
    for (int i = 0; i < Law::kParameters; ++i) parameters[i] = splat(given[i]);
    for (int i = 0; i < varied_count_; ++i) parameters[varied_[i]] = own(varied_[i]);
    Special& found = special_[special_count_];
    Law::prepare(parameters, &coupled, found.k);
    Mask rewired{};
#pragma GCC unroll 32
    for (int i = 0; i < kCoefficients; ++i)
      if (is_electrical(i)) rewired |= found.k[i] != anchor_coefficients(branch)[i];
    found.branch = branch;
    found.rewired = lane_bits(rewired);
    special_place_[branch] = special_count_;
    return found;
  }

  // Makes a special branch of each one that is marked.
  TDOPF_PASS void prepare_marked(const TileScenarios& scenarios) {
    const uint8_t* const end = is_special_ + plan_.branches;
    const auto next_mark = [end](uint8_t* from) {
      return static_cast<uint8_t*>(memchr(from, 1, end - from));
    };
    for (uint8_t* mark = next_mark(is_special_); mark; mark = next_mark(mark + 1)) {
      const int branch = mark - is_special_;
      prepare(branch, [&](int i) {
        V values{};
        for (int lane = 0; lane < kLanes; ++lane)
          values[lane] =
              peek(job_, job_.input[In::kCount + i], scenarios, lane, anchor_->branch_row[branch]);
        return values;
      });
      ++special_count_;
    }
  }

  // Gives every branch its own thermal coefficients in each lane, as a batch of weather needs. Only
  // those that are rewired, open or phase shifters are then special.
  TDOPF_PASS void prepare_all(const TileScenarios& scenarios) {
    for (int i = 0; i < varied_count_; ++i) columns_[varied_[i]].read(job_, scenarios);
    for (int branch = 0; branch < plan_.branches; ++branch) {
      const Special& found =
          prepare(branch, [&](int i) TDOPF_LAMBDA { return columns_[i][branch]; });
#pragma GCC unroll 32
      for (int i = 0; i < kCoefficients; ++i)
        if (!is_electrical(i)) thermal_[kThermal * int64_t(branch) + thermal_place(i)] = found.k[i];
      is_special_[branch] = found.rewired || is_unusual<Law>(anchor_coefficients(branch));
      special_count_ += is_special_[branch];
    }
  }

  // The coefficients of kCount consecutive branches, indexed as the generated code expects.
  // each(place, i) gives coefficient i of the branch at that place in the run.
  template <int kCount, class Each>
  struct Coefficients {
    TDOPF_INLINE Several<kCount> operator[](int i) const {
      return Several<kCount>::from([&](int place) TDOPF_LAMBDA { return each(place, i); });
    }
    Each each;
  };

  // Finds the series currents of kCount consecutive branches, as `flows`, and moves their
  // temperatures. sent(place) is the from bus's voltage after any phase shift, and received(place)
  // the to bus's.
  template <bool kHeated, int kCount, class Each, class Sent, class Received>
  TDOPF_INLINE static void series_currents(Each each, Sent sent, Received received, V* celsius,
                                           Mask warming, V& largest_heat, Pair* flows) {
    // The real and imaginary parts of the voltage drop, and the temperature.
    Several<kCount> x[3];
    // The two parts of the current, the new temperature, and the heat residual at the old one.
    Several<kCount> y[4];
#pragma GCC unroll 4
    for (int i = 0; i < kCount; ++i) {
      const V turns = each(i, Law::kTurns);
      x[0].of[i] = fused(turns, sent(i).p, -received(i).p);
      x[1].of[i] = fused(turns, sent(i).q, -received(i).q);
      x[2].of[i] = kHeated ? celsius[i] : V{};
    }
    if constexpr (kHeated)
      Law::carry(x, Coefficients<kCount, Each>{each}, y);
    else
      Law::carry_unheated(x, Coefficients<kCount, Each>{each}, y);
#pragma GCC unroll 4
    for (int i = 0; i < kCount; ++i) {
      flows[i] = {y[0].of[i], y[1].of[i]};
      if constexpr (kHeated) {
        celsius[i] = choose(warming, y[2].of[i], x[2].of[i]);
        largest_heat = larger(largest_heat, magnitude(y[3].of[i]));
      }
    }
  }

  // The fast loop, for a range of branches that have the anchor's circuit. With kOwnHeat, each lane
  // has its own thermal coefficients.
  template <bool kHeated, bool kOwnHeat>
  TDOPF_PASS void carry_ordinary(int begin, int end, Pass& pass) {
    const Pair* const voltage = pass.voltage;
    Pair* const current = pass.current;
    const Anchor::Ends* ends = anchor_->ends + begin;
    const double* k = anchor_coefficients(begin);
    const V* thermal = thermal_ + kThermal * int64_t(begin);
    V* celsius = temperature + begin;
    const Mask warming = pass.warming;
    V largest = pass.largest_heat;
    in_runs<kSideBySide>(begin, end, [&](int64_t, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      const auto each = [=](int place, int i) TDOPF_LAMBDA {
        if (i == Law::kClosed) return splat(1.0);
        if (kOwnHeat && !is_electrical(i)) return thermal[kThermal * place + thermal_place(i)];
        return spread<V>(k[kCoefficients * place + i]);
      };
      const auto sent = [=](int place)
                            TDOPF_LAMBDA -> const Pair& { return voltage[ends[place].from]; };
      const auto received = [=](int place)
                                TDOPF_LAMBDA -> const Pair& { return voltage[ends[place].to]; };
      Pair flows[kCount];
      series_currents<kHeated, kCount>(each, sent, received, celsius, warming, largest, flows);
#pragma GCC unroll 4
      for (int place = 0; place < kCount; ++place)
        add(current[ends[place].from], current[ends[place].to], each(place, Law::kTurns),
            flows[place], flows[place]);
      ends += kCount;
      k += kCoefficients * kCount;
      thermal += kThermal * kCount;
      celsius += kCount;
    });
    pass.largest_heat = largest;
  }

  // Adds a branch's series current to the sums of the currents that leave its two buses.
  TDOPF_INLINE static void add(Pair& from, Pair& to, V turns, Pair sent, Pair received) {
    from.p = fused(turns, sent.p, from.p);
    from.q = fused(turns, sent.q, from.q);
    to.p -= received.p;
    to.q -= received.q;
  }

  // Does for one special branch what the fast loop does for the others.
  template <bool kHeated>
  TDOPF_PASS void carry_special(const Special& own, Pass& pass) {
    const V* const k = own.k;
    const Anchor::Ends ends = anchor_->ends[own.branch];
    const Pair sent = pass.voltage[ends.from];
    const Pair received = pass.voltage[ends.to];
    const Pair shift = {k[Law::kShiftCos], k[Law::kShiftSin]};
    const auto each = [k](int, int i) TDOPF_LAMBDA { return k[i]; };
    const auto shifted = [&](int) TDOPF_LAMBDA { return product(sent, {shift.p, -shift.q}); };
    const auto at_to_bus = [&](int) TDOPF_LAMBDA { return received; };
    Pair flow;
    series_currents<kHeated, 1>(each, shifted, at_to_bus, temperature + own.branch, pass.warming,
                                pass.largest_heat, &flow);
    Pair& from = pass.current[ends.from];
    Pair& to = pass.current[ends.to];
    add(from, to, k[Law::kTurns], product(flow, shift), flow);
    if (!own.rewired) return;

    // The anchor's charging is counted in its buses' shunts, so only the difference is added here.
    // `ratio` is the square of the turns at that end, and `outside` is the change in the shunt that
    // the turns do not scale.
    const double* const shared = anchor_coefficients(own.branch);
    const auto charge = [&](Pair& current, Pair voltage, V ratio, double anchor_ratio,
                            Pair outside) {
      const V more_g = k[Law::kHalfG] * ratio - shared[Law::kHalfG] * anchor_ratio + outside.p;
      const V more_b = k[Law::kHalfB] * ratio - shared[Law::kHalfB] * anchor_ratio + outside.q;
      const Pair more = product({more_g, more_b}, voltage);
      current.p += more.p;
      current.q += more.q;
    };
    const V ratio = k[Law::kTurns] * k[Law::kTurns];
    const double anchor_ratio = shared[Law::kTurns] * shared[Law::kTurns];
    const Pair outside = {k[Law::kGFrom] - shared[Law::kGFrom],
                          k[Law::kBFrom] - shared[Law::kBFrom]};
    charge(from, sent, ratio, anchor_ratio, outside);
    charge(to, received, splat(1.0), 1.0, {splat(0.0), splat(0.0)});
  }

  const Job& job_;
  const Plan plan_;
  const Anchor* anchor_ = nullptr;
  Column columns_[Law::kParameters];
  int varied_[Law::kParameters];  // a list of the parameters that the batch varies
  int varied_count_ = 0;
  uint8_t* const is_special_;  // by branch, whether it is special
  Special* const special_;     // in order, and then one past the last branch, which ends the list
  int32_t* const special_place_;  // by branch, its position in that list
  int special_count_ = 0;
  bool all_differ_ = false;  // whether this tile went through `prepare_all`
  V* const thermal_;         // if so, kThermal coefficients for each branch
};

}  // namespace
