// One attempt of Newton's method for a tile. It stops as newton.py does. Every choice is a lane's
// own, so no result depends on its neighbours.
#pragma once

#include "governors.h"
#include "reactive_limits.h"
#include "mixed_jacobian.h"

namespace {

// A step on old factors costs under half of a full one. They are kept if each such step should
// divide the mismatch by 100, or if three should do. The first falls slower than the step before
// it.
constexpr double kFastFall = 0.01, kFirstReuseSlowing = 5;
constexpr double kSmallTurn = 0.06;
constexpr double kRunning = -1;

// A mixed-precision attempt has single-precision factors, and reuses them.
enum class Precision { kMixed, kExact };
// Only an attempt from the start may hold a temperature.
enum class From { kStart, kHere };

struct Outcome {
  V status, iterations;
  Mask retried;  // failed, perhaps for want of precision
};

// How each lane has fared since its units last switched.
struct History {
  void forget(Mask lanes) {
    steps = only(~lanes, steps), idle = only(~lanes, idle);
    V* const figures[] = {&before, &least, &moved};
    for (V* figure : figures) *figure = choose(lanes, splat(kInfinity), *figure);
  }

  V steps{}, idle{};
  V before = splat(kInfinity), least = before;  // mismatches
  V moved = before;                             // the last step's largest change
};

template <class Law>
class Newton : Tile<Law> {
  using Base = Tile<Law>;
  using Base::job, Base::plan, Base::input, Base::voltage, Base::temperature, Base::supply;

 public:
  Newton(const Job& job, Arena& arena)
      : Base(job, arena),
        demand_(arena.array<Pair>(plan.buses)),
        shared_demand_(arena.array<Pair>(plan.buses)),
        imbalance_(Supply::by_island(plan, arena)),
        step_(arena.array<F>(plan.buses)),
        by_bus_(arena.array<Pair>(plan.buses)),
        now_(*this, arena),
        flows_(arena.array<V>(4 * int64_t(plan.branches))),
        limits_(*this, demand_, arena),
        governors_(*this, arena),
        mixed_(*this, arena),
        exact_(*this, arena) {
    for (int output = Out::kPFrom; output <= Out::kLoss; ++output)
      wants_flows_ |= job.result[output].type != Type::kAbsent;
  }

  using Base::prepare_branches, Base::start;

  void unclamp(Mask lanes) { limits_.unclamp(lanes); }

  void load(const Position& at) {
    const bool first = !this->loaded;
    unclamp(~Mask{});
    this->read(at);
    supply.update(any(at.split));
    if (first) with_static_ = Base::has_static(input);
    this->net_demand(input, with_static_, demand_);
    start(~Mask{});
  }

  V refusal(const Position& at) const { return supply.refusal(at); }

  Outcome iterate(Mask running, Precision precision, From from) {
    const V tolerance = input[In::kTolerance][0], limit = input[In::kMaxIterations][0];
    const double rounding_mismatch = kRoundingMismatch * __builtin_sqrt(job.epsilon);
    V status = splat(kRunning), iterations{};
    History past;
    Mask reuses{}, reused{}, cancelled{};
    evaluate();

    for (bool first = true;;) {
      const V power = supply.distributes() ? share_imbalance() : right_hand_side(demand_);
      const V mismatch = larger(now_.largest_heat, power);
      const Mask stalled = mismatch > 0.5 * past.before, spent = limit <= past.steps;
      const Mask rounding =
          (past.moved < kRoundingStep * job.epsilon) & (mismatch < rounding_mismatch);
      const Mask converged = (mismatch < tolerance) | (stalled & rounding);
      if (const Mask switched = switch_units(running, converged, mismatch); any(switched)) {
        past.forget(switched);
        continue;
      }
      const auto stop = [&](Mask where, int outcome) {
        status = choose(running & where, splat(outcome), status);
        running &= ~where;
      };
      stop(mismatch == kInfinity, first ? Status::kInvalidInput : Status::kDiverged);
      stop(converged, Status::kConverged);
      stop(spent & ~stalled & (mismatch <= past.least), Status::kIterationLimit);
      past.idle = only(mismatch > past.least, past.idle + 1);
      stop(spent | (past.idle >= kPatience) | cancelled, Status::kDiverged);
      if (!any(running)) break;

      const Mask far = from == From::kStart ? power > kFarMismatch : Mask{};
      if (precision == Precision::kMixed) {
        const Mask near_heat = now_.largest_heat <= kFarHeat;
        const V slowing = choose(reuses, splat(1.0), splat(kFirstReuseSlowing));
        const V fall = mismatch / past.before * slowing;
        const Mask fast = (fall < kFastFall) | (mismatch * fall * fall * fall < tolerance);
        reuses = running & (past.steps > 0) & ~stalled & near_heat & fast;
        reused |= reuses;
        if (any(running & ~reuses)) mixed_.factorise(far, now_.heat, reuses, first);
        else if (is_governed()) mixed_.take_shares();
        if (first) cancelled = running & mixed_.cancelled();
        const Mask warming = job.heated ? running & (now_.largest_heat >= tolerance) : Mask{};
        mixed_.find_step(now_.heat, warming, step_);
        past.moved = advance(running);
      } else {
        past.moved = advance_exactly(running, far);
      }
      first = false;
      iterations += only(running, splat(1.0)), past.steps += 1;
      past.least = choose(mismatch < past.least, mismatch, past.least);
      past.before = mismatch;
    }
    const Mask slow = (status == double(Status::kIterationLimit)) & (iterations > 0);
    const Mask retried = (reused | cancelled | slow) & (status != double(Status::kConverged));
    return {status, iterations, precision == Precision::kMixed ? retried : Mask{}};
  }

  TDOPF_PASS void write_solution(const Position& at, Mask solved) {
    const V nan = splat(kNaN);
    write(job.result[Out::kVm], at, solved, nan,
          [&](int bus) { return choose(supply.live[bus], voltage[bus].vm, nan); });
    write(job.result[Out::kVa], at, solved, nan, [&](int bus) {
      V wrapped;
      wrap(&voltage[bus].angle, &wrapped);
      return choose(supply.live[bus], wrapped * (1 / kDegree), nan);
    });
    write(job.result[Out::kTemperature], at, solved, nan,
          [&](int row) { return temperature[row]; });
    write(job.result[Out::kSide], at, solved, nan, [&](int gen) { return limits_.side(gen); });
    write(job.result[Out::kStop], at, solved, nan,
          [&](int gen) { return is_governed() ? governors_[gen].stop : V{}; });
    V loss{};
    for (int row = 0; wants_flows_ && row < plan.branches; ++row) {
      V flows[Flows::kCount];
      this->find_flows(row, flows);
      for (int i = 0; i < 4; ++i) flows_[4 * int64_t(row) + i] = flows[i];
      loss += flows[Flows::kLoss];
    }
    for (int gen = 0; gen < plan.gens; ++gen) {
      const int bus = plan.gen_bus[gen];
      const Pair& outflow = now_.outflow[bus];
      by_bus_[bus] = {outflow.p + demand_[bus].p, outflow.q + demand_[bus].q};
    }
    this->write_powers(at, solved, flows_, loss, by_bus_, input[In::kGenP], [&](int gen) {
      if (job.governed) return governors_[gen].more;
      return supply.unit[gen].share * supply.at_bus(imbalance_, plan.gen_bus[gen]);
    });
  }

 private:
  // The residual at a state, but for the demand. Single precision is enough for what is left of
  // the heat balance, once it has been found in double.
  struct Residual {
    Residual(const Base& tile, Arena& arena)
        : outflow(arena.array<Pair>(tile.plan.buses)), heat(arena.array<F>(tile.twin_count)) {}
    Pair* outflow;
    F* heat;
    V largest_heat;
    Mask collapsed;
  };

  bool is_governed() const { return job.governed && supply.distributes(); }

  Mask switch_units(Mask running, Mask converged, V mismatch) {
    const Mask near = running & (converged | (mismatch < kNearlyConverged)) & is_finite(mismatch);
    if (job.limits == Limits::kNone || !any(near)) return Mask{};
    const Mask switched = limits_.switch_units(near, converged, mismatch, [&](int gen) {
      return now_.outflow[plan.gen_bus[gen]].q + demand_[plan.gen_bus[gen]].q;
    }, [](int, V) {});
    // A unit that is released has moved its voltage.
    if (job.limits == Limits::kRelease && any(switched)) evaluate();
    return switched;
  }

  // As right_hand_side, with the units making up their islands' mismatch. That is its sum over the
  // buses at every step, so the imbalance need not be kept as a state.
  TDOPF_PASS V share_imbalance() {
    supply.sum_where_distributed(imbalance_,
                                 [&](int bus) { return now_.outflow[bus].p + demand_[bus].p; });
    if (job.governed) govern();
    for (int bus = 0; !job.governed && bus < plan.buses; ++bus) {
      const V made = supply.share[bus] * supply.at_bus(imbalance_, bus);
      shared_demand_[bus] = {demand_[bus].p - made, demand_[bus].q};
    }
    V largest = right_hand_side(shared_demand_);
    for (int island = 0; island < plan.references; ++island) {
      const V at_reference = magnitude(from_pair(step_[plan.reference_bus[island]]).p);
      largest = larger(only(supply.distributes(island), at_reference), largest);
    }
    return largest;
  }

  // The border's column follows the units that have not stopped, so the step is Newton's own.
  TDOPF_PASS void govern() {
    governors_.allot(supply, imbalance_);
    memcpy(shared_demand_, demand_, sizeof(Pair) * plan.buses);
    memset(supply.share, 0, sizeof(V) * plan.buses);
    for (int gen = 0; gen < plan.gens; ++gen) {
      shared_demand_[plan.gen_bus[gen]].p -= governors_[gen].more;
      supply.share[plan.gen_bus[gen]] += governors_[gen].share;
    }
  }

  // Returns the largest power mismatch, which is infinite where the state makes no sense.
  TDOPF_PASS V right_hand_side(const Pair* demand) {
    const Pair* const outflow = now_.outflow;
    const SingleMask* const unknown = supply.unknown;
    F* __restrict const step = step_;
    F largest{}, sum{};
    for (int bus = 0, buses = plan.buses; bus < buses; ++bus) {
      const F mismatch = as_pair({outflow[bus].p + demand[bus].p, outflow[bus].q + demand[bus].q});
      step[bus] = -mismatch, sum += mismatch;
      largest = larger(largest, magnitude(only(unknown[bus], mismatch)));
    }
    const Pair most = from_pair(largest), total = from_pair(sum);
    return choose(is_finite(total.p + total.q) & ~now_.collapsed, larger(most.p, most.q),
                  splat(kInfinity));
  }

  // Each takes a step in the running lanes, and returns its largest change in an angle or a voltage.
  V advance(Mask running) {
    F most{};
    for (int bus = 0; bus < plan.buses; ++bus) most = larger(most, magnitude(step_[bus]));
    const Pair moved = from_pair(only((SingleMask)running, most));
    const Mask collapsed = move(moved.p > kSmallTurn, [step = step_, running](int bus) {
      return from_pair(only((SingleMask)running, step[bus]));
    });
    if (job.heated) warm(twin_mask(running));
    evaluate(collapsed);
    return larger(moved.p, moved.q);
  }

  V advance_exactly(Mask running, Mask far) {
    const Pair* const demand = supply.distributes() ? shared_demand_ : demand_;
    for (int bus = 0; bus < plan.buses; ++bus) {
      const Pair& outflow = now_.outflow[bus];
      by_bus_[bus] = {-(outflow.p + demand[bus].p), -(outflow.q + demand[bus].q)};
    }
    exact_.factorise(far, now_.heat);
    exact_.find_step(now_.heat, by_bus_);
    Pair moved{};
    for (int bus = 0; bus < plan.buses; ++bus) {
      const Pair step = by_bus_[bus] = {only(running, by_bus_[bus].p), only(running, by_bus_[bus].q)};
      moved = {larger(moved.p, magnitude(step.p)), larger(moved.q, magnitude(step.q))};
    }
    for (int row = 0; job.heated && row < plan.branches; ++row) {
      const V change = only(running, exact_.warming(row, of_branch(now_.heat, row), by_bus_));
      temperature[row] = larger(this->ambient(row) - kUndershoot, temperature[row] + change);
    }
    const Mask collapsed = move(moved.p > kSmallTurn, [&](int bus) { return by_bus_[bus]; });
    evaluate(collapsed);
    return larger(moved.p, moved.q);
  }

  // A pass of its own: within `evaluate`, the wait for each result outlasts what the CPU can overlap.
  TDOPF_PASS void warm(SingleMask running) {
    V* const degrees = temperature;
    const F *const heat = now_.heat, *const step = step_;
    for (int row = 0, rows = plan.branches; row < rows; row += 2) {
      const Pair change = from_twins(only(running, mixed_.warming(row / 2, heat[row / 2], step)));
      this->with_branch(row, [&](const auto* k) TDOPF_LAMBDA {
        degrees[row] = larger(spread<V>(k[Law::kAmbient]) - kUndershoot, degrees[row] + change.p);
        if (row + 1 == rows) return;
        const V ambient = spread<V>(k[Law::kCoefficients + Law::kAmbient]);
        degrees[row + 1] = larger(ambient - kUndershoot, degrees[row + 1] + change.q);
      });
    }
  }

  // Returns the lanes in which a voltage has fallen below 0. Those that are `wide` turn far.
  template <class Step>
  TDOPF_PASS Mask move(Mask wide, Step step) {
    Voltage* const at = voltage;
    const bool some_wide = any(wide), some_narrow = any(~wide);
    Mask collapsed{};
    for (int bus = 0, buses = plan.buses; bus < buses; ++bus) {
      const Pair change = step(bus);
      const Voltage& v = at[bus];
      Voltage next = {V{}, V{}, v.vm + change.q, v.angle + change.p};
      if (some_wide) Base::place(next, next.angle, next.vm);
      if (some_narrow) {
        const Pair turn = small_phasor(change.p);
        next.cos = choose(wide, next.cos, fused(v.cos, turn.p, -(v.sin * turn.q)));
        next.sin = choose(wide, next.sin, fused(v.sin, turn.p, v.cos * turn.q));
      }
      at[bus] = next, collapsed |= next.vm < 0;
    }
    return collapsed;
  }

  // Exact to rounding up to kSmallTurn, and much shorter than the phasor's series.
  TDOPF_INLINE static Pair small_phasor(V angle) {
    const V square = angle * angle;
    const auto series = [&](double a, double b, double c) {
      return fused(square, fused(square, splat(c), splat(b)), splat(a));
    };
    const V cos = fused(square, series(1. / 24, -1. / 720, 1. / 40320), splat(-0.5));
    return {fused(square, cos, splat(1.0)),
            fused(angle * square, series(-1. / 6, 1. / 120, -1. / 5040), angle)};
  }

  void evaluate() {
    Mask collapsed{};
    for (int bus = 0; bus < plan.buses; ++bus) collapsed |= voltage[bus].vm < 0;
    evaluate(collapsed);
  }

  TDOPF_PASS void evaluate(Mask collapsed) {
    Pair* __restrict const outflow = now_.outflow;
    F* __restrict const heats = now_.heat;
    const Voltage* const at = voltage;
    const V* const degrees = temperature;
    const int32_t *const from_bus = plan.from_bus, *const to_bus = plan.to_bus;
    memset(outflow, 0, sizeof(Pair) * plan.buses);
    for (int i = 0; i < this->shunts; ++i) {
      const int bus = this->shunt_bus[i];
      const V squared = at[bus].vm * at[bus].vm;
      outflow[bus] = {this->shunt[bus].p * squared, this->shunt[bus].q * squared};
    }
    const auto heat_of = [&](int row, const auto* k) TDOPF_LAMBDA {
      V flows[Flows::kCount];
      Pair &from = outflow[from_bus[row]], &to = outflow[to_bus[row]];
      Law::flows(Base::state(at[from_bus[row]], at[to_bus[row]], degrees[row]), k, flows);
      from.p += flows[0], from.q += flows[1];
      to.p += flows[2], to.q += flows[3];
      return flows[Flows::kHeat];
    };
    F largest{}, sum{};
    for (int row = 0, rows = plan.branches; row < rows; row += 2) {
      F heat;
      this->with_branch(row, [&](const auto* k) TDOPF_LAMBDA {
        const V elder = heat_of(row, k);
        heat = twins(elder, row + 1 < rows ? heat_of(row + 1, k + Law::kCoefficients) : elder);
      });
      heats[row / 2] = heat, largest = larger(largest, magnitude(heat)), sum += heat;
    }
    const Pair most = from_twins(largest), total = from_twins(sum);
    now_.largest_heat = larger(most.p, most.q);
    now_.collapsed = collapsed | ~is_finite(total.p + total.q);
  }

  Pair* const demand_;
  Pair* const shared_demand_;
  V* const imbalance_;
  F* const step_;
  Pair* const by_bus_;
  Residual now_;
  V* const flows_;
  ReactiveLimits<Base> limits_;
  Governors<Base> governors_;
  MixedJacobian<Law> mixed_;
  Jacobian<Law> exact_;
  bool wants_flows_ = false, with_static_ = false;
};

}  // namespace
