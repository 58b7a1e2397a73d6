// The chord method for one tile: steps on the anchor's factors, and residuals in double precision.
// Every choice is a lane's own.
#pragma once

#include "../governors.h"
#include "../reactive_limits.h"
#include "branches.h"
#include "buses.h"
#include "factors.h"

namespace {

template <class Law>
class Iteration {
 public:
  Iteration(const Job& job, Arena& arena)
      : buses(job, arena),
        branches(job, arena),
        limits(buses, buses.demand, arena),
        governors(buses, arena),
        current(arena.array<Pair>(job.plan.buses)),
        balance(arena.array<Pair>(job.plan.gens)),
        job_(job),
        plan_(job.plan),
        factors_(job.plan, arena),
        chord_(arena.array<F>(plan_.buses)),
        last_chord_(arena.array<F>(plan_.buses)),
        mixed_(arena.array<F>(plan_.buses)),
        made_before_(arena.array<V>(job.governed ? plan_.gens : 0)) {
    const uint64_t only_demand = (uint64_t(1) << In::kShuntG) - 1;
    starts_as_anchor_ = !(job.varied & ~only_demand);
    roles_vary_ = job.limits != Limits::kNone || buses.varies(In::kHoldsVoltage);
    needs_balance_ = roles_vary_ || job.result[Out::kGenP].type != Type::kAbsent ||
                     job.result[Out::kBalanceQ].type != Type::kAbsent;
  }

  // Returns the lanes that it solved.
  Mask solve(const Anchor& anchor, const Position& at) {
    Mask running = load(anchor, at), solved{};
    const V tolerance = buses.input[In::kTolerance][0];
    const V most_steps = smaller(buses.input[In::kMaxIterations][0], splat(kMostChordSteps));
    V steps{}, idle{}, fall_before{}, before = splat(kInfinity), least = before, moved = before;
    iterations = imbalance = V{};
    if (job_.governed) governors.allot(OneIsland{}, &imbalance);
    for (bool first = true; any(running); first = false) {
      // Only a pass over the branches can say that a lane has converged.
      const bool is_foreseen = first && starts_as_anchor_;
      const V mismatch = is_foreseen ? foresee() : evaluate(running);
      const Mask at_floor = (mismatch > 0.5 * before) & (moved < kRoundingStep * kEpsilon) &
                            (mismatch < kRoundingMismatch * __builtin_sqrt(kEpsilon));
      const Mask converged = is_foreseen ? Mask{} : (mismatch < tolerance) | at_floor;
      const Mask switched = is_foreseen ? Mask{} : switch_units(running, converged, mismatch);
      const Mask halved = mismatch < 0.5 * least;
      idle = only(~halved & ~switched, idle + 1), steps = only(~switched, steps);
      solved |= running & converged & ~switched;
      running &= (switched | ~converged) & is_finite(mismatch) & (idle < kChordPatience) & (steps < most_steps);
      const V fall = mismatch / before;
      if (const Mask judged = running & (steps >= kFirstJudgedStep); any(judged))
        running &= ~judged | is_promising(mismatch, smaller(fall, fall_before), steps);
      if (!any(running)) break;

      moved = step(running, running & (steps > 0) & (mismatch > kSlowFall * before));
      fall_before = fall;
      iterations += only(running, splat(1.0)), steps += 1;
      before = choose(switched, splat(kInfinity), mismatch);
      least = choose(switched, splat(kInfinity), choose(halved, mismatch, least));
    }
    return solved;
  }

  template <class Note>
  void each_bus(Note note) const { branches.each_bus(note), buses.each_bus(note); }
  template <class Add>
  void each_block(Add add) const { branches.each_block(add), buses.each_block(add); }
  SingleMask unknown(int bus) const { return buses.unknown(bus); }

  Buses buses;
  Branches<Law> branches;
  ReactiveLimits<Buses> limits;
  Governors<Buses> governors;
  Pair* const current;  // by bus, during a pass. Between tiles it is free for other use.
  Pair* const balance;  // by unit, the mismatch at its bus when the lane last ran
  V iterations, imbalance;

 private:
  static constexpr double kEpsilon = 0x1p-52;

  Mask load(const Anchor& anchor, const Position& at) {
    anchor_ = &anchor;
    limits.unclamp(~Mask{});
    const Mask suits = buses.load(anchor, at);
    branches.load(anchor, at);
    start_temperatures();
    memset(current, 0, sizeof(Pair) * plan_.buses);
    factors_.use(anchor);
    if (!starts_as_anchor_) factors_.correct(*this);
    return suits;
  }

  TDOPF_PASS void start_temperatures() {
    V* const degrees = branches.temperature;
    const bool is_own = buses.varies(In::kStartTemperature);
    for (int branch = 0; job_.heated && !is_own && branch < plan_.branches; ++branch)
      degrees[branch] = spread<V>(anchor_->temperature[branch]);
    for (int branch = 0; job_.heated && is_own && branch < plan_.branches; ++branch) {
      const V own = buses.input[In::kStartTemperature][branch];
      degrees[branch] = choose(own == own, own, splat(anchor_->temperature[branch]));
    }
  }

  // The largest mismatch, and a sum that is not finite if any is not.
  struct Sizes {
    TDOPF_INLINE void note(F mismatch, const Anchor::Bus& bus) {
      largest = larger(largest, only((SingleMask)spread_pair(bus.unknown), mismatch)), sum += mismatch;
    }
    V measure() const {
      const Pair most = from_pair(largest), total = from_pair(sum);
      return choose(is_finite(total.p + total.q), larger(most.p, most.q), splat(kInfinity));
    }
    F largest{}, sum{};
  };

  // The first mismatch, where only the demand is not the anchor's.
  TDOPF_PASS V foresee() {
    Sizes sizes;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const Pair& demand = buses.demand[bus];
      chord_[bus] = as_pair({demand.p + anchor_->state[bus].p, demand.q + anchor_->state[bus].q});
      sizes.note(chord_[bus], anchor_->bus[bus]);
    }
    return buses.may_distribute ? share_imbalance(~Mask{}) : sizes.measure();
  }

  // Leaves the right-hand side in `chord_`, and returns the largest mismatch.
  V evaluate(Mask running) {
    typename Branches<Law>::Pass pass{buses.voltage, current, running};
    Sizes sizes;
    V largest{};
    buses.add_shunt_currents(current);
    for (int group = 0; group * kGroup < plan_.buses; ++group) {
      branches.carry(group, pass);
      if (needs_balance_) largest = larger(largest, note_balances(group, running));
      buses.may_distribute ? mismatches<false>(group, sizes) : mismatches<true>(group, sizes);
    }
    V heat;
    heat_left(&pass.largest_heat, &heat);
    return larger(larger(largest, heat), buses.may_distribute ? share_imbalance(running) : sizes.measure());
  }

  TDOPF_INLINE static Pair mismatch_of(Pair v, Pair i, Pair demand, const Anchor::Bus& bus, V square) {
    return {fused(v.p, i.p, fused(v.q, i.q, fused(square, spread<V>(bus.g), demand.p))),
            fused(v.q, i.p, fused(-v.p, i.q, fused(-square, spread<V>(bus.b), demand.q)))};
  }

  // Returns the largest reactive mismatch at the buses that have let their voltages go.
  TDOPF_PASS V note_balances(int group, Mask running) {
    V largest{};
    for (int place = anchor_->gen_start[group]; place < anchor_->gen_start[group + 1]; ++place) {
      const int gen = anchor_->gens_by_bus[place], bus = plan_.gen_bus[gen];
      const Pair v = buses.voltage[bus];
      const Pair found = mismatch_of(v, current[bus], buses.demand[bus], anchor_->bus[bus], fused(v.p, v.p, v.q * v.q));
      balance[gen] = {choose(running, found.p, balance[gen].p), choose(running, found.q, balance[gen].q)};
      if (roles_vary_) largest = larger(largest, only(lanes_of(buses.freed(bus)), magnitude(found.q)));
    }
    return largest;
  }

  // Power over the voltage squared is more nearly linear than power is, so the steps follow that.
  template <bool kScaled>
  TDOPF_PASS void mismatches(int group, Sizes& so_far) {
    const Pair *__restrict const voltage = buses.voltage, *__restrict const demand = buses.demand;
    Pair* __restrict const sums = current;
    F* __restrict const rhs = chord_;
    const Anchor::Bus* const shared = anchor_->bus;
    Sizes sizes = so_far;
    const int64_t end = (group + 1) * kGroup < plan_.buses ? (group + 1) * kGroup : plan_.buses;
    for (int64_t bus = group * kGroup; bus < end; ++bus) {
      const Pair v = voltage[bus];
      const V square = fused(v.p, v.p, v.q * v.q);
      const F mismatch = as_pair(mismatch_of(v, sums[bus], demand[bus], shared[bus], square));
      const V scale = fused(-square, spread<V>(shared[bus].per_square), splat(2.0));
      sums[bus].p = sums[bus].q = V{}, sizes.note(mismatch, shared[bus]);
      rhs[bus] = kScaled ? mismatch * as_pair({scale, scale}) : mismatch;
    }
    so_far = sizes;
  }

  TDOPF_INLINE V share(int gen) const { return job_.governed ? governors[gen].share : buses.role(gen).share; }

  // The units of a distributed slack take up what would leave the reference with a mismatch.
  TDOPF_PASS V share_imbalance(Mask running) {
    F weighted{};
    for (int bus = 0; bus < plan_.buses; ++bus) weighted = fused(spread_pair(anchor_->loss_factor[bus]), chord_[bus], weighted);
    V delivered{};
    for (int gen = 0; gen < plan_.gens; ++gen)
      delivered = fused(share(gen), splat(anchor_->loss_factor[plan_.gen_bus[gen]][0]), delivered);
    const Pair lacking = from_pair(weighted);
    const V more = only(running & buses.distributes, (lacking.p + lacking.q) / delivered);
    imbalance += more;
    for (int gen = 0; job_.governed && gen < plan_.gens; ++gen) made_before_[gen] = governors[gen].more;
    if (job_.governed) governors.allot(OneIsland{}, &imbalance);
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const V made = job_.governed ? governors[gen].more - made_before_[gen] : share(gen) * more;
      buses.demand[plan_.gen_bus[gen]].p -= made, chord_[plan_.gen_bus[gen]] -= as_pair({made, V{}});
    }
    Sizes sizes;
    for (int bus = 0; bus < plan_.buses; ++bus) sizes.note(chord_[bus], anchor_->bus[bus]);
    const V at_reference = only(buses.distributes, magnitude(from_pair(chord_[plan_.reference_bus[0]]).p));
    // Single precision hides so much of what the units have just taken up.
    return larger(larger(at_reference, 1e-6 * magnitude(more)), sizes.measure());
  }

  Mask switch_units(Mask running, Mask converged, V mismatch) {
    const Mask near = running & (converged | (mismatch < kNearlyConverged)) & is_finite(mismatch);
    if (job_.limits == Limits::kNone || !any(near)) return Mask{};
    const Mask switched = limits.switch_units(
        near, converged, mismatch, [&](int gen) { return balance[gen].q; },
        [&](int bus, V more) { chord_[bus] += as_pair({V{}, more}); });
    if (any(switched)) factors_.correct(*this);
    return switched;
  }

  // Whether a mismatch that goes on falling so will be small in time.
  static Mask is_promising(V mismatch, V fall, V steps) {
    for (double step = kFirstJudgedStep; step < kPromisingSteps; ++step) mismatch *= choose(steps <= step, fall, splat(1.0));
    return mismatch < kPromisingMismatch;
  }

  // Returns the largest change in an angle or a voltage.
  V step(Mask running, Mask slow) {
    factors_.solve(chord_);
    last_step_ = any(slow) ? mix(slow) : chord_;
    F* const spare = last_chord_;
    last_chord_ = chord_, chord_ = spare;
    return move(running);
  }

  // Anderson's method, from the last step alone.
  TDOPF_PASS const F* mix(Mask slow) {
    const F *const chord = chord_, *const last_chord = last_chord_, *const last_step = last_step_;
    F along[2] = {}, length[2] = {};
    in_runs<2>(0, plan_.buses, [&](int64_t first, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      for (int i = 0; i < kCount; ++i) {
        const F change = chord[first + i] - last_chord[first + i];
        along[i] = fused(change, chord[first + i], along[i]), length[i] = fused(change, change, length[i]);
      }
    });
    const Pair above = from_pair(along[0] + along[1]), below = from_pair(length[0] + length[1]);
    const V share = (above.p + above.q) / (below.p + below.q);
    const V bounded = smaller(larger(share, splat(kLeastMixing)), splat(kMostMixing));
    const F weight = as_pair({bounded, bounded});
    F* const step = mixed_;
    for (int64_t bus = 0, count = plan_.buses; bus < count; ++bus) {
      const F mixed = fused(-weight, last_step[bus] + (chord[bus] - last_chord[bus]), chord[bus]);
      step[bus] = choose((SingleMask)slow, mixed, chord[bus]);
    }
    return step;
  }

  // Takes each bus against its step, by Cayley's form of the exponential, which keeps a held
  // magnitude exactly.
  TDOPF_PASS V move(Mask running) {
    Pair* __restrict const voltage = buses.voltage;
    const F* __restrict const step = last_step_;
    F most{};
    in_runs<4>(0, plan_.buses, [&](int64_t first, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      Several<kCount> angle, size;
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i) {
        const F own = only((SingleMask)running, step[first + i]);
        const Pair change = from_pair(own);
        angle.of[i] = change.p, size.of[i] = change.q, most = larger(most, magnitude(own));
      }
      const auto square = fused(angle, angle, size * size);
      const auto scale = reciprocal(fused(square, splat(0.25), splat(1.0) + size));
      const auto re = fused(square, splat(-0.25), splat(1.0)) * scale, im = -angle * scale;
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i) voltage[first + i] = product(voltage[first + i], {re.of[i], im.of[i]});
    });
    const Pair moved = from_pair(most);
    return larger(moved.p, moved.q);
  }

  const Job& job_;
  const Plan plan_;
  const Anchor* anchor_ = nullptr;
  Factors factors_;
  // The right-hand side and then its solution, and the one before.
  F *chord_, *last_chord_;
  F* const mixed_;
  V* const made_before_;
  const F* last_step_ = nullptr;  // one of the last two
  bool starts_as_anchor_, roles_vary_, needs_balance_;
};

}  // namespace
