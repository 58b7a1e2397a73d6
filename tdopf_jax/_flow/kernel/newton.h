// Newton's method for a tile. It stops as newton.py does, but a lane keeps its factorisation while
// its mismatch falls fast. Every choice is a lane's own, so no result depends on its neighbours.
#pragma once

#include "islands.h"
#include "tile.h"

namespace {

// A step on old factors costs about a third of a full one. They are kept while each step divides
// the mismatch by this much, or two more such steps would do.
constexpr double kFastFall = 0.01;
constexpr double kSmallTurn = 4e-3;
constexpr double kRunning = -1;

template <class Law, class Coefficient>
class Newton : Tile<Law, Coefficient> {
  using Base = Tile<Law, Coefficient>;
  using Base::job, Base::plan, Base::input, Base::free, Base::voltage, Base::temperature;

 public:
  Newton(const Job& job, Arena& arena)
      : Base(job, arena),
        demand_(arena.array<Pair>(plan.buses)),
        step_(arena.array<Pair>(plan.buses)),
        now_(plan, arena),
        at_start_(plan, arena),
        start_voltage_(arena.array<Voltage>(plan.buses)),
        start_temperature_(arena.array<V>(plan.branches)),
        flows_(arena.array<V>(4 * int64_t(plan.branches))),
        factors_(arena.array<V>(this->factor_numbers)),
        spare_factors_(arena.array<V>(this->factor_numbers)),
        start_factors_(arena.array<double>(this->factor_numbers)),
        islands_(job, job.input[In::kCount + Law::kInService], arena) {
    for (int output = Out::kPFrom; output <= Out::kLoss; ++output)
      wants_flows_ |= job.result[output].type != Type::kAbsent;
  }

  // A tile is as slow as its slowest lane. So cut-off scenarios never take a lane, and those that
  // need more attempts are set aside to make them together.
  void run(const Position& at) {
    const Mask cut_off = islands_.find(at);
    connected_.add(at, ~cut_off);
    if (any(cut_off)) {
      Waiting failed;
      failed.add(at, cut_off);
      write_islanded(failed.take(job));
    }
    drain(false);
  }

  void finish() { drain(true); }

 private:
  void drain(bool last) {
    if (connected_.ready(last)) solve(connected_.take(job));
    while (hard_.ready(last)) try_again(hard_.take(job));
  }

  void load(const Position& at) {
    const bool changed = this->read(at);
    this->net_demand(input, demand_);
    if (changed) this->start(~Mask{});
    if (this->same_start) changed ? remember_start() : recall_start();
  }

  void solve(const Position& at) {
    load(at);
    const Outcome outcome = iterate(~Mask{}, Attempt::kQuick, this->same_start);
    const Mask hopeful = (outcome.reused & (outcome.status != double(Status::kConverged))) |
                         (job.heated ? outcome.status == double(Status::kDiverged) : Mask{});
    // The note says how many steps have failed, or -1 if some of them reused factors.
    hard_.add(at, hopeful, choose(outcome.reused, splat(-1.0), outcome.iterations));
    write_all(at, outcome.status, outcome.iterations);
  }

  void try_again(const Position& at) {
    load(at);
    V status = splat(Status::kDiverged), iterations = at.note;
    // Old factors must never be why a lane fails.
    if (const Mask again = at.note < 0; any(again)) {
      const Outcome plain = restart(again, Attempt::kCautious);
      status = choose(again, plain.status, status);
      iterations = choose(again, plain.iterations, iterations);
    }
    // The second and third attempts of newton.py.
    if (const Mask diverged = status == double(Status::kDiverged); job.heated && any(diverged)) {
      this->prepare_branches(0.0);
      const Outcome cold = restart(diverged, Attempt::kBold);
      this->prepare_branches(1.0);
      const Mask solves_cold = cold.status == double(Status::kConverged);
      const Outcome hot = iterate(solves_cold, Attempt::kBold);
      const Mask runaway = hot.status == double(Status::kDiverged);
      status = choose(solves_cold, choose(runaway, splat(Status::kThermalRunaway), hot.status), status);
      iterations += cold.iterations + hot.iterations;
    }
    write_all(at, status, iterations);
  }

  void write_all(const Position& at, V status, V iterations) {
    write_solution(at, status == double(Status::kConverged));
    write_count(job.result[Out::kStatus], at, status);
    write_count(job.result[Out::kIterations], at, iterations);
  }

  void write_islanded(const Position& at) const {
    for (int output = 0; output < Out::kStatus; ++output)
      write(job.result[output], at, Mask{}, splat(kNaN), [](int) { return V{}; });
    write_count(job.result[Out::kStatus], at, splat(Status::kIslanded));
    write_count(job.result[Out::kIterations], at, V{});
  }

  // Only a quick attempt reuses factors, and only a bold one never holds a temperature.
  enum class Attempt { kQuick, kCautious, kBold };

  struct Outcome {
    V status, iterations;
    Mask reused;
  };

  // The residual at a state, but for the demand.
  struct Residual {
    Residual(const Plan& plan, Arena& arena)
        : outflow(arena.array<Pair>(plan.buses)),
          heat(arena.array<V>(plan.branches)) {}
    Pair* outflow;
    V* heat;
    V largest_heat;
    Mask collapsed;
  };

  Outcome restart(Mask lanes, Attempt attempt) {
    this->start(lanes);
    return iterate(lanes, attempt);
  }

  Outcome iterate(Mask running, Attempt attempt, bool from_shared_start = false) {
    const V tolerance = input[In::kTolerance][0], limit = input[In::kMaxIterations][0];
    const double rounding_mismatch = kRoundingMismatch * __builtin_sqrt(job.epsilon);
    Outcome outcome{splat(kRunning), V{}, Mask{}};
    V before = splat(kInfinity), least = before, moved = before, idle{};
    bool shared_factors = from_shared_start;
    if (!from_shared_start) evaluate(now_);
    latest_ = from_shared_start ? &at_start_ : &now_;

    for (int count = 0;; ++count) {
      const V power = right_hand_side(*latest_), mismatch = larger(latest_->largest_heat, power);
      const auto stop = [&](Mask where, int status) {
        outcome.status = choose(running & where, splat(status), outcome.status);
        running &= ~where;
      };
      const Mask stalled = mismatch > 0.5 * before, spent = limit <= double(count);
      const Mask rounding = (moved < kRoundingStep * job.epsilon) & (mismatch < rounding_mismatch);
      stop(mismatch == kInfinity, count ? Status::kDiverged : Status::kInvalidInput);
      stop((mismatch < tolerance) | (stalled & rounding), Status::kConverged);
      stop(spent & ~stalled & (mismatch <= least), Status::kIterationLimit);
      idle = only(mismatch > least, idle + 1);
      stop(spent | (idle >= kPatience), Status::kDiverged);
      if (!any(running)) return outcome;

      const Mask far = attempt == Attempt::kBold ? Mask{} : power > kFarMismatch;
      const Mask near_heat = latest_->largest_heat <= kFarHeat;
      Mask keeps = count == 0 && shared_factors ? running & (far | near_heat) : Mask{};
      if (count > 0 && attempt == Attempt::kQuick) {
        const V fall = mismatch / before;
        keeps = running & ~stalled & near_heat &
                ((fall < kFastFall) | (mismatch * fall * fall < tolerance));
        outcome.reused |= keeps;
      }
      if (any(running & ~keeps)) {
        shared_factors ? refactor(start_factors_, keeps, far) : refactor(factors_, keeps, far);
        shared_factors = false;
      }
      moved = shared_factors ? advance(start_factors_, running) : advance(factors_, running);
      outcome.iterations += only(running, splat(1.0));
      least = choose(mismatch < least, mismatch, least);
      before = mismatch;
    }
  }

  template <class T>
  TDOPF_PASS void refactor(const T* old, Mask keeps, Mask far) {
    if (!any(keeps)) return this->factorise(factors_, far, latest_->heat);
    this->factorise(spare_factors_, far, latest_->heat);
    for (int64_t i = 0; i < this->factor_numbers; ++i)
      factors_[i] = choose(keeps, splat(old[i]), spare_factors_[i]);
  }

  // Returns the largest power mismatch, which is infinite where the state makes no sense.
  TDOPF_PASS V right_hand_side(const Residual& residual) {
    V largest_p{}, largest_q{}, sum{};
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V p = residual.outflow[bus].p + demand_[bus].p;
      const V q = residual.outflow[bus].q + demand_[bus].q;
      step_[bus] = {-p, -q};
      largest_p = larger(largest_p, magnitude(only(free[bus].angle, p)));
      largest_q = larger(largest_q, magnitude(only(free[bus].vm, q)));
      sum += p + q;
    }
    return choose(is_finite(sum) & ~residual.collapsed, larger(largest_p, largest_q), splat(kInfinity));
  }

  // Takes a step in the running lanes. Returns its largest change in an angle or a voltage.
  template <class T>
  V advance(const T* factors, Mask running) {
    if (job.heated) eliminate_all_heat(factors);
    substitute<false>(plan, factors, step_);
    if (job.heated) warm(factors, running);
    const V moved = move(running);
    evaluate(now_);
    latest_ = &now_;
    return moved;
  }

  template <class T>
  TDOPF_PASS void eliminate_all_heat(const T* factors) {
    const V* const heat = latest_->heat;
    for (int row = 0; row < plan.branches; ++row) this->eliminate_heat(factors, row, heat[row], step_);
  }

  template <class T>
  TDOPF_PASS void warm(const T* factors, Mask running) {
    const V* const heat = latest_->heat;
    for (int row = 0; row < plan.branches; ++row) {
      const V change = only(running, this->warming(factors, row, heat[row], step_));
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
      v = {fused(v.cos, cos, -(v.sin * sin)), fused(v.sin, cos, v.cos * sin), v.vm + vm, v.angle + angle};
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
      collapsed |= vm <= 0;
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

  // When only the demand differs between lanes, all of them share the first residual and factors.
  void remember_start() {
    evaluate(at_start_);
    this->factorise(factors_, ~Mask{}, at_start_.heat);
    for (int64_t i = 0; i < this->factor_numbers; ++i) start_factors_[i] = factors_[i][0];
    memcpy(start_voltage_, voltage, sizeof(Voltage) * plan.buses);
    memcpy(start_temperature_, temperature, sizeof(V) * plan.branches);
  }

  void recall_start() {
    memcpy(voltage, start_voltage_, sizeof(Voltage) * plan.buses);
    memcpy(temperature, start_temperature_, sizeof(V) * plan.branches);
  }

  TDOPF_PASS void write_solution(const Position& at, Mask solved) {
    const V nan = splat(kNaN);
    write(job.result[Out::kVm], at, solved, nan, [&](int bus) { return voltage[bus].vm; });
    write(job.result[Out::kVa], at, solved, nan, [&](int bus) {
      V wrapped;
      wrap(&voltage[bus].angle, &wrapped);
      return wrapped * (1 / kDegree);
    });
    write(job.result[Out::kTemperature], at, solved, nan, [&](int row) { return temperature[row]; });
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
    this->write_powers(at, solved, flows_, loss, step_);
  }

  Pair* const demand_;
  Pair* const step_;
  Residual now_, at_start_;
  const Residual* latest_ = nullptr;
  Voltage* const start_voltage_;
  V* const start_temperature_;
  V* const flows_;
  V* const factors_;
  V* const spare_factors_;
  double* const start_factors_;
  Islands islands_;
  Waiting connected_, hard_;
  bool wants_flows_ = false;
};

}  // namespace
