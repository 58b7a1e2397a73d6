// The network of the scenarios in one tile: its inputs and its state.
#pragma once

#include "supply.h"
#include "twins.h"
// The generated code uses what that declares.
#include "generated/physics.h"

namespace {

struct Voltage {
  V cos, sin, vm, angle;
};

template <class Law>
struct Tile {
  static constexpr int kInputs = In::kCount + Law::kParameters;

  Tile(const Job& job, Arena& arena)
      : job(job),
        plan(job.plan),
        per_mva(1 / job.base_mva),
        twin_count((plan.branches + int64_t(1)) / 2),
        shared_coefficients(arena.array<double>(Law::kCoefficients * int64_t(plan.branches))),
        own_coefficients(arena.array<V>(Law::kCoefficients * int64_t(plan.branches))),
        twin_coefficients(arena.array<F>(Law::kCoefficients * twin_count)),
        varies(arena.array<uint8_t>(twin_count)),
        stale(arena.array<uint8_t>(plan.branches)),
        supply(job, input, In::kCount + Law::kInService, arena),
        free(supply.free),
        shunt(arena.array<Pair>(plan.buses)),
        shunt_bus(arena.array<int32_t>(plan.buses)),
        voltage(arena.array<Voltage>(plan.buses)),
        temperature(arena.array<V>(plan.branches)) {
    for (int i = 0; i < kInputs; ++i) {
      input[i].attach(job.input[i], arena);
      if (i < In::kShuntG || !job.input[i].batched) continue;
      same_jacobian = false;
      if (i >= In::kCount) same_branches = false;
    }
  }

  void read(const Position& at) {
    const bool first = !loaded;
    loaded = true;
    memset(stale, first, plan.branches);
    for (int i = 0; i < kInputs; ++i) {
      if (first || i < In::kCount) input[i].read(job, at);
      else if (job.input[i].batched) input[i].read_changes(job, at, stale, plan.branches);
    }
    if (first || !same_branches) prepare_stale(1.0);
    if (!first && !job.input[In::kShuntG].batched && !job.input[In::kShuntB].batched) return;
    shunts = 0;
    for (int bus = 0; bus < plan.buses; ++bus) {
      shunt[bus] = {input[In::kShuntG][bus] * per_mva, -input[In::kShuntB][bus] * per_mva};
      if (any((shunt[bus].p != 0) | (shunt[bus].q != 0))) shunt_bus[shunts++] = bus;
    }
  }

  // With `coupled` 0, heat and power are independent. It must be 1 again before the next read.
  void prepare_branches(double coupled) {
    memset(stale, 1, plan.branches);
    prepare_stale(coupled);
  }

  // Outages and taps change few branches from one tile to the next.
  TDOPF_PASS void prepare_stale(double coupled) {
    for (int64_t twin = 0; twin < twin_count; ++twin) {
      const int rows[2] = {int(2 * twin), younger(2 * twin)};
      if (!(stale[rows[0]] | stale[rows[1]])) continue;
      V k[2][Law::kCoefficients];
      for (int which = 0; which < 2; ++which)
        Law::prepare(parameters(rows[which]), &coupled, k[which]);
      Mask differs{};
      for (int i = 0; i < Law::kCoefficients; ++i) {
        twin_coefficients[Law::kCoefficients * twin + i] = twins(k[0][i], k[1][i]);
        for (int which = 0; which < 2; ++which)
          differs |= (Mask)k[which][i] ^ (Mask)splat(k[which][i][0]);
      }
      varies[twin] = any(differs != 0);
      for (int which = 0; which < 2; ++which) {
        const int64_t first = Law::kCoefficients * int64_t(rows[which]);
        if (varies[twin]) memcpy(own_coefficients + first, k[which], sizeof(k[which]));
        else for (int i = 0; i < Law::kCoefficients; ++i) shared_coefficients[first + i] = k[which][i][0];
      }
    }
  }

  // The last of an odd number of branches is its own twin.
  TDOPF_INLINE int younger(int elder) const { return elder + (elder + 1 < plan.branches); }

  // Puts some lanes at their starting point. A NaN in the given start means the grid's own.
  TDOPF_PASS void start(Mask lanes) {
    const auto given = [](V value, V otherwise) {
      return choose(value == value, value, otherwise);
    };
    // Only a bus that is left out may have 0 volts. Elsewhere that is as invalid as fewer.
    const auto checked = [](V vm) { return choose(vm > 0, vm, splat(-1.0)); };
    for (int bus = 0; bus < plan.buses; ++bus) {
      const V va = input[In::kVa][bus], vm = input[In::kVm][bus];
      const V angle = choose(free[bus].angle, given(input[In::kStartVa][bus], va), va) * kDegree;
      const V size = checked(choose(free[bus].vm, given(input[In::kStartVm][bus], vm), vm));
      Voltage& v = voltage[bus];
      place(v, choose(lanes, angle, v.angle), choose(lanes, only(supply.live[bus], size), v.vm));
    }
    for (int gen = 0; gen < plan.gens; ++gen) {
      V& vm = voltage[plan.gen_bus[gen]].vm;
      vm = choose(lanes & supply.unit[gen].holds_voltage, checked(input[In::kGenV][gen]), vm);
    }
    for (int row = 0; row < plan.branches; ++row) {
      const V ambient = this->ambient(row);
      const V warm =
          larger(ambient - kUndershoot, given(input[In::kStartTemperature][row], ambient));
      temperature[row] = choose(lanes, warm, temperature[row]);
    }
  }

  const Supply::Unit& role(int gen) const { return supply.unit[gen]; }
  V vm(int gen) const { return voltage[plan.gen_bus[gen]].vm; }

  void hold_voltage(int gen, Mask lanes, Mask holds) {
    supply.hold_voltage(gen, lanes, holds);
    voltage[plan.gen_bus[gen]].vm = choose(holds, input[In::kGenV][gen], vm(gen));
  }

  static bool has_static(const Column* columns) {
    return !columns[In::kStaticP].always_zero() || !columns[In::kStaticQ].always_zero();
  }

  // Load less generation, from the inputs or from their tangents.
  TDOPF_PASS void net_demand(const Column* columns, bool with_static,
                             Pair* __restrict demand) const {
    for (int bus = 0; bus < plan.buses; ++bus)
      demand[bus] = {columns[In::kLoadP][bus] * per_mva, columns[In::kLoadQ][bus] * per_mva};
    for (int bus = 0; with_static && bus < plan.buses; ++bus) {
      demand[bus].p -= columns[In::kStaticP][bus] * per_mva;
      demand[bus].q -= columns[In::kStaticQ][bus] * per_mva;
    }
    for (int gen = 0; gen < plan.gens; ++gen) {
      const Mask running = supply.unit[gen].running;
      demand[plan.gen_bus[gen]].p -= only(running, columns[In::kGenP][gen] * per_mva);
      demand[plan.gen_bus[gen]].q -= only(running, columns[In::kGenQ][gen] * per_mva);
    }
  }

  TDOPF_INLINE static void place(Voltage& v, V angle, V vm) {
    V cos_sin[2];
    phasor(&angle, cos_sin);
    v = {cos_sin[0], cos_sin[1], vm, angle};
  }

  TDOPF_INLINE Across parameters(int row) const { return {input + In::kCount, row}; }

  // Calls `use` with a branch's coefficients. Those that all lanes share are a quarter of the size.
  template <class Use>
  TDOPF_INLINE void with_branch(int row, Use use) const {
    const int64_t first = Law::kCoefficients * int64_t(row);
    if (varies[row / 2]) use(own_coefficients + first);
    else use(shared_coefficients + first);
  }

  TDOPF_INLINE V ambient(int row) const {
    V found;
    with_branch(row, [&](const auto* k) TDOPF_LAMBDA { found = splat(k[Law::kAmbient]); });
    return found;
  }

  TDOPF_INLINE void find_flows(int row, V* flows) const {
    with_branch(row, [&](const auto* k) TDOPF_LAMBDA { Law::flows(state(row), k, flows); });
  }

  struct BranchState {
    TDOPF_INLINE V operator[](int i) const { return x[i]; }
    V x[5];
  };

  TDOPF_INLINE static BranchState state(const Voltage& from, const Voltage& to, V degrees) {
    return {{fused(from.cos, to.cos, from.sin * to.sin),
             fused(from.sin, to.cos, -(from.cos * to.sin)), from.vm, to.vm, degrees}};
  }

  TDOPF_INLINE BranchState state(int row) const {
    return state(voltage[plan.from_bus[row]], voltage[plan.to_bus[row]], temperature[row]);
  }

  // Of a bus's shunt power, in its voltage.
  TDOPF_INLINE Pair shunt_slope(int bus) const {
    const V twice = voltage[bus].vm + voltage[bus].vm;
    return {shunt[bus].p * twice, shunt[bus].q * twice};
  }

  // Adds a branch's four flows to its buses.
  TDOPF_INLINE void add_at_ends(Pair* sums, int row, const V* flows) const {
    Pair& from = sums[plan.from_bus[row]];
    from.p += flows[0], from.q += flows[1];
    Pair& to = sums[plan.to_bus[row]];
    to.p += flows[2], to.q += flows[3];
  }

  // Stores the four flows, the loss and what the generators make, or their tangents.
  // `shared(gen)` is a unit's part of a distributed slack.
  template <class Shared>
  void write_powers(const Position& at, Mask valid, const V* flows, V loss, const Pair* mismatch,
                    const Column& scheduled, Shared shared) const {
    const auto in_mva = [&](int output, auto source) {
      write(job.result[output], at, valid, splat(kNaN),
            [&](int row) { return source(row) * job.base_mva; });
    };
    for (int i = 0; i < 4; ++i)
      in_mva(Out::kPFrom + i, [&](int64_t row) { return flows[4 * row + i]; });
    in_mva(Out::kLoss, [&](int) { return loss; });
    write(job.result[Out::kGenP], at, valid, splat(kNaN), [&](int gen) {
      V more = only(supply.unit[gen].is_slack, mismatch[plan.gen_bus[gen]].p);
      if (supply.distributes()) more += shared(gen);
      return only(supply.unit[gen].running, scheduled[gen] + more * job.base_mva);
    });
    in_mva(Out::kBalanceQ, [&](int gen) { return mismatch[plan.gen_bus[gen]].q; });
  }

  const Job& job;
  const Plan plan;
  const double per_mva;
  const int64_t twin_count;
  Column input[kInputs];
  bool same_branches = true, same_jacobian = true;  // in every lane of the job
  bool loaded = false;
  double* const shared_coefficients;
  V* const own_coefficients;
  F* const twin_coefficients;
  uint8_t* const varies;  // by twin
  uint8_t* const stale;
  Supply supply;
  const Freedom* const free;
  Pair* const shunt;
  int32_t* const shunt_bus;  // the first `shunts` are the buses that have one in some lane
  int shunts = 0;
  Voltage* const voltage;
  V* const temperature;
};

}  // namespace
