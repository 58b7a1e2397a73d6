// First derivatives of a solved tile: one plain or one transposed solve with its Jacobian.
// The starting point that these get is the solution.
#pragma once

#include "jacobian.h"

namespace {

template <class Law>
class Derivatives : Tile<Law> {
  using Base = Tile<Law>;
  using Base::job, Base::plan, Base::free, Base::voltage, Base::shunt, Base::per_mva, Base::kInputs;
  using Base::supply;

 public:
  Derivatives(const Job& job, Arena& arena)
      : Base(job, arena),
        jacobian_(*this, arena),
        power_(arena.array<Pair>(plan.buses)),
        state_(arena.array<Pair>(plan.buses)),
        unknowns_(arena.array<Pair>(plan.buses)),
        imbalance_(Supply::by_island(plan, arena)),
        border_(Supply::by_island(plan, arena)),
        heat_(arena.array<V>(plan.branches)),
        by_branch_(arena.array<V>(Law::kParameters * int64_t(plan.branches))) {
    status_.attach(job.status, arena);
    for (int i = 0; i < kInputs; ++i) seed_[i].attach(job.seed[i], arena);
    for (int i = In::kCount; i < kInputs; ++i)
      through_parameters_ |= job.seed[i].rows > 0 || job.result[i].type != Type::kAbsent;
    through_participation_ =
        job.mode == Mode::kPush ? job.seed[In::kParticipation].rows > 0 : wanted(In::kParticipation);
  }

  void run(const Position& at) {
    const bool factored = this->loaded && this->same_jacobian;
    this->read(at);
    if (!factored) {
      supply.update(has_bus_left_out());
      this->start(~Mask{});
      jacobian_.factorise(Mask{}, nullptr);
    }
    for (Column& seed : seed_) seed.read(job, at);
    if (through_participation_ && supply.distributes()) find_imbalance();
    status_.read(job, at);
    const Mask solved = status_[0] == double(Status::kConverged);
    job.mode == Mode::kPush ? push(at, solved) : pull(at, solved);
  }

  void finish() {}

 private:
  bool wanted(int input) const { return job.result[input].type != Type::kAbsent; }

  bool has_bus_left_out() const {
    V sum{};
    for (int bus = 0; bus < plan.buses; ++bus) sum += this->input[In::kStartVm][bus];
    return any(sum != sum);
  }

  TDOPF_INLINE Mask holds_angle(int bus) const { return supply.live[bus] & ~free[bus].angle; }
  TDOPF_INLINE bool is_isolated(int bus) const { return plan.bus_type[bus] == BusType::kIsolated; }

  // Of each island at the solution.
  TDOPF_PASS void find_imbalance() {
    this->net_demand(this->input, true, power_);
    for (int row = 0; row < plan.branches; ++row) {
      V flows[Flows::kCount];
      this->find_flows(row, flows);
      this->add_at_ends(power_, row, flows);
    }
    supply.sum_where_distributed(imbalance_, [&](int bus) {
      return power_[bus].p + shunt[bus].p * voltage[bus].vm * voltage[bus].vm;
    });
  }

  // What a unit makes for one more of participation, while its island's scale stays as it is. The
  // change of scale is part of the border's unknown.
  TDOPF_INLINE V per_participation(int gen) const {
    if (!through_participation_ || !supply.distributes()) return V{};
    const int bus = plan.gen_bus[gen];
    return only(supply.unit[gen].running,
                supply.at_bus(imbalance_, bus) * supply.at_bus(supply.per_participation, bus));
  }

  void push(const Position& at, Mask solved) {
    for (int bus = 0; bus < plan.buses; ++bus) {
      state_[bus] = {only(holds_angle(bus), seed_[In::kVa][bus] * kDegree),
                     is_isolated(bus) ? seed_[In::kVm][bus] : V{}};
      unknowns_[bus] = Pair{};
    }
    const auto reshared = [&](int gen) {
      return only(supply.unit[gen].running, per_participation(gen) * seed_[In::kParticipation][gen]);
    };
    for (int gen = 0; gen < plan.gens; ++gen) {
      state_[plan.gen_bus[gen]].q += only(supply.unit[gen].holds_voltage, seed_[In::kGenV][gen]);
      if (supply.distributes()) unknowns_[plan.gen_bus[gen]].p += reshared(gen);
    }
    memset(heat_, 0, sizeof(V) * plan.branches);
    push_through_network([&](int row, const V* flows) {
      heat_[row] = flows[Flows::kHeat];
      jacobian_.eliminate_heat(row, heat_[row], unknowns_);
    });
    for (int bus = 0; bus < plan.buses; ++bus)
      unknowns_[bus].p -= power_[bus].p, unknowns_[bus].q -= power_[bus].q;
    jacobian_.factors().solve(unknowns_);

    for (int bus = 0; bus < plan.buses; ++bus)
      state_[bus].p += unknowns_[bus].p, state_[bus].q += unknowns_[bus].q;
    for (int row = 0; row < plan.branches; ++row)
      heat_[row] = jacobian_.warming(row, heat_[row], unknowns_);
    V loss{};
    push_through_network([&](int64_t row, const V* flows) {
      for (int i = 0; i < 4; ++i) by_branch_[4 * row + i] = flows[i];
      loss += flows[Flows::kLoss];
    });

    const V nan = splat(kNaN);
    write(job.result[Out::kVm], at, solved, nan, [&](int bus) { return state_[bus].q; });
    write(job.result[Out::kVa], at, solved, nan, [&](int bus) { return state_[bus].p / kDegree; });
    write(job.result[Out::kTemperature], at, solved, nan, [&](int row) { return heat_[row]; });
    this->write_powers(at, solved, by_branch_, loss, power_, seed_[In::kGenP], [&](int gen) {
      const V change = supply.at_bus(jacobian_.factors().imbalance, plan.gen_bus[gen]);
      return supply.unit[gen].share * change + reshared(gen);
    });
  }

  // The tangent of each bus's mismatch, for the seeds and the tangents in state_ and heat_.
  template <class Visit>
  TDOPF_INLINE void push_through_network(Visit visit) {
    this->net_demand(seed_, job.seed[In::kStaticP].rows || job.seed[In::kStaticQ].rows, power_);
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V vm = voltage[bus].vm, squared = vm * vm * per_mva, growth = 2 * vm * state_[bus].q;
      power_[bus].p += shunt[bus].p * growth + seed_[In::kShuntG][bus] * squared;
      power_[bus].q += shunt[bus].q * growth - seed_[In::kShuntB][bus] * squared;
    }
    for (int row = 0; row < plan.branches; ++row) {
      const Pair &from = state_[plan.from_bus[row]], &to = state_[plan.to_bus[row]];
      const V change[4] = {from.p - to.p, from.q, to.q, heat_[row]};
      V flows[Flows::kCount];
      if (through_parameters_) {
        Law::push(this->state(row), this->parameters(row), change, Across{seed_ + In::kCount, row},
                  flows);
      } else {
        this->with_branch(row, [&](const auto* k) TDOPF_LAMBDA {
          Law::push_state(this->state(row), k, change, flows);
        });
      }
      this->add_at_ends(power_, row, flows);
      visit(row, flows);
    }
  }

  // power_ holds the cotangents of the buses' mismatches, and heat_ those of the heat residuals.
  void pull(const Position& at, Mask solved) {
    memset(power_, 0, sizeof(Pair) * plan.buses);
    for (int gen = 0; gen < plan.gens; ++gen) {
      power_[plan.gen_bus[gen]].p += only(supply.unit[gen].is_slack, made(gen) * job.base_mva);
      power_[plan.gen_bus[gen]].q += seed_[Out::kBalanceQ][gen] * job.base_mva;
    }
    memset(heat_, 0, sizeof(V) * plan.branches);
    pull_through_network(false, [&](int row, V temperature, Pair& from, Pair& to) {
      const V own = heat_[row] = temperature + seed_[Out::kTemperature][row];
      const V* const slope = jacobian_.thermal(row) + kTemperatureSlopes;
      from.p += slope[0] * own, from.q += slope[1] * own;
      to.p -= slope[0] * own, to.q += slope[2] * own;
    });
    if (supply.distributes()) {
      supply.sum_by_island(
          border_, plan.gens, [&](int gen) { return plan.gen_bus[gen]; },
          [&](int gen) { return supply.unit[gen].share * made(gen) * job.base_mva; });
    }
    jacobian_.factors().solve_transposed(state_, border_);
    for (int bus = 0; bus < plan.buses; ++bus)
      power_[bus].p -= state_[bus].p, power_[bus].q -= state_[bus].q;

    // Loads and generator outputs need no second pass.
    if (through_parameters_ || wanted(In::kGenV) || wanted(In::kVm) || wanted(In::kVa)) {
      for (int row = 0; row < plan.branches; ++row) {
        const V* const t = jacobian_.thermal(row);
        const Pair &from = state_[plan.from_bus[row]], &to = state_[plan.to_bus[row]];
        heat_[row] = t[kTemperaturePerHeat] * heat_[row] -
                     (t[0] * from.p + t[1] * from.q + t[2] * to.p + t[3] * to.q);
      }
      pull_through_network(through_parameters_, [](int, V, Pair&, Pair&) {});
    }
    write_cotangents(at, solved);
  }

  // The cotangent of a unit's output.
  TDOPF_INLINE V made(int gen) const {
    return only(supply.unit[gen].running, seed_[Out::kGenP][gen]);
  }

  // Leaves the cotangents of the angles and voltages in state_.
  template <class Visit>
  TDOPF_INLINE void pull_through_network(bool to_parameters, Visit visit) {
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V drawn = shunt[bus].p * power_[bus].p + shunt[bus].q * power_[bus].q;
      state_[bus] = {only(supply.live[bus], seed_[Out::kVa][bus] * (1 / kDegree)),
                     only(supply.live[bus], seed_[Out::kVm][bus] + 2 * voltage[bus].vm * drawn)};
    }
    const V base = splat(job.base_mva), loss = seed_[Out::kLoss][0] * base;
    for (int row = 0; row < plan.branches; ++row) {
      const Pair &sent = power_[plan.from_bus[row]], &received = power_[plan.to_bus[row]];
      const V flows[Flows::kCount] = {fused(seed_[Out::kPFrom][row], base, sent.p),
                                      fused(seed_[Out::kQFrom][row], base, sent.q),
                                      fused(seed_[Out::kPTo][row], base, received.p),
                                      fused(seed_[Out::kQTo][row], base, received.q),
                                      heat_[row],
                                      loss};
      V change[4];
      if (to_parameters) {
        Law::pull(this->state(row), this->parameters(row), flows, change,
                  by_branch_ + Law::kParameters * int64_t(row));
      } else {
        this->with_branch(row, [&](const auto* k) TDOPF_LAMBDA {
          Law::pull_state(this->state(row), k, flows, change);
        });
      }
      Pair &from = state_[plan.from_bus[row]], &to = state_[plan.to_bus[row]];
      from.p += change[0], from.q += change[1];
      to.p -= change[0], to.q += change[2];
      visit(row, change[3], from, to);
    }
  }

  // See Transpose in operations.py for what a failed lane gives.
  V for_failed_lanes(Mask solved) const {
    Mask asked{};
    for (int output = 0; output < Out::kCount && any(~solved); ++output) {
      for (int row = 0; row < job.seed[output].rows; ++row)
        asked |= is_finite(seed_[output][row]) & (seed_[output][row] != 0);
    }
    return only(asked, splat(kNaN));
  }

  void write_cotangents(const Position& at, Mask solved) const {
    const V failed = for_failed_lanes(solved);
    const auto put = [&](int input, auto source) {
      write(job.result[input], at, solved, failed, source);
    };
    const auto squared = [&](int bus) { return voltage[bus].vm * voltage[bus].vm * per_mva; };
    const auto at_unit = [&](int gen) {
      const Pair& power = power_[plan.gen_bus[gen]];
      const Mask running = supply.unit[gen].running;
      return Pair{made(gen) - only(running, power.p * per_mva), only(running, -power.q * per_mva)};
    };
    put(In::kLoadP, [&](int bus) { return power_[bus].p * per_mva; });
    put(In::kLoadQ, [&](int bus) { return power_[bus].q * per_mva; });
    put(In::kStaticP, [&](int bus) { return -power_[bus].p * per_mva; });
    put(In::kStaticQ, [&](int bus) { return -power_[bus].q * per_mva; });
    put(In::kGenP, [&](int gen) { return at_unit(gen).p; });
    put(In::kGenQ, [&](int gen) { return at_unit(gen).q; });
    put(In::kParticipation,
        [&](int gen) { return at_unit(gen).p * job.base_mva * per_participation(gen); });
    put(In::kShuntG, [&](int bus) { return power_[bus].p * squared(bus); });
    put(In::kShuntB, [&](int bus) { return -power_[bus].q * squared(bus); });
    put(In::kGenV, [&](int gen) {
      return only(supply.unit[gen].holds_voltage, state_[plan.gen_bus[gen]].q);
    });
    put(In::kVm, [&](int bus) { return is_isolated(bus) ? state_[bus].q : V{}; });
    put(In::kVa, [&](int bus) { return only(holds_angle(bus), state_[bus].p * kDegree); });
    for (int i = 0; i < Law::kParameters; ++i)
      put(In::kCount + i, [&](int64_t row) { return by_branch_[Law::kParameters * row + i]; });
  }

  Column seed_[kInputs], status_;
  Jacobian<Law> jacobian_;
  Pair* const power_;
  Pair* const state_;
  Pair* const unknowns_;
  V* const imbalance_;
  V* const border_;
  V* const heat_;
  V* const by_branch_;
  bool through_parameters_ = false, through_participation_ = false;
};

}  // namespace
