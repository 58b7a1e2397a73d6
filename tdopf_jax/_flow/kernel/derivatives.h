// First derivatives of a tile of solved scenarios. The solution is passed in as the starting point,
// and each derivative costs one solve with the Jacobian there.
//
// - A push is forward mode. It turns tangents of the inputs, which are small changes in them, into
//   tangents of the outputs.
// - A pull is reverse mode, with the transposed Jacobian. It turns cotangents of the outputs, which
//   are the slopes of some objective in them, into cotangents of the inputs.
// - The seeds are the tangents or cotangents that the caller gives.
#pragma once

#include "jacobian.h"

namespace {

template <class Law>
class Derivatives : Tile<Law> {
  using Base = Tile<Law>;
  using Base::free;
  using Base::job;
  using Base::kInputs;
  using Base::per_mva;
  using Base::plan;
  using Base::shunt;
  using Base::supply;
  using Base::voltage;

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
    moves_branches_ = through_parameters_ || job.seed[In::kVm].rows || job.seed[In::kVa].rows ||
                      job.seed[In::kGenV].rows;
    through_participation_ = job.mode == Mode::kPush ? job.seed[In::kParticipation].rows > 0
                                                     : wanted(In::kParticipation);
  }

  // Differentiates one tile. If all scenarios have the same Jacobian, it is factored only once.
  void run(const TileScenarios& scenarios) {
    const bool factored = this->loaded && this->same_jacobian;
    this->read(scenarios);
    if (!factored) {
      supply.update(has_bus_left_out());
      this->start(~Mask{});
      jacobian_.factorise(Mask{}, nullptr);
    }
    if (through_participation_ && supply.distributes()) find_imbalance();
    for (int64_t direction = 0; direction < job.directions; ++direction)
      differentiate(scenarios.later(job, direction));
  }

  void finish() {}

 private:
  void differentiate(const TileScenarios& scenarios) {
    for (Column& seed : seed_) seed.read(job, scenarios);
    status_.read(job, scenarios);
    const Mask solved = status_[0] == double(Status::kConverged);
    if (job.mode == Mode::kPush)
      push(scenarios, solved);
    else
      pull(scenarios, solved);
  }

  bool wanted(int input) const { return job.result[input].type != Type::kAbsent; }

  // A bus that the solve left out has NaN as its voltage.
  bool has_bus_left_out() const {
    V sum{};
    for (int bus = 0; bus < plan.buses; ++bus) sum += this->input[In::kStartVm][bus];
    return any(sum != sum);
  }

  TDOPF_INLINE Mask holds_angle(int bus) const { return supply.live[bus] & ~free[bus].angle; }
  TDOPF_INLINE bool is_isolated(int bus) const { return plan.bus_type[bus] == BusType::kIsolated; }

  // Finds the active power that each island's distributed slack makes up at the solution.
  TDOPF_PASS void find_imbalance() {
    this->net_demand(this->input, /*with_static=*/true, power_);
    for (int branch = 0; branch < plan.branches; ++branch) {
      V flows[Flows::kCount];
      this->find_flows(branch, flows);
      this->add_at_ends(power_, branch, flows);
    }
    supply.sum_where_distributed(imbalance_, [&](int bus) {
      return power_[bus].p + shunt[bus].p * voltage[bus].vm * voltage[bus].vm;
    });
  }

  // The slope of a unit's output in its own participation, with its island's total held fixed. The
  // effect of the change in that total is part of the border's unknown (bordered_lu.h).
  TDOPF_INLINE V per_participation(int gen) const {
    if (!through_participation_ || !supply.distributes()) return V{};
    const int bus = plan.gen_bus[gen];
    return only(supply.unit[gen].running,
                supply.at_bus(imbalance_, bus) * supply.at_bus(supply.per_participation, bus));
  }

  // Goes through the network twice. The first pass finds the mismatches that the seeds cause while
  // the unknowns stand still. The second finds the flows, once the unknowns have moved to cancel
  // them.
  void push(const TileScenarios& scenarios, Mask solved) {
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V angle = only(holds_angle(bus), seed_[In::kVa][bus] * kDegree);
      const V vm = is_isolated(bus) ? seed_[In::kVm][bus] : V{};
      state_[bus] = {angle, vm};
      unknowns_[bus] = Pair{};
    }
    const auto reshared = [&](int gen) {
      return only(supply.unit[gen].running,
                  per_participation(gen) * seed_[In::kParticipation][gen]);
    };
    for (int gen = 0; gen < plan.gens; ++gen) {
      state_[plan.gen_bus[gen]].q += only(supply.unit[gen].holds_voltage, seed_[In::kGenV][gen]);
      if (supply.distributes()) unknowns_[plan.gen_bus[gen]].p += reshared(gen);
    }
    memset(heat_, 0, sizeof(V) * plan.branches);
    push_through_buses();
    if (moves_branches_) {
      push_through_branches([&](int branch, const V* flows) {
        heat_[branch] = flows[Flows::kHeat];
        jacobian_.eliminate_heat(branch, heat_[branch], unknowns_);
      });
    }
    for (int bus = 0; bus < plan.buses; ++bus) {
      unknowns_[bus].p -= power_[bus].p;
      unknowns_[bus].q -= power_[bus].q;
    }
    jacobian_.factors().solve(unknowns_);

    for (int bus = 0; bus < plan.buses; ++bus) {
      state_[bus].p += unknowns_[bus].p;
      state_[bus].q += unknowns_[bus].q;
    }
    // From here on, `heat_` holds the tangents of the temperatures.
    for (int branch = 0; branch < plan.branches; ++branch)
      heat_[branch] = jacobian_.warming(branch, heat_[branch], unknowns_);
    V loss{};
    push_through_buses();
    push_through_branches([&](int64_t branch, const V* flows) {
      for (int i = 0; i < 4; ++i) by_branch_[4 * branch + i] = flows[i];
      loss += flows[Flows::kLoss];
    });

    const V nan = splat(kNaN);
    write(job.result[Out::kVm], scenarios, solved, nan, [&](int bus) { return state_[bus].q; });
    write(job.result[Out::kVa], scenarios, solved, nan,
          [&](int bus) { return state_[bus].p / kDegree; });
    write(job.result[Out::kTemperature], scenarios, solved, nan,
          [&](int branch) { return heat_[branch]; });
    this->write_powers(scenarios, solved, by_branch_, loss, power_, seed_[In::kGenP], [&](int gen) {
      const V change = supply.at_bus(jacobian_.factors().imbalance, plan.gen_bus[gen]);
      return supply.unit[gen].share * change + reshared(gen);
    });
  }

  // Puts the tangent of what each bus itself draws in `power_`, given the seeds and the voltages'
  // tangents in `state_`.
  TDOPF_INLINE void push_through_buses() {
    const bool with_static = job.seed[In::kStaticP].rows || job.seed[In::kStaticQ].rows;
    this->net_demand(seed_, with_static, power_);
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V vm = voltage[bus].vm;
      const V squared = vm * vm * per_mva;
      const V growth = 2 * vm * state_[bus].q;
      power_[bus].p += shunt[bus].p * growth + seed_[In::kShuntG][bus] * squared;
      power_[bus].q += shunt[bus].q * growth - seed_[In::kShuntB][bus] * squared;
    }
  }

  // Adds the tangents of the flows, given also the temperatures' in `heat_`. It calls
  // visit(branch, flows) with each branch's.
  template <class Visit>
  TDOPF_INLINE void push_through_branches(Visit visit) {
    for (int branch = 0; branch < plan.branches; ++branch) {
      const Pair& from = state_[plan.from_bus[branch]];
      const Pair& to = state_[plan.to_bus[branch]];
      const V change[4] = {from.p - to.p, from.q, to.q, heat_[branch]};
      V flows[Flows::kCount];
      if (through_parameters_) {
        Law::push(this->state(branch), this->parameters(branch), change,
                  BranchValues{seed_ + In::kCount, branch}, flows);
      } else {
        this->with_branch(branch, [&](const auto* k) TDOPF_LAMBDA {
          Law::push_state(this->state(branch), k, change, flows);
        });
      }
      this->add_at_ends(power_, branch, flows);
      visit(branch, flows);
    }
  }

  // The transpose of `push`. Here `power_` holds the cotangents of the buses' mismatches, and
  // `heat_` those of the temperatures and then of the heat residuals.
  void pull(const TileScenarios& scenarios, Mask solved) {
    memset(power_, 0, sizeof(Pair) * plan.buses);
    for (int gen = 0; gen < plan.gens; ++gen) {
      power_[plan.gen_bus[gen]].p +=
          only(supply.unit[gen].is_slack, output_cotangent(gen) * job.base_mva);
      power_[plan.gen_bus[gen]].q += seed_[Out::kBalanceQ][gen] * job.base_mva;
    }
    memset(heat_, 0, sizeof(V) * plan.branches);
    const auto eliminate_temperature = [&](int branch, V temperature, Pair& from, Pair& to) {
      const V own = temperature + seed_[Out::kTemperature][branch];
      heat_[branch] = own;
      const V* const slope = jacobian_.thermal(branch) + kTemperatureSlopes;
      from.p += slope[0] * own;
      from.q += slope[1] * own;
      to.p -= slope[0] * own;
      to.q += slope[2] * own;
    };
    pull_through_network(/*to_parameters=*/false, eliminate_temperature);
    if (supply.distributes()) {
      supply.sum_by_island(
          border_, plan.gens, [&](int gen) { return plan.gen_bus[gen]; },
          [&](int gen) { return supply.unit[gen].share * output_cotangent(gen) * job.base_mva; });
    }
    jacobian_.factors().solve_transposed(state_, border_);
    for (int bus = 0; bus < plan.buses; ++bus) {
      power_[bus].p -= state_[bus].p;
      power_[bus].q -= state_[bus].q;
    }

    // The cotangents of loads and generation are now known. Only other inputs need a second pass.
    if (through_parameters_ || wanted(In::kGenV) || wanted(In::kVm) || wanted(In::kVa)) {
      for (int branch = 0; branch < plan.branches; ++branch) {
        const V* const thermal = jacobian_.thermal(branch);
        const V* const slope = thermal + kFlowPerHeat;
        const Pair& from = state_[plan.from_bus[branch]];
        const Pair& to = state_[plan.to_bus[branch]];
        const V through_flows =
            slope[0] * from.p + slope[1] * from.q + slope[2] * to.p + slope[3] * to.q;
        heat_[branch] = thermal[kTemperaturePerHeat] * heat_[branch] - through_flows;
      }
      pull_through_network(through_parameters_, [](int, V, Pair&, Pair&) {});
    }
    write_cotangents(scenarios, solved);
  }

  // The cotangent of a unit's active output.
  TDOPF_INLINE V output_cotangent(int gen) const {
    return only(supply.unit[gen].running, seed_[Out::kGenP][gen]);
  }

  // Puts the cotangents of the angles and voltages in `state_`, and those of the branch parameters
  // in `by_branch_` if asked. It calls `visit` with each branch, the cotangent of its temperature,
  // and its two buses' entries of `state_`.
  template <class Visit>
  TDOPF_INLINE void pull_through_network(bool to_parameters, Visit visit) {
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V drawn = shunt[bus].p * power_[bus].p + shunt[bus].q * power_[bus].q;
      state_[bus] = {only(supply.live[bus], seed_[Out::kVa][bus] * (1 / kDegree)),
                     only(supply.live[bus], seed_[Out::kVm][bus] + 2 * voltage[bus].vm * drawn)};
    }
    const V base = splat(job.base_mva);
    const V loss = seed_[Out::kLoss][0] * base;
    for (int branch = 0; branch < plan.branches; ++branch) {
      const Pair& sent = power_[plan.from_bus[branch]];
      const Pair& received = power_[plan.to_bus[branch]];
      const V flows[Flows::kCount] = {fused(seed_[Out::kPFrom][branch], base, sent.p),
                                      fused(seed_[Out::kQFrom][branch], base, sent.q),
                                      fused(seed_[Out::kPTo][branch], base, received.p),
                                      fused(seed_[Out::kQTo][branch], base, received.q),
                                      heat_[branch],
                                      loss};
      V change[4];
      if (to_parameters) {
        Law::pull(this->state(branch), this->parameters(branch), flows, change,
                  by_branch_ + Law::kParameters * int64_t(branch));
      } else {
        this->with_branch(branch, [&](const auto* k) TDOPF_LAMBDA {
          Law::pull_state(this->state(branch), k, flows, change);
        });
      }
      Pair& from = state_[plan.from_bus[branch]];
      Pair& to = state_[plan.to_bus[branch]];
      from.p += change[0];
      from.q += change[1];
      to.p -= change[0];
      to.q += change[2];
      visit(branch, change[3], from, to);
    }
  }

  // The cotangent that a failed scenario gives every input. It is NaN if the scenario's derivative
  // is really asked for, and 0 if the user has masked it out. See Transpose in operations.py.
  V for_failed_lanes(Mask solved) const {
    if (!any(~solved)) return V{};
    Mask asked{};
    for (int output = 0; output < Out::kCount; ++output) {
      for (int row = 0; row < job.seed[output].rows; ++row)
        asked |= is_finite(seed_[output][row]) & (seed_[output][row] != 0);
    }
    return only(asked, splat(kNaN));
  }

  void write_cotangents(const TileScenarios& scenarios, Mask solved) const {
    const V failed = for_failed_lanes(solved);
    const auto put = [&](int input, auto source) {
      write(job.result[input], scenarios, solved, failed, source);
    };
    const auto squared = [&](int bus) { return voltage[bus].vm * voltage[bus].vm * per_mva; };
    const auto at_unit = [&](int gen) {
      const Pair& power = power_[plan.gen_bus[gen]];
      const Mask running = supply.unit[gen].running;
      return Pair{output_cotangent(gen) - only(running, power.p * per_mva),
                  only(running, -power.q * per_mva)};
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
    put(In::kGenV,
        [&](int gen) { return only(supply.unit[gen].holds_voltage, state_[plan.gen_bus[gen]].q); });
    put(In::kVm, [&](int bus) { return is_isolated(bus) ? state_[bus].q : V{}; });
    put(In::kVa, [&](int bus) { return only(holds_angle(bus), state_[bus].p * kDegree); });
    for (int i = 0; i < Law::kParameters; ++i)
      put(In::kCount + i,
          [&](int64_t branch) { return by_branch_[Law::kParameters * branch + i]; });
  }

  Column seed_[kInputs];
  Column status_;
  Jacobian<Law> jacobian_;
  // The next three are by bus, and hold tangents in a push and cotangents in a pull.
  Pair* const power_;     // of the mismatch
  Pair* const state_;     // of the angle and the voltage
  Pair* const unknowns_;  // of those that the solve finds; only a push uses it
  V* const imbalance_;    // by island, at the solution
  V* const border_;       // by island, the cotangent of its imbalance
  V* const heat_;         // by branch, for its temperature or its heat residual
  V* const by_branch_;    // the tangents of its flows, or the cotangents of its parameters
  // Whether the derivative involves any branch parameter, and the units' participation.
  bool through_parameters_ = false;
  bool through_participation_ = false;
  bool moves_branches_ = false;  // whether a push changes any flow while the unknowns stand still
};

}  // namespace
