// The network of the scenarios in one tile: its inputs, its state and its Jacobian.
#pragma once

#include "block_lu.h"
#include "generated/physics.h"
#include "transfer.h"

namespace {

struct Voltage {
  V cos, sin, vm, angle;
};

// After the blocks, a factorisation holds what eliminating each branch's temperature left.
constexpr int kFlowPerHeat = 0, kTemperatureSlopes = 4, kTemperaturePerHeat = 7, kThermal = 8;

// Coefficient is double when all lanes have the same branches, which quarters the memory read.
template <class Law, class Coefficient>
struct Tile {
  static constexpr int kInputs = In::kCount + Law::kParameters;

  Tile(const Job& job, Arena& arena)
      : job(job),
        plan(job.plan),
        per_mva(1 / job.base_mva),
        block_numbers(4 * (int64_t(plan.buses) + 2 * int64_t(plan.entries))),
        factor_numbers(block_numbers + kThermal * int64_t(plan.branches)),
        coefficients(arena.array<Coefficient>(Law::kCoefficients * int64_t(plan.branches))),
        free(arena.array<Freedom>(plan.buses)),
        shunt(arena.array<Pair>(plan.buses)),
        voltage(arena.array<Voltage>(plan.buses)),
        temperature(arena.array<V>(plan.branches)) {
    for (int i = 0; i < kInputs; ++i) {
      input[i].attach(job.input[i], arena);
      if (i >= In::kShuntG && job.input[i].batched) same_start = false;
    }
  }

  // Returns whether the starting point or the network may differ from the last tile's.
  bool read(const Position& at) {
    const bool first = !loaded;
    loaded = true;
    for (int i = 0; i < kInputs; ++i)
      if (first || job.input[i].batched) input[i].read(job, at);
    if (first || sizeof(Coefficient) == sizeof(V)) prepare_branches(1.0);
    if (!first && same_start) return false;
    for (int bus = 0; bus < plan.buses; ++bus) {
      const int type = plan.bus_type[bus];
      const Mask all = ~Mask{};
      free[bus].angle = type == BusType::kPq || type == BusType::kPv ? all : ~all;
      free[bus].vm = type == BusType::kIsolated ? ~all : input[In::kRegulated][bus] == 0;
      shunt[bus] = {input[In::kShuntG][bus] * per_mva, -input[In::kShuntB][bus] * per_mva};
    }
    return true;
  }

  TDOPF_PASS void prepare_branches(double coupled) {
    for (int row = 0; row < plan.branches; ++row) {
      V k[Law::kCoefficients];
      Law::prepare(parameters(row), &coupled, k);
      Coefficient* const to = coefficients + Law::kCoefficients * int64_t(row);
#pragma GCC unroll 32
      for (int i = 0; i < Law::kCoefficients; ++i) {
        if constexpr (sizeof(Coefficient) == sizeof(V)) to[i] = k[i];
        else to[i] = k[i][0];
      }
    }
  }

  // Puts some lanes at their starting point. A NaN in the given start means the grid's own.
  TDOPF_PASS void start(Mask lanes) {
    const auto given = [](V value, V otherwise) { return choose(value == value, value, otherwise); };
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V va = input[In::kVa][bus], vm = input[In::kVm][bus];
      const V angle = choose(free[bus].angle, given(input[In::kStartVa][bus], va), va) * kDegree;
      const V size = choose(free[bus].vm, given(input[In::kStartVm][bus], vm), fixed_vm(input, bus));
      Voltage& v = voltage[bus];
      place(v, choose(lanes, angle, v.angle), choose(lanes, size, v.vm));
    }
    for (int row = 0; row < plan.branches; ++row) {
      const V ambient = splat(branch(row)[Law::kAmbient]);
      const V warm = larger(ambient - kUndershoot, given(input[In::kStartTemperature][row], ambient));
      temperature[row] = choose(lanes, warm, temperature[row]);
    }
  }

  TDOPF_INLINE V fixed_vm(const Column* columns, int bus) const {
    const int setter = plan.voltage_setter[bus];
    return setter < 0 ? columns[In::kVm][bus] : columns[In::kGenV][setter];
  }

  // Load less generation, from the inputs or from their tangents.
  TDOPF_PASS void net_demand(const Column* columns, Pair* __restrict demand) const {
    for (int bus = 0; bus < plan.buses; ++bus)
      demand[bus] = {columns[In::kLoadP][bus] * per_mva, columns[In::kLoadQ][bus] * per_mva};
    for (int gen = 0; gen < plan.gens; ++gen) {
      if (!plan.gen_online[gen]) continue;
      demand[plan.gen_bus[gen]].p -= columns[In::kGenP][gen] * per_mva;
      demand[plan.gen_bus[gen]].q -= columns[In::kGenQ][gen] * per_mva;
    }
  }

  TDOPF_INLINE static void place(Voltage& v, V angle, V vm) {
    V cos_sin[2];
    phasor(&angle, cos_sin);
    v = {cos_sin[0], cos_sin[1], vm, angle};
  }

  TDOPF_INLINE Across parameters(int row) const { return {input + In::kCount, row}; }

  TDOPF_INLINE const Coefficient* branch(int row) const {
    return coefficients + Law::kCoefficients * int64_t(row);
  }

  struct BranchState {
    TDOPF_INLINE V operator[](int i) const { return x[i]; }
    V x[5];
  };

  TDOPF_INLINE BranchState state(int row) const {
    const Voltage &from = voltage[plan.from_bus[row]], &to = voltage[plan.to_bus[row]];
    return {{fused(from.cos, to.cos, from.sin * to.sin), fused(from.sin, to.cos, -(from.cos * to.sin)),
             from.vm, to.vm, temperature[row]}};
  }

  // Builds and factors the Jacobian at the current state. In the `cautious` lanes, a branch with
  // a large residual in `heat` keeps its temperature.
  TDOPF_PASS void factorise(V* __restrict factors, Mask cautious, const V* heat) const {
    for (int64_t bus = 0; bus < plan.buses; ++bus) {
      const V twice = voltage[bus].vm + voltage[bus].vm;
      V* const block = factors + 4 * bus;
      block[0] = block[2] = V{}, block[1] = shunt[bus].p * twice, block[3] = shunt[bus].q * twice;
    }
    memset(factors + 4 * int64_t(plan.buses), 0, 8 * sizeof(V) * plan.entries);
    for (int row = 0; row < plan.branches; ++row) {
      const V held = only(cautious, magnitude(heat[row]) - kFarHeat);
      V slopes[20], j[12];
      Law::differentiate(state(row), branch(row), slopes);
      Law::eliminate(slopes, &held, j, factors + block_numbers + kThermal * int64_t(row));
      add_block(factors + 4 * int64_t(plan.from_bus[row]), j, 0);
      add_block(factors + 4 * int64_t(plan.from_to_slot[row]), j, 1);
      add_block(factors + 4 * int64_t(plan.to_from_slot[row]), j + 6, 0);
      add_block(factors + 4 * int64_t(plan.to_bus[row]), j + 6, 1);
    }
    factor(plan, free, factors);
  }

  // The slopes of one end's P, then of its Q, against the from (0) or the to (1) bus.
  TDOPF_INLINE static void add_block(V* block, const V* p, int end) {
    const V* const q = p + 3;
    block[0] += end ? -p[0] : p[0], block[1] += p[1 + end];
    block[2] += end ? -q[0] : q[0], block[3] += q[1 + end];
  }

  template <class T>
  TDOPF_INLINE const T* thermal(const T* factors, int row) const {
    return factors + block_numbers + kThermal * int64_t(row);
  }

  // Adds a branch's four flows to its buses.
  TDOPF_INLINE void add_at_ends(Pair* sums, int row, const V* flows) const {
    Pair& from = sums[plan.from_bus[row]];
    from.p += flows[0], from.q += flows[1];
    Pair& to = sums[plan.to_bus[row]];
    to.p += flows[2], to.q += flows[3];
  }

  // Takes from a right-hand side what a branch's heat residual adds to its flows.
  template <class T>
  TDOPF_INLINE void eliminate_heat(const T* factors, int row, V heat, Pair* rhs) const {
    const T* const slope = thermal(factors, row) + kFlowPerHeat;
    Pair& from = rhs[plan.from_bus[row]];
    from = {fused(-splat(slope[0]), heat, from.p), fused(-splat(slope[1]), heat, from.q)};
    Pair& to = rhs[plan.to_bus[row]];
    to = {fused(-splat(slope[2]), heat, to.p), fused(-splat(slope[3]), heat, to.q)};
  }

  // The change in a branch's temperature that goes with a step in the voltages.
  template <class T>
  TDOPF_INLINE V warming(const T* factors, int row, V heat, const Pair* step) const {
    const T* const t = thermal(factors, row);
    const Pair &from = step[plan.from_bus[row]], &to = step[plan.to_bus[row]];
    const V own = fused(splat(t[kTemperatureSlopes]), from.p - to.p,
                        splat(t[kTemperaturePerHeat]) * heat);
    return own + fused(splat(t[kTemperatureSlopes + 1]), from.q,
                       splat(t[kTemperatureSlopes + 2]) * to.q);
  }

  // Stores the four flows, the loss and the generators' balances, or their tangents.
  void write_powers(const Position& at, Mask valid, const V* flows, V loss,
                    const Pair* mismatch) const {
    const auto in_mva = [&](int output, auto source) {
      write(job.result[output], at, valid, splat(kNaN),
            [&](int row) { return source(row) * job.base_mva; });
    };
    for (int i = 0; i < 4; ++i)
      in_mva(Out::kPFrom + i, [&](int64_t row) { return flows[4 * row + i]; });
    in_mva(Out::kLoss, [&](int) { return loss; });
    in_mva(Out::kBalanceP, [&](int gen) { return mismatch[plan.gen_bus[gen]].p; });
    in_mva(Out::kBalanceQ, [&](int gen) { return mismatch[plan.gen_bus[gen]].q; });
  }

  const Job& job;
  const Plan plan;
  const double per_mva;
  const int64_t block_numbers, factor_numbers;
  Column input[kInputs];
  // Whether every lane of the job has the same first Jacobian.
  bool same_start = true;
  bool loaded = false;
  Coefficient* const coefficients;
  Freedom* const free;
  Pair* const shunt;
  Voltage* const voltage;
  V* const temperature;
};

}  // namespace
