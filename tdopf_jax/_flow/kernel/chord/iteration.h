// The chord method for one tile. It is Newton's method with a fixed Jacobian: every step is found
// on the single-precision factors of the anchor (anchor.h), from residuals in double precision.
//
// Every choice is made lane by lane, so no scenario's result depends on the others in its tile. A
// lane that converges too slowly is given up, and left to Newton's method. stopping.py explains the
// constants that decide this.
#pragma once

#include "../governors.h"
#include "../reactive_limits.h"
#include "branches.h"
#include "buses.h"
#include "compensation.h"

namespace {

// Units may switch in haste (reactive_limits.h) for this many steps.
constexpr double kHastySteps = 10;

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
        compensation_(job.plan, arena),
        chord_(arena.array<F>(plan_.buses)),
        last_chord_(arena.array<F>(plan_.buses)),
        mixed_(arena.array<F>(plan_.buses)),
        made_before_(arena.array<V>(job.governed ? plan_.gens : 0)) {
    // The inputs before kShuntG are the demand and the limits, which do not enter the Jacobian.
    const uint64_t only_demand = (uint64_t(1) << In::kShuntG) - 1;
    starts_as_anchor_ = !(job.varied & ~only_demand);
    roles_vary_ = job.limits != Limits::kNone || buses.varies(In::kHoldsVoltage);
    needs_balance_ = roles_vary_ || job.result[Out::kGenP].type != Type::kAbsent ||
                     job.result[Out::kBalanceQ].type != Type::kAbsent;
  }

  // Solves a tile's scenarios as far as it can, and returns the lanes that converged.
  Mask solve(const Anchor& anchor, const TileScenarios& scenarios) {
    Mask running = load(anchor, scenarios);
    Mask solved{};
    const V tolerance = buses.input[In::kTolerance][0];
    const V most_steps = smaller(buses.input[In::kMaxIterations][0], splat(kMostChordSteps));
    V steps{};                    // since units last switched
    V idle{};                     // steps since the mismatch last fell to half of `least`
    V fall_before{};              // the last value of `fall`
    V before = splat(kInfinity);  // the mismatch before the last step
    V least = splat(kInfinity);   // the mismatch when it last halved
    V moved = splat(kInfinity);   // the last step's largest change
    imbalance = V{};
    iterations = V{};
    if (job_.governed) governors.allot(OneIsland{}, &imbalance);
    for (bool first = true; any(running); first = false) {
      // The first mismatch can often be predicted from the anchor's, but only a pass over the
      // branches can say that a lane has converged.
      const bool is_predicted = first && starts_as_anchor_;
      const V mismatch = is_predicted ? predict_mismatch() : evaluate(running);
      const Mask at_rounding_floor = (mismatch > 0.5 * before) &
                                     (moved < kRoundingStep * kEpsilon) &
                                     (mismatch < kRoundingMismatch * __builtin_sqrt(kEpsilon));
      const Mask converged = is_predicted ? Mask{} : (mismatch < tolerance) | at_rounding_floor;
      const Mask switched = is_predicted ? Mask{} : switch_units(running, converged, mismatch);
      const Mask halved = mismatch < 0.5 * least;
      idle = only(~halved & ~switched, idle + 1);
      steps = only(~switched, steps);

      const Mask finished = converged & ~switched;
      const Mask may_go_on = is_finite(mismatch) & (idle < kChordPatience) & (steps < most_steps);
      solved |= running & finished;
      running &= ~finished & may_go_on;
      const V fall = mismatch / before;
      const Mask judged = running & (steps >= kFirstJudgedStep);
      if (any(judged))
        running &= ~judged | is_promising(mismatch, smaller(fall, fall_before), steps);
      if (!any(running)) break;

      const Mask slow = running & (steps > 0) & (mismatch > kSlowFall * before);
      moved = step(running, slow);
      fall_before = fall;
      iterations += only(running, splat(1.0));
      steps += 1;
      before = choose(switched, splat(kInfinity), mismatch);
      least = choose(switched, splat(kInfinity), choose(halved, mismatch, least));
    }
    return solved;
  }

  // These three tell Factors::correct how the tile differs from the anchor.
  template <class Note>
  void each_bus(Note note) const {
    branches.each_bus(note);
    buses.each_bus(note);
  }
  template <class Add>
  void each_block(Add add) const {
    branches.each_block(add);
    buses.each_block(add);
  }
  SingleMask unknown(int bus) const { return buses.unknown(bus); }

  Buses buses;
  Branches<Law> branches;
  ReactiveLimits<Buses> limits;
  Governors<Buses> governors;
  // By bus, the current that leaves it, during a pass. Once a tile is solved, others may use it.
  Pair* const current;
  Pair* const balance;  // by unit, the mismatch at its bus when the lane last ran
  V iterations{};
  V imbalance{};  // the p.u. that a distributed slack makes up

 private:
  static constexpr double kEpsilon = 0x1p-52;  // of a double

  // Reads a tile and corrects the factors for it. Returns the lanes that the anchor suits.
  Mask load(const Anchor& anchor, const TileScenarios& scenarios) {
    anchor_ = &anchor;
    limits.unclamp(~Mask{});
    Mask suits = buses.load(anchor, scenarios);
    limits.begin([&](int gen) { return buses.first_side(gen); });
    suits &= buses.start();
    branches.load(anchor, scenarios);
    start_temperatures();
    memset(current, 0, sizeof(Pair) * plan_.buses);
    factors_.use(anchor);
    compensation_.use(branches.lone);
    if (!starts_as_anchor_ || anchor.has_clamped) correct_factors();
    return suits;
  }

  void correct_factors() {
    factors_.correct(*this);
    compensation_.prepare(factors_);
  }

  TDOPF_PASS void start_temperatures() {
    if (!job_.heated) return;
    V* const celsius = branches.temperature;
    if (!buses.varies(In::kStartTemperature)) {
      for (int branch = 0; branch < plan_.branches; ++branch)
        celsius[branch] = spread<V>(anchor_->temperature[branch]);
      return;
    }
    for (int branch = 0; branch < plan_.branches; ++branch) {
      const V own = buses.input[In::kStartTemperature][branch];
      celsius[branch] = choose(own == own, own, splat(anchor_->temperature[branch]));
    }
  }

  // Finds the largest mismatch among the equations that the anchor has. A maximum may skip a NaN,
  // so a sum is kept too, and the measure is infinite if that is not finite.
  struct Sizes {
    TDOPF_INLINE void note(F mismatch, const Anchor::Bus& bus) {
      largest = larger(largest, only((SingleMask)spread_pair(bus.unknown), mismatch));
      sum += mismatch;
    }
    V measure() const {
      const Pair most = from_pair(largest);
      const Pair total = from_pair(sum);
      return choose(is_finite(total.p + total.q), larger(most.p, most.q), splat(kInfinity));
    }
    F largest{};
    F sum{};
  };

  // As `evaluate`, for the start of a tile that differs from the anchor only in its demand. The
  // flows are then the anchor's, so it needs no pass over the branches.
  TDOPF_PASS V predict_mismatch() {
    Sizes sizes;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const Pair& demand = buses.demand[bus];
      chord_[bus] = as_pair({demand.p + anchor_->state[bus].p, demand.q + anchor_->state[bus].q});
      sizes.note(chord_[bus], anchor_->bus[bus]);
    }
    return buses.may_distribute ? share_imbalance(~Mask{}) : sizes.measure();
  }

  // Finds the mismatches, and moves the temperatures of the running lanes. It leaves the right-hand
  // side in `chord_`, and returns the largest mismatch of power or heat.
  V evaluate(Mask running) {
    typename Branches<Law>::Pass pass{buses.voltage, current, running};
    Sizes sizes;
    V largest{};
    buses.add_shunt_currents(current);
    for (int group = 0; group * kGroup < plan_.buses; ++group) {
      branches.carry(group, pass);
      if (needs_balance_) largest = larger(largest, note_balances(group, running));
      if (buses.may_distribute)
        mismatches</*kScaled=*/false>(group, sizes);
      else
        mismatches</*kScaled=*/true>(group, sizes);
    }
    V heat;
    heat_left(&pass.largest_heat, &heat);
    const V power = buses.may_distribute ? share_imbalance(running) : sizes.measure();
    return larger(larger(largest, heat), power);
  }

  // A bus's mismatch: its voltage `v` times the conjugate of its current `i`, plus its shunt's
  // power and its demand. `square` is the square of the voltage's magnitude.
  TDOPF_INLINE static Pair mismatch_of(Pair v, Pair i, Pair demand, const Anchor::Bus& bus,
                                       V square) {
    const V drawn_p = fused(square, spread<V>(bus.g), demand.p);
    const V drawn_q = fused(-square, spread<V>(bus.b), demand.q);
    return {fused(v.p, i.p, fused(v.q, i.q, drawn_p)), fused(v.q, i.p, fused(-v.p, i.q, drawn_q))};
  }

  // Fills `balance` for a group's units. Returns the largest reactive mismatch at the buses whose
  // voltage is free although the anchor holds it, since Sizes leaves those out.
  TDOPF_PASS V note_balances(int group, Mask running) {
    V largest{};
    for (int place = anchor_->gen_start[group]; place < anchor_->gen_start[group + 1]; ++place) {
      const int gen = anchor_->gens_by_group[place];
      const int bus = plan_.gen_bus[gen];
      const Pair v = buses.voltage[bus];
      const Pair found = mismatch_of(v, current[bus], buses.demand[bus], anchor_->bus[bus],
                                     fused(v.p, v.p, v.q * v.q));
      balance[gen] = {choose(running, found.p, balance[gen].p),
                      choose(running, found.q, balance[gen].q)};
      if (roles_vary_)
        largest = larger(largest, only(lanes_of(buses.freed(bus)), magnitude(found.q)));
    }
    return largest;
  }

  // Power over the voltage squared is more nearly linear than power is. So a mismatch is multiplied
  // by this: the anchor's voltage squared over the present `square`, to first order.
  TDOPF_INLINE static V scale_of(V square, const Anchor::Bus& bus) {
    return fused(-square, spread<V>(bus.per_vm_squared), splat(2.0));
  }

  // Puts a group's mismatches in `chord_`, and clears its currents for the next pass.
  template <bool kScaled>
  TDOPF_PASS void mismatches(int group, Sizes& so_far) {
    const Pair* __restrict const voltage = buses.voltage;
    const Pair* __restrict const demand = buses.demand;
    Pair* __restrict const sums = current;
    F* __restrict const rhs = chord_;
    const Anchor::Bus* const shared = anchor_->bus;
    Sizes sizes = so_far;
    const int64_t end = (group + 1) * kGroup < plan_.buses ? (group + 1) * kGroup : plan_.buses;
    for (int64_t bus = group * kGroup; bus < end; ++bus) {
      const Pair v = voltage[bus];
      const V square = fused(v.p, v.p, v.q * v.q);
      const F mismatch = as_pair(mismatch_of(v, sums[bus], demand[bus], shared[bus], square));
      const V scale = scale_of(square, shared[bus]);
      sums[bus].q = V{};
      sums[bus].p = V{};
      sizes.note(mismatch, shared[bus]);
      rhs[bus] = kScaled ? mismatch * as_pair({scale, scale}) : mismatch;
    }
    so_far = sizes;
  }

  TDOPF_INLINE V share(int gen) const {
    return job_.governed ? governors[gen].share : buses.role(gen).share;
  }

  // Has the units of a distributed slack take up the power that the reference would otherwise have
  // to make, as the anchor's loss factors estimate it. Returns the largest mismatch after that.
  TDOPF_PASS V share_imbalance(Mask running) {
    F weighted{};
    for (int bus = 0; bus < plan_.buses; ++bus)
      weighted = fused(spread_pair(anchor_->loss_factor[bus]), chord_[bus], weighted);
    V delivered{};
    for (int gen = 0; gen < plan_.gens; ++gen)
      delivered = fused(share(gen), splat(anchor_->loss_factor[plan_.gen_bus[gen]][0]), delivered);
    const Pair lacking = from_pair(weighted);
    const V more = only(running & buses.distributes, (lacking.p + lacking.q) / delivered);
    imbalance += more;
    if (job_.governed) {
      for (int gen = 0; gen < plan_.gens; ++gen) made_before_[gen] = governors[gen].more;
      governors.allot(OneIsland{}, &imbalance);
    }
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const V made = job_.governed ? governors[gen].more - made_before_[gen] : share(gen) * more;
      buses.demand[plan_.gen_bus[gen]].p -= made;
      chord_[plan_.gen_bus[gen]] -= as_pair({made, V{}});
    }
    Sizes sizes;
    for (int bus = 0; bus < plan_.buses; ++bus) sizes.note(chord_[bus], anchor_->bus[bus]);
    const V at_reference =
        only(buses.distributes, magnitude(from_pair(chord_[plan_.reference_bus[0]]).p));
    // The units' change was subtracted in single precision, which may hide this much mismatch.
    const V hidden = 1e-6 * magnitude(more);
    return larger(larger(at_reference, hidden), sizes.measure());
  }

  // Applies the reactive limits, and corrects the factors and the right-hand side to match. Returns
  // the lanes in which a unit switched.
  //
  // Where units can be released, they switch at each of the first steps. The switches then shrink
  // along with the mismatch, so that a lane need not converge once for each round of them.
  Mask switch_units(Mask running, Mask converged, V mismatch) {
    const Mask is_early = (iterations < kHastySteps) & ~converged;
    const Mask hasty = job_.limits == Limits::kRelease ? is_early : Mask{};
    const Mask near = converged | hasty | (mismatch < kNearlyConverged);
    const Mask checked = running & near & is_finite(mismatch);
    if (job_.limits == Limits::kNone || !any(checked)) return Mask{};
    const auto reactive_balance = [&](int gen) { return balance[gen].q; };
    const auto add_to_mismatch = [&](int gen, Change change) {
      const int bus = plan_.gen_bus[gen];
      const Pair v = buses.voltage[bus];
      const V square = fused(v.p, v.p, v.q * v.q);
      const V scale = buses.may_distribute ? splat(1.0) : scale_of(square, anchor_->bus[bus]);
      chord_[bus] += as_pair({V{}, change.demand * scale});
      const F rise = as_pair({change.rise, change.rise});
      for (int i = anchor_->slope_start[bus]; i < anchor_->slope_start[bus + 1]; ++i) {
        const Anchor::Slope& slope = anchor_->slopes[i];
        chord_[slope.bus] = fused(spread_pair(slope.power), rise, chord_[slope.bus]);
      }
    };
    const Mask switched =
        limits.switch_units(checked, converged, hasty, mismatch, reactive_balance, add_to_mismatch);
    if (any(switched)) correct_factors();
    return switched;
  }

  // Whether a mismatch that is multiplied by `fall` at each further step will be under
  // kPromisingMismatch after kPromisingSteps in all.
  static Mask is_promising(V mismatch, V fall, V steps) {
    for (double step = kFirstJudgedStep; step < kPromisingSteps; ++step)
      mismatch *= choose(steps <= step, fall, splat(1.0));
    return mismatch < kPromisingMismatch;
  }

  // Takes a step in the running lanes, with acceleration in the `slow` ones. Returns the largest
  // change in an angle or in the logarithm of a voltage.
  V step(Mask running, Mask slow) {
    factors_.forward(chord_);
    compensation_.apply(chord_);
    factors_.backward(chord_);
    last_step_ = any(slow) ? accelerate(slow) : chord_;
    F* const spare = last_chord_;
    last_chord_ = chord_;
    chord_ = spare;
    return move_voltages(running);
  }

  // Returns the step with Anderson's acceleration in the `slow` lanes. It mixes this chord step
  // with the last one, by the weight that makes their combination shortest, within bounds.
  TDOPF_PASS const F* accelerate(Mask slow) {
    const F* const chord = chord_;
    const F* const last_chord = last_chord_;
    const F* const last_step = last_step_;
    F along[2] = {};
    F length[2] = {};
    in_runs<2>(0, plan_.buses, [&](int64_t first, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      for (int i = 0; i < kCount; ++i) {
        const F change = chord[first + i] - last_chord[first + i];
        along[i] = fused(change, chord[first + i], along[i]);
        length[i] = fused(change, change, length[i]);
      }
    });
    const Pair numerator = from_pair(along[0] + along[1]);
    const Pair denominator = from_pair(length[0] + length[1]);
    const V share = (numerator.p + numerator.q) / (denominator.p + denominator.q);
    const V bounded = smaller(larger(share, splat(kLeastMixing)), splat(kMostMixing));
    const F weight = as_pair({bounded, bounded});
    F* const step = mixed_;
    for (int64_t bus = 0, count = plan_.buses; bus < count; ++bus) {
      const F mixed = fused(-weight, last_step[bus] + (chord[bus] - last_chord[bus]), chord[bus]);
      step[bus] = choose((SingleMask)slow, mixed, chord[bus]);
    }
    return step;
  }

  // Subtracts the step from the complex logarithm z of each voltage, and returns its largest part.
  // The factor exp(-dz) is taken in Cayley's form, (1 - dz/2) / (1 + dz/2). That has a magnitude of
  // 1 when only the angle moves, so a held voltage stays at its set-point.
  TDOPF_PASS V move_voltages(Mask running) {
    Pair* __restrict const voltage = buses.voltage;
    const F* __restrict const step = last_step_;
    F most{};
    in_runs<4>(0, plan_.buses, [&](int64_t first, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      Several<kCount> angle;
      Several<kCount> log_vm;
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i) {
        const F own = only((SingleMask)running, step[first + i]);
        const Pair change = from_pair(own);
        angle.of[i] = change.p;
        log_vm.of[i] = change.q;
        most = larger(most, magnitude(own));
      }
      const auto square = fused(angle, angle, log_vm * log_vm);
      const auto scale = reciprocal(fused(square, splat(0.25), splat(1.0) + log_vm));
      const auto re = fused(square, splat(-0.25), splat(1.0)) * scale;
      const auto im = -angle * scale;
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i)
        voltage[first + i] = product(voltage[first + i], {re.of[i], im.of[i]});
    });
    const Pair moved = from_pair(most);
    return larger(moved.p, moved.q);
  }

  const Job& job_;
  const Plan plan_;
  const Anchor* anchor_ = nullptr;
  Factors factors_;
  Compensation compensation_;
  F* chord_;              // by bus, the right-hand side, and then the chord step that solves it
  F* last_chord_;         // the chord step before that
  F* const mixed_;        // the step after acceleration
  V* const made_before_;  // by unit, its governor's output before the latest change
  const F* last_step_ = nullptr;  // the step that was taken: `last_chord_` or `mixed_`
  bool starts_as_anchor_;         // whether the batch varies nothing that enters the Jacobian
  bool roles_vary_;  // whether a voltage that the anchor holds may be free in some scenario
  bool needs_balance_;
};

}  // namespace
