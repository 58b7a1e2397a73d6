// One attempt of Newton's method for a tile. It stops as newton.py does. Every choice is a lane's
// own, so no result depends on its neighbours.
#pragma once

#include "rough_jacobian.h"

namespace {

// A step on old factors costs under half of a full one. They are kept if each such step should
// divide the mismatch by 100, or if three should do. The first falls slower than the step before
// it.
constexpr double kFastFall = 0.01, kFirstReuseSlowing = 5;
constexpr double kSmallTurn = 4e-3;
constexpr double kRunning = -1;

// A rough attempt has single-precision factors, and reuses them.
enum class Precision { kRough, kExact };
// Only an attempt from the start may hold a temperature.
enum class From { kStart, kHere };

struct Outcome {
  V status, iterations;
  Mask doubtful;  // failed, perhaps for being rough
};

template <class Law, class Coefficient>
class Newton : Tile<Law, Coefficient> {
  using Base = Tile<Law, Coefficient>;
  using Base::job, Base::plan, Base::input, Base::free, Base::voltage, Base::temperature;
  using Base::supply;

 public:
  Newton(const Job& job, Arena& arena)
      : Base(job, arena),
        demand_(arena.array<Pair>(plan.buses)),
        shared_demand_(arena.array<Pair>(plan.buses)),
        imbalance_(Supply::by_island(plan, arena)),
        step_(arena.array<Pair>(plan.buses)),
        now_(plan, arena),
        at_start_(plan, arena),
        start_voltage_(arena.array<Voltage>(plan.buses)),
        start_temperature_(arena.array<V>(plan.branches)),
        flows_(arena.array<V>(4 * int64_t(plan.branches))),
        warmer_(arena.array<V>(plan.branches)),
        exact_(*this, arena),
        rough_(*this, arena),
        rough_at_start_(*this, arena) {
    for (int output = Out::kPFrom; output <= Out::kLoss; ++output)
      wants_flows_ |= job.result[output].type != Type::kAbsent;
  }

  using Base::prepare_branches, Base::start;

  // When only the demand differs between lanes, all of them share the first residual and factors.
  void load(const Position& at) {
    const bool first = !this->loaded;
    this->read(at);
    const bool resupplied = supply.update(any(at.split));
    if (first) with_static_ = Base::has_static(input);
    this->net_demand(input, with_static_, demand_);
    if (this->same_state && !resupplied) return recall_start();
    start(~Mask{});
    if (this->same_state) remember_start();
    if (this->same_jacobian) {
      evaluate(at_start_);
      rough_at_start_.factorise(~Mask{}, at_start_.heat, Mask{}, rough_);
    }
  }

  V refusal(const Position& at) const { return supply.refusal(at); }

  Outcome iterate(Mask running, Precision precision, From from) {
    const V tolerance = input[In::kTolerance][0], limit = input[In::kMaxIterations][0];
    const double rounding_mismatch = kRoundingMismatch * __builtin_sqrt(job.epsilon);
    const bool shared_start = from == From::kStart && this->same_jacobian;
    const auto* rough = shared_start ? &rough_at_start_ : &rough_;
    V status = splat(kRunning), iterations{}, idle{};
    V before = splat(kInfinity), least = before, moved = before;
    Mask reuses{}, reused{}, cancelled{};
    if (!shared_start) evaluate(now_);
    latest_ = shared_start ? &at_start_ : &now_;

    for (int count = 0;; ++count) {
      const V power = supply.distributes() ? share_imbalance(*latest_)
                                           : right_hand_side(*latest_, demand_);
      const V mismatch = larger(latest_->largest_heat, power);
      const auto stop = [&](Mask where, int outcome) {
        status = choose(running & where, splat(outcome), status);
        running &= ~where;
      };
      const Mask stalled = mismatch > 0.5 * before, spent = limit <= double(count);
      const Mask rounding = (moved < kRoundingStep * job.epsilon) & (mismatch < rounding_mismatch);
      stop(mismatch == kInfinity, count ? Status::kDiverged : Status::kInvalidInput);
      stop((mismatch < tolerance) | (stalled & rounding), Status::kConverged);
      stop(spent & ~stalled & (mismatch <= least), Status::kIterationLimit);
      idle = only(mismatch > least, idle + 1);
      stop(spent | (idle >= kPatience) | cancelled, Status::kDiverged);
      if (!any(running)) break;

      const Mask far = from == From::kStart ? power > kFarMismatch : Mask{};
      if (precision == Precision::kRough) {
        const Mask near_heat = latest_->largest_heat <= kFarHeat;
        const V fall = mismatch / before * choose(reuses, splat(1.0), splat(kFirstReuseSlowing));
        const Mask fast = (fall < kFastFall) | (mismatch * fall * fall * fall < tolerance);
        reuses = count ? running & ~stalled & near_heat & fast : Mask{};
        reused |= reuses;
        const Mask keeps = count == 0 && shared_start ? running & (far | near_heat) : reuses;
        if (any(running & ~keeps)) {
          rough_.factorise(far, latest_->heat, keeps, *rough);
          rough = &rough_;
        }
        if (count == 0) cancelled = running & rough->cancelled();
        rough->find_step(latest_->heat, step_, warmer_);
      } else {
        exact_.factorise(far, latest_->heat);
        exact_.find_step(latest_->heat, step_, warmer_);
      }
      moved = advance(running);
      iterations += only(running, splat(1.0));
      least = choose(mismatch < least, mismatch, least);
      before = mismatch;
    }
    const Mask slow = (status == double(Status::kIterationLimit)) & (iterations > 0);
    const Mask doubtful = (reused | cancelled | slow) & (status != double(Status::kConverged));
    return {status, iterations, precision == Precision::kRough ? doubtful : Mask{}};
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
    V loss{};
    for (int row = 0; wants_flows_ && row < plan.branches; ++row) {
      V flows[Flows::kCount];
      Law::flows(this->state(row), this->branch(row), flows);
      for (int i = 0; i < 4; ++i) flows_[4 * int64_t(row) + i] = flows[i];
      loss += flows[Flows::kLoss];
    }
    for (int gen = 0; gen < plan.gens; ++gen) {
      const int bus = plan.gen_bus[gen];
      const Pair& outflow = latest_->outflow[bus];
      step_[bus] = {outflow.p + demand_[bus].p, outflow.q + demand_[bus].q};
    }
    this->write_powers(at, solved, flows_, loss, step_, input[In::kGenP], [&](int gen) {
      return supply.unit[gen].share * supply.at_bus(imbalance_, plan.gen_bus[gen]);
    });
  }

 private:
  // The residual at a state, but for the demand.
  struct Residual {
    Residual(const Plan& plan, Arena& arena)
        : outflow(arena.array<Pair>(plan.buses)), heat(arena.array<V>(plan.branches)) {}
    Pair* outflow;
    V* heat;
    V largest_heat;
    Mask collapsed;
  };

  // As right_hand_side, with the units making up their islands' mismatch. That is its sum over the
  // buses at every step, so the imbalance need not be kept as a state.
  TDOPF_PASS V share_imbalance(const Residual& residual) {
    supply.sum_where_distributed(imbalance_,
                                 [&](int bus) { return residual.outflow[bus].p + demand_[bus].p; });
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V made = supply.share[bus] * supply.at_bus(imbalance_, bus);
      shared_demand_[bus] = {demand_[bus].p - made, demand_[bus].q};
    }
    V largest = right_hand_side(residual, shared_demand_);
    for (int island = 0; island < plan.references; ++island) {
      const V at_reference = magnitude(step_[plan.reference_bus[island]].p);
      largest = larger(only(supply.distributes(island), at_reference), largest);
    }
    return largest;
  }

  // Returns the largest power mismatch, which is infinite where the state makes no sense.
  TDOPF_PASS V right_hand_side(const Residual& residual, const Pair* demand) {
    V largest_p{}, largest_q{}, sum{};
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V p = residual.outflow[bus].p + demand[bus].p;
      const V q = residual.outflow[bus].q + demand[bus].q;
      step_[bus] = {-p, -q};
      largest_p = larger(largest_p, magnitude(only(free[bus].angle, p)));
      largest_q = larger(largest_q, magnitude(only(free[bus].vm, q)));
      sum += p + q;
    }
    return choose(is_finite(sum) & ~residual.collapsed, larger(largest_p, largest_q),
                  splat(kInfinity));
  }

  // Takes a step in the running lanes. Returns its largest change in an angle or a voltage.
  V advance(Mask running) {
    if (job.heated) warm(running);
    const V moved = move(running);
    evaluate(now_);
    latest_ = &now_;
    return moved;
  }

  TDOPF_PASS void warm(Mask running) {
    for (int row = 0; row < plan.branches; ++row) {
      const V change = only(running, warmer_[row]);
      const V lowest = splat(this->branch(row)[Law::kAmbient]) - kUndershoot;
      temperature[row] = larger(lowest, temperature[row] + change);
    }
  }

  TDOPF_PASS V move(Mask running) {
    V turned{}, raised{};
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V angle = only(running, step_[bus].p), vm = only(running, step_[bus].q);
      turned = larger(turned, magnitude(angle));
      raised = larger(raised, magnitude(vm));
      // Exact to rounding for a small turn, and much shorter than the phasor's series.
      const V square = angle * angle;
      const V sin = fused(angle * square, fused(square, splat(1. / 120), splat(-1. / 6)), angle);
      const V cos = fused(square, fused(square, splat(1. / 24), splat(-0.5)), splat(1.0));
      Voltage& v = voltage[bus];
      v = {fused(v.cos, cos, -(v.sin * sin)), fused(v.sin, cos, v.cos * sin), v.vm + vm,
           v.angle + angle};
    }
    if (const Mask wide = turned > kSmallTurn; any(wide)) {
      for (int bus = 0; bus < plan.buses; ++bus) {
        Voltage &v = voltage[bus], exact;
        Base::place(exact, v.angle, v.vm);
        v.cos = choose(wide, exact.cos, v.cos), v.sin = choose(wide, exact.sin, v.sin);
      }
    }
    return larger(turned, raised);
  }

  TDOPF_PASS void evaluate(Residual& residual) {
    Pair* __restrict const outflow = residual.outflow;
    V* __restrict const heats = residual.heat;
    Mask collapsed{};
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V vm = voltage[bus].vm, squared = vm * vm;
      collapsed |= vm < 0;
      outflow[bus] = {this->shunt[bus].p * squared, this->shunt[bus].q * squared};
    }
    V largest{}, sum{};
    for (int row = 0; row < plan.branches; ++row) {
      V flows[Flows::kCount];
      Law::flows(this->state(row), this->branch(row), flows);
      this->add_at_ends(outflow, row, flows);
      const V heat = heats[row] = flows[Flows::kHeat];
      largest = larger(largest, magnitude(heat));
      sum += heat;
    }
    residual.largest_heat = largest;
    residual.collapsed = collapsed | ~is_finite(sum);
  }

  void remember_start() {
    memcpy(start_voltage_, voltage, sizeof(Voltage) * plan.buses);
    memcpy(start_temperature_, temperature, sizeof(V) * plan.branches);
  }

  void recall_start() {
    memcpy(voltage, start_voltage_, sizeof(Voltage) * plan.buses);
    memcpy(temperature, start_temperature_, sizeof(V) * plan.branches);
  }

  Pair* const demand_;
  Pair* const shared_demand_;
  V* const imbalance_;
  Pair* const step_;
  Residual now_, at_start_;
  const Residual* latest_ = nullptr;
  Voltage* const start_voltage_;
  V* const start_temperature_;
  V* const flows_;
  V* const warmer_;
  Jacobian<Law, Coefficient> exact_;
  RoughJacobian<Law, Coefficient> rough_, rough_at_start_;
  bool wants_flows_ = false, with_static_ = false;
};

}  // namespace
