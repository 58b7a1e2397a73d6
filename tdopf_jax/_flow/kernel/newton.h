// One attempt of Newton's method for a tile, which is a few scenarios in the lanes of a vector
// (lanes.h). It stops by the rules of progress.py, with the constants of stopping.py. Every choice
// is made lane by lane, so no scenario's result depends on the others in its tile.
//
// The mismatch is the largest residual of any power or heat balance. A lane is running until it
// converges or fails, and its state is frozen from then on.
//
// A V has a double for each lane, and an F has two floats for each. A Mask has a flag for each
// lane, and a SingleMask one for each float of an F. only(mask, x) is x where the mask is set, and
// else 0. A Pair is two Vs. `Law` has a branch's flows and its heat balance, and `supply` says
// which buses are energised and which units take up each island's imbalance.
#pragma once

#include "governors.h"
#include "reactive_limits.h"
#include "mixed_jacobian.h"

namespace {

// A step on old factors costs under half of a full one. The factors are kept if each such step
// should multiply the mismatch by less than this, or if three should bring it within tolerance.
constexpr double kFastFall = 0.01;
// If a full step has multiplied the mismatch by r, the next one, on the same factors, is expected
// to multiply it by this times r.
constexpr double kFirstReuseSlowing = 5;
// The largest step in an angle, in radians, for which `small_phasor` is used.
constexpr double kSmallTurn = 0.06;
// The status of a lane that has not stopped.
constexpr double kRunning = -1;

// A mixed-precision attempt has single-precision factors, and reuses them. An exact one factors in
// double precision at every step.
enum class Precision { kMixed, kExact };

struct Outcome {
  V status;
  V iterations;
  Mask needs_exact;  // the lanes that failed, perhaps for want of precision
};

// How each lane has fared since its units last switched.
struct History {
  void forget(Mask lanes) {
    steps = only(~lanes, steps);
    not_better = only(~lanes, not_better);
    before = choose(lanes, splat(kInfinity), before);
    least = choose(lanes, splat(kInfinity), least);
    moved = choose(lanes, splat(kInfinity), moved);
    far |= lanes;
    is_settled &= ~lanes;
    has_settled &= ~lanes;
  }

  // The mismatches from before a lane first settles are those of a cooler network.
  void note_settled(Mask lanes) {
    least = choose(lanes & ~has_settled, splat(kInfinity), least);
    is_settled |= lanes;
    has_settled |= lanes;
  }

  V steps{};
  V not_better{};               // steps in a row that have left the mismatch above its least
  V before = splat(kInfinity);  // the mismatch before the last step
  V least = splat(kInfinity);   // the least mismatch so far
  V moved = splat(kInfinity);   // the last step's largest change in an angle or a voltage
  Mask far = ~Mask{};           // the power mismatch has stayed above kFarMismatch
  Mask is_settled{};            // the temperatures have been settled since the last step
  Mask has_settled{};           // they have been at some time
};

template <class Law>
class Newton : Tile<Law> {
  using Base = Tile<Law>;
  using Base::input;
  using Base::job;
  using Base::plan;
  using Base::supply;
  using Base::temperature;
  using Base::voltage;

 public:
  Newton(const Job& job, Arena& arena)
      : Base(job, arena),
        demand_(arena.array<Pair>(plan.buses)),
        shared_demand_(arena.array<Pair>(plan.buses)),
        imbalance_(Supply::by_island(plan, arena)),
        step_(arena.array<F>(plan.buses)),
        by_bus_(arena.array<Pair>(plan.buses)),
        residual_(*this, arena),
        flows_(arena.array<V>(4 * int64_t(plan.branches))),
        limits_(*this, demand_, arena),
        governors_(*this, arena),
        mixed_(*this, arena),
        exact_(*this, arena) {
    for (int output = Out::kPFrom; output <= Out::kLoss; ++output)
      wants_flows_ |= job.result[output].type != Type::kAbsent;
  }

  using Base::prepare_branches;
  using Base::start;

  void unclamp(Mask lanes) { limits_.unclamp(lanes); }
  void forget_switches(Mask lanes) { limits_.forget(lanes); }

  // Reads a tile's inputs, and puts every lane at its starting point.
  void load(const TileScenarios& scenarios) {
    const bool first = !this->loaded;
    unclamp(~Mask{});
    this->read(scenarios);
    supply.update(any(scenarios.split));  // `split` lanes have some bus that is cut off
    if (first) with_static_ = Base::has_static(input);
    this->net_demand(input, with_static_, demand_);
    began_clamped_ = limits_.begin([&](int gen) { return input[In::kStartSide][gen]; });
    start(~Mask{});
  }

  // The lanes in which `load` put some unit on a reactive limit.
  Mask began_clamped() const { return began_clamped_; }

  // By lane, the status of a scenario that cannot be solved at all, such as one with no slack.
  V refusal(const TileScenarios& scenarios) const { return supply.refusal(scenarios); }

  // Takes steps from the present state until all the `running` lanes have stopped. They are
  // solved to the job's tolerance, or to `least_tolerance` if that is looser.
  Outcome iterate(Mask running, Precision precision, double least_tolerance = 0) {
    const V tolerance = larger(input[In::kTolerance][0], splat(least_tolerance));
    const V max_iterations = input[In::kMaxIterations][0];
    const double rounding_mismatch = kRoundingMismatch * __builtin_sqrt(job.epsilon);
    V status = splat(kRunning);
    V iterations{};
    History past;
    Mask reuses{};     // the latest step was on old factors
    Mask reused{};     // some step was
    Mask imprecise{};  // the first factors lost too many digits to cancellation
    evaluate();

    bool first = true;
    while (true) {
      const V power = supply.distributes() ? share_imbalance() : right_hand_side(demand_);
      const V mismatch = larger(residual_.largest_heat, power);
      past.far &= power > kFarMismatch;
      const Mask unsolved = running & is_finite(mismatch) & (mismatch >= tolerance);
      const Mask settles =
          unsolved & ~past.far & (residual_.largest_heat > kFarHeat) & ~past.is_settled;
      if (any(settles)) {
        settle_temperatures(settles);
        past.note_settled(settles);
        evaluate();
        continue;
      }

      const Mask stalled = mismatch > 0.5 * past.before;
      const Mask out_of_steps = max_iterations <= past.steps;
      const Mask at_rounding_floor =
          (past.moved < kRoundingStep * job.epsilon) & (mismatch < rounding_mismatch);
      const Mask converged = (mismatch < tolerance) | (stalled & at_rounding_floor);
      const Mask switched = switch_units(running, converged, mismatch);
      if (any(switched)) {
        past.forget(switched);
        continue;
      }

      // The first of these rules that applies to a lane gives its status.
      const auto stop = [&](Mask where, int outcome) {
        status = choose(running & where, splat(outcome), status);
        running &= ~where;
      };
      stop(mismatch == kInfinity, first ? Status::kInvalidInput : Status::kDiverged);
      stop(converged, Status::kConverged);
      stop(out_of_steps & ~stalled & (mismatch <= past.least), Status::kIterationLimit);
      past.not_better = only(mismatch > past.least, past.not_better + 1);
      const V patience = choose(past.has_settled, splat(kHotPatience), splat(kPatience));
      stop(out_of_steps | (past.not_better >= patience) | imprecise, Status::kDiverged);
      if (!any(running)) break;

      if (precision == Precision::kMixed) {
        // A lane keeps its old factors while its mismatch falls fast and its heat is nearly
        // balanced.
        const Mask near_heat = (residual_.largest_heat <= kFarHeat) & ~past.is_settled;
        const V slowing = choose(reuses, splat(1.0), splat(kFirstReuseSlowing));
        const V fall = mismatch / past.before * slowing;
        const Mask fast = (fall < kFastFall) | (mismatch * fall * fall * fall < tolerance);
        reuses = running & (past.steps > 0) & ~stalled & near_heat & fast;
        reused |= reuses;
        if (any(running & ~reuses))
          mixed_.factorise(past.far, residual_.heat, reuses, first);
        else if (is_governed())
          mixed_.take_shares();
        if (first) imprecise = running & mixed_.cancelled();
        const Mask heat_unbalanced =
            job.heated ? running & (residual_.largest_heat >= tolerance) : Mask{};
        mixed_.find_step(residual_.heat, heat_unbalanced, step_);
        past.moved = advance(running);
      } else {
        past.moved = advance_exactly(running, past.far);
      }
      first = false;
      iterations += only(running, splat(1.0));
      past.steps += 1;
      past.least = choose(mismatch < past.least, mismatch, past.least);
      past.before = mismatch;
      past.is_settled = Mask{};
    }
    const Mask slow = (status == double(Status::kIterationLimit)) & (iterations > 0);
    const Mask needs_exact = (reused | imprecise | slow) & (status != double(Status::kConverged));
    return {status, iterations, precision == Precision::kMixed ? needs_exact : Mask{}};
  }

  // Writes the state, the flows and the units' outputs. Lanes that are not `solved` get NaN.
  TDOPF_PASS void write_solution(const TileScenarios& scenarios, Mask solved) {
    const V nan = splat(kNaN);
    write(job.result[Out::kVm], scenarios, solved, nan,
          [&](int bus) { return choose(supply.live[bus], voltage[bus].vm, nan); });
    write(job.result[Out::kVa], scenarios, solved, nan, [&](int bus) {
      V wrapped;
      wrap(&voltage[bus].angle, &wrapped);
      return choose(supply.live[bus], wrapped * (1 / kDegree), nan);
    });
    write(job.result[Out::kTemperature], scenarios, solved, nan,
          [&](int branch) { return temperature[branch]; });
    // Which reactive limit each unit is clamped at, and which active limit its governor stopped at.
    write(job.result[Out::kSide], scenarios, solved, nan,
          [&](int gen) { return limits_.side(gen); });
    write(job.result[Out::kStop], scenarios, solved, nan,
          [&](int gen) { return is_governed() ? governors_[gen].stop : V{}; });
    V loss{};
    if (wants_flows_) {
      for (int branch = 0; branch < plan.branches; ++branch) {
        V flows[Flows::kCount];
        this->find_flows(branch, flows);
        for (int i = 0; i < 4; ++i) flows_[4 * int64_t(branch) + i] = flows[i];
        loss += flows[Flows::kLoss];
      }
    }
    for (int gen = 0; gen < plan.gens; ++gen) {
      const int bus = plan.gen_bus[gen];
      const Pair& outflow = residual_.outflow[bus];
      by_bus_[bus] = {outflow.p + demand_[bus].p, outflow.q + demand_[bus].q};
    }
    // The last argument gives the power that a unit adds to its schedule, as its part of the slack.
    this->write_powers(scenarios, solved, flows_, loss, by_bus_, input[In::kGenP], [&](int gen) {
      if (job.governed) return governors_[gen].more;
      return supply.unit[gen].share * supply.at_bus(imbalance_, plan.gen_bus[gen]);
    });
  }

 private:
  // The parts of the residual that depend on the state. A bus's mismatch is its outflow plus its
  // demand. A heat residual is found in double precision, and single is enough to store it.
  struct Residual {
    Residual(const Base& tile, Arena& arena)
        : outflow(arena.array<Pair>(tile.plan.buses)), heat(arena.array<F>(tile.twin_count)) {}
    Pair* outflow;  // by bus, the power that leaves it through its branches and its shunt
    F* heat;        // two branches to an F, as in twins.h
    V largest_heat;
    Mask collapsed;  // a voltage is negative, or a heat residual is not finite
  };

  bool is_governed() const { return job.governed && supply.distributes(); }

  // Applies the reactive limits in the lanes that have nearly converged. Returns the lanes in
  // which a unit switched.
  Mask switch_units(Mask running, Mask converged, V mismatch) {
    const Mask near = running & (converged | (mismatch < kNearlyConverged)) & is_finite(mismatch);
    if (job.limits == Limits::kNone || !any(near)) return Mask{};
    const auto balance = [&](int gen) {
      return residual_.outflow[plan.gen_bus[gen]].q + demand_[plan.gen_bus[gen]].q;
    };
    const auto ignore_change = [](int, Change) {};
    const Mask switched =
        limits_.switch_units(near, converged, /*hasty=*/Mask{}, mismatch, balance, ignore_change);
    // A unit that is released puts its bus back at the set-point, which changes the flows.
    if (job.limits == Limits::kRelease && any(switched)) evaluate();
    return switched;
  }

  // As `right_hand_side`, after the units of a distributed slack have made up their island's
  // imbalance. That is the sum of its buses' mismatches at every step, so it is not kept as a
  // state.
  TDOPF_PASS V share_imbalance() {
    supply.sum_where_distributed(
        imbalance_, [&](int bus) { return residual_.outflow[bus].p + demand_[bus].p; });
    if (job.governed) {
      govern();
    } else {
      for (int bus = 0; bus < plan.buses; ++bus) {
        const V made = supply.share[bus] * supply.at_bus(imbalance_, bus);
        shared_demand_[bus] = {demand_[bus].p - made, demand_[bus].q};
      }
    }
    V largest = right_hand_side(shared_demand_);
    for (int island = 0; island < plan.references; ++island) {
      const V at_reference = magnitude(from_pair(step_[plan.reference_bus[island]]).p);
      largest = larger(only(supply.distributes(island), at_reference), largest);
    }
    return largest;
  }

  // Shares the imbalance within the units' limits. The buses' shares, which are a column of the
  // Jacobian, then count only the units that have not stopped, so the step is a true Newton step.
  TDOPF_PASS void govern() {
    governors_.allot(supply, imbalance_);
    memcpy(shared_demand_, demand_, sizeof(Pair) * plan.buses);
    memset(supply.share, 0, sizeof(V) * plan.buses);
    for (int gen = 0; gen < plan.gens; ++gen) {
      shared_demand_[plan.gen_bus[gen]].p -= governors_[gen].more;
      supply.share[plan.gen_bus[gen]] += governors_[gen].share;
    }
  }

  // Puts minus the power mismatches in `step_`, and returns the largest of them. That is infinite
  // in a lane whose state has collapsed or is not finite.
  TDOPF_PASS V right_hand_side(const Pair* demand) {
    const Pair* const outflow = residual_.outflow;
    const SingleMask* const unknown = supply.unknown;
    F* __restrict const step = step_;
    // A maximum may skip a NaN, so the sum is kept to reveal one.
    F largest{};
    F sum{};
    for (int bus = 0, buses = plan.buses; bus < buses; ++bus) {
      const F mismatch = as_pair({outflow[bus].p + demand[bus].p, outflow[bus].q + demand[bus].q});
      step[bus] = -mismatch;
      sum += mismatch;
      largest = larger(largest, magnitude(only(unknown[bus], mismatch)));
    }
    const Pair most = from_pair(largest);
    const Pair total = from_pair(sum);
    return choose(is_finite(total.p + total.q) & ~residual_.collapsed, larger(most.p, most.q),
                  splat(kInfinity));
  }

  // Takes the step that is in `step_`, in the running lanes, and evaluates the new state. Returns
  // the largest change in an angle or a voltage.
  V advance(Mask running) {
    F most{};
    for (int bus = 0; bus < plan.buses; ++bus) most = larger(most, magnitude(step_[bus]));
    const auto [most_angle, most_vm] = from_pair(only((SingleMask)running, most));
    const auto step_at = [step = step_, running](int bus) {
      return from_pair(only((SingleMask)running, step[bus]));
    };
    const Mask collapsed = move_voltages(most_angle > kSmallTurn, step_at);
    if (job.heated) move_temperatures(twin_mask(running));
    evaluate(collapsed);
    return larger(most_angle, most_vm);
  }

  // As `advance`, but it first finds the step, from new factors in double precision.
  V advance_exactly(Mask running, Mask far) {
    const Pair* const demand = supply.distributes() ? shared_demand_ : demand_;
    for (int bus = 0; bus < plan.buses; ++bus) {
      const Pair& outflow = residual_.outflow[bus];
      by_bus_[bus] = {-(outflow.p + demand[bus].p), -(outflow.q + demand[bus].q)};
    }
    exact_.factorise(far, residual_.heat);
    exact_.find_step(residual_.heat, by_bus_);
    V most_angle{};
    V most_vm{};
    for (int bus = 0; bus < plan.buses; ++bus) {
      auto& [angle, vm] = by_bus_[bus];
      angle = only(running, angle);
      vm = only(running, vm);
      most_angle = larger(most_angle, magnitude(angle));
      most_vm = larger(most_vm, magnitude(vm));
    }
    if (job.heated) {
      for (int branch = 0; branch < plan.branches; ++branch) {
        const V change =
            only(running, exact_.warming(branch, of_branch(residual_.heat, branch), by_bus_));
        temperature[branch] =
            larger(this->ambient(branch) - kUndershoot, temperature[branch] + change);
      }
    }
    const Mask collapsed =
        move_voltages(most_angle > kSmallTurn, [&](int bus) { return by_bus_[bus]; });
    evaluate(collapsed);
    return larger(most_angle, most_vm);
  }

  // Puts the temperatures of these lanes at their heat balances, for the present voltages.
  TDOPF_PASS void settle_temperatures(Mask lanes) {
    for (int branch = 0; branch < plan.branches; ++branch) {
      Mask moves = lanes & (magnitude(of_branch(residual_.heat, branch)) > kSettledHeat);
      for (int step = 0; step < kSettlingSteps && any(moves); ++step) {
        V nearer;
        this->with_branch(branch, [&](const auto* k) TDOPF_LAMBDA {
          Law::settled(Base::state(branch), k, &nearer);
        });
        moves &= nearer != temperature[branch];
        temperature[branch] = choose(moves, nearer, temperature[branch]);
      }
    }
  }

  // Moves the temperatures by their part of the step. This is a pass of its own because, inside
  // `evaluate`, the wait for each result would be longer than the CPU can overlap with other work.
  TDOPF_PASS void move_temperatures(SingleMask running) {
    V* const celsius = temperature;
    const F* const heat = residual_.heat;
    const F* const step = step_;
    for (int branch = 0, branches = plan.branches; branch < branches; branch += 2) {
      const Pair change =
          from_twins(only(running, mixed_.warming(branch / 2, heat[branch / 2], step)));
      const V of_even = change.p;
      const V of_odd = change.q;
      // `k` has the even branch's coefficients and then the odd one's. No step may leave a branch
      // more than kUndershoot below its air.
      this->with_branch(branch, [&](const auto* k) TDOPF_LAMBDA {
        celsius[branch] =
            larger(spread<V>(k[Law::kAmbient]) - kUndershoot, celsius[branch] + of_even);
        if (branch + 1 == branches) return;
        const V ambient = spread<V>(k[Law::kCoefficients + Law::kAmbient]);
        celsius[branch + 1] = larger(ambient - kUndershoot, celsius[branch + 1] + of_odd);
      });
    }
  }

  // Adds step(bus) to each bus's angle and voltage, and returns the lanes in which a voltage has
  // fallen below 0. The `wide` lanes have a large step in some angle, so their cosines and sines
  // are found afresh. The others rotate the old ones, which is cheaper.
  template <class Step>
  TDOPF_PASS Mask move_voltages(Mask wide, Step step) {
    Voltage* const voltages = voltage;
    const bool some_wide = any(wide);
    const bool some_narrow = any(~wide);
    Mask collapsed{};
    for (int bus = 0, buses = plan.buses; bus < buses; ++bus) {
      const auto [angle_change, vm_change] = step(bus);
      const Voltage& v = voltages[bus];
      Voltage next = {V{}, V{}, v.vm + vm_change, v.angle + angle_change};
      if (some_wide) Base::set_voltage(next, next.angle, next.vm);
      if (some_narrow) {
        const auto [turn_cos, turn_sin] = small_phasor(angle_change);
        next.cos = choose(wide, next.cos, fused(v.cos, turn_cos, -(v.sin * turn_sin)));
        next.sin = choose(wide, next.sin, fused(v.sin, turn_cos, v.cos * turn_sin));
      }
      voltages[bus] = next;
      collapsed |= next.vm < 0;
    }
    return collapsed;
  }

  // The cosine and sine of a small angle, by Taylor series. Up to kSmallTurn they are exact to
  // rounding, with far fewer terms than `phasor` has.
  TDOPF_INLINE static Pair small_phasor(V angle) {
    const V square = angle * angle;
    const auto series = [&](double a, double b, double c) {
      return fused(square, fused(square, splat(c), splat(b)), splat(a));
    };
    const V cos_tail = fused(square, series(1. / 24, -1. / 720, 1. / 40320), splat(-0.5));
    const V cos = fused(square, cos_tail, splat(1.0));
    const V sin = fused(angle * square, series(-1. / 6, 1. / 120, -1. / 5040), angle);
    return {cos, sin};
  }

  // Fills `residual_` for the present state.
  void evaluate() {
    Mask collapsed{};
    for (int bus = 0; bus < plan.buses; ++bus) collapsed |= voltage[bus].vm < 0;
    evaluate(collapsed);
  }

  // The same, where the caller already knows which lanes have a negative voltage.
  TDOPF_PASS void evaluate(Mask collapsed) {
    Pair* __restrict const outflow = residual_.outflow;
    F* __restrict const heats = residual_.heat;
    const Voltage* const voltages = voltage;
    const V* const celsius = temperature;
    const int32_t* const from_bus = plan.from_bus;
    const int32_t* const to_bus = plan.to_bus;
    memset(outflow, 0, sizeof(Pair) * plan.buses);
    for (int i = 0; i < this->shunts; ++i) {
      const int bus = this->shunt_bus[i];
      const V squared = voltages[bus].vm * voltages[bus].vm;
      outflow[bus] = {this->shunt[bus].p * squared, this->shunt[bus].q * squared};
    }
    // Adds a branch's flows to its buses, and returns its heat residual.
    const auto add_branch = [&](int branch, const auto* k) TDOPF_LAMBDA {
      V flows[Flows::kCount];
      Pair& from = outflow[from_bus[branch]];
      Pair& to = outflow[to_bus[branch]];
      const auto state =
          Base::state(voltages[from_bus[branch]], voltages[to_bus[branch]], celsius[branch]);
      Law::flows(state, k, flows);
      from.p += flows[0];
      from.q += flows[1];
      to.p += flows[2];
      to.q += flows[3];
      return flows[Flows::kHeat];
    };
    F largest{};
    F sum{};
    for (int branch = 0, branches = plan.branches; branch < branches; branch += 2) {
      F heat;
      this->with_branch(branch, [&](const auto* k) TDOPF_LAMBDA {
        const V even = add_branch(branch, k);
        const V odd = branch + 1 < branches ? add_branch(branch + 1, k + Law::kCoefficients) : even;
        heat = twins(even, odd);
      });
      heats[branch / 2] = heat;
      largest = larger(largest, magnitude(heat));
      sum += heat;
    }
    const auto [most_even, most_odd] = from_twins(largest);
    const Pair total = from_twins(sum);
    residual_.largest_heat = larger(most_even, most_odd);
    residual_.collapsed = collapsed | ~is_finite(total.p + total.q);
  }

  Pair* const demand_;         // by bus, its load less its scheduled generation
  Pair* const shared_demand_;  // the same, less its units' part of a distributed slack
  V* const imbalance_;         // by island
  F* const step_;              // by bus, the right-hand side and then the step, in single precision
  Pair* const by_bus_;         // scratch, for an exact step and for the final mismatches
  Residual residual_;
  V* const flows_;  // four for each branch
  ReactiveLimits<Base> limits_;
  Mask began_clamped_{};
  Governors<Base> governors_;
  MixedJacobian<Law> mixed_;
  Jacobian<Law> exact_;
  bool wants_flows_ = false;
  bool with_static_ = false;
};

}  // namespace
