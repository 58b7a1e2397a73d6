// From a solved tile to the job's results.
#pragma once

#include "iteration.h"

namespace {

template <class Law>
class Results {
 public:
  Results(const Job& job, Iteration<Law>& tile, Arena& arena)
      : job_(job), plan_(job.plan), tile_(tile), flows_(arena.array<V>(4 * int64_t(plan_.branches))) {
    for (int output = Out::kPFrom; output <= Out::kLoss; ++output) wants_flows_ |= wants(output);
  }

  // This spoils the tile's voltages. The lanes that are not `solved` get NaN, until Newton's turn.
  void write_all(const Anchor& anchor, const Position& at, Mask solved) {
    const auto put = [&](int output, auto source) { write(job_.result[output], at, solved, splat(kNaN), source); };
    const Pair* const polar = tile_.current;
    if (wants(Out::kVm) || wants(Out::kVa) || wants_flows_) to_polar(anchor);
    const V loss = wants_flows_ ? find_flows(anchor) : V{};
    for (int bus = 0; anchor.has_dead && bus < plan_.buses; ++bus)
      if (anchor.is_dead[bus]) tile_.current[bus] = {splat(kNaN), splat(kNaN)};
    tile_.buses.each_cut_off([&](int bus, unsigned lane) {
      Pair& own = tile_.current[bus];
      own = {choose(lanes_of(lane), splat(kNaN), own.p), choose(lanes_of(lane), splat(kNaN), own.q)};
    });
    put(Out::kVa, [polar](int bus) TDOPF_LAMBDA { return polar[bus].p; });
    put(Out::kVm, [polar](int bus) TDOPF_LAMBDA { return polar[bus].q; });
    put(Out::kTemperature, [&](int branch) TDOPF_LAMBDA { return temperature(anchor, branch); });
    for (int i = 0; i < 4; ++i)
      put(Out::kPFrom + i, [flows = flows_ + i * int64_t(plan_.branches)](int branch) TDOPF_LAMBDA { return flows[branch]; });
    put(Out::kLoss, [&](int) { return loss * job_.base_mva; });
    put(Out::kGenP, [&](int gen) {
      const Buses::Unit& unit = tile_.buses.role(gen);
      const V shared = job_.governed ? tile_.governors[gen].more : unit.share * tile_.imbalance;
      const V more = only(unit.is_slack, tile_.balance[gen].p) + shared;
      return only(unit.running, tile_.buses.input[In::kGenP][gen] + more * job_.base_mva);
    });
    put(Out::kBalanceQ, [&](int gen) { return tile_.balance[gen].q * job_.base_mva; });
    put(Out::kSide, [&](int gen) { return tile_.limits.side(gen); });
    put(Out::kStop, [&](int gen) { return job_.governed ? tile_.governors[gen].stop : V{}; });
    write_count(job_.result[Out::kStatus], at, splat(Status::kConverged));
    write_count(job_.result[Out::kIterations], at, tile_.iterations);
  }

 private:
  bool wants(int output) const { return job_.result[output].type != Type::kAbsent; }

  TDOPF_INLINE V temperature(const Anchor& anchor, int branch) const {
    return job_.heated ? tile_.branches.temperature[branch] : splat(anchor.temperature[branch]);
  }

  // Each bus's degrees and magnitude. For the flows, its voltage is left as a unit phasor.
  TDOPF_PASS void to_polar(const Anchor& anchor) {
    Pair *__restrict const voltage = tile_.buses.voltage, *__restrict const polar = tile_.current;
    const bool wants_angles = wants(Out::kVa), wants_flows = wants_flows_;
    in_runs<2>(0, plan_.buses, [&](int64_t first, auto run) TDOPF_LAMBDA {
      constexpr int kCount = decltype(run)::kValue;
      Several<kCount> parts[2], angle;
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i) parts[0].of[i] = voltage[first + i].p, parts[1].of[i] = voltage[first + i].q;
      const auto vm = square_root(fused(parts[0], parts[0], parts[1] * parts[1]));
      wants_angles ? angle_of(parts, &angle) : void(angle = V{});
#pragma GCC unroll 4
      for (int i = 0; i < kCount; ++i) {
        polar[first + i] = {angle.of[i] * (1 / kDegree), vm.of[i]};
        if (!wants_flows) continue;
        const V scale = only(vm.of[i] > 0, reciprocal(vm.of[i]));
        voltage[first + i] = {parts[0].of[i] * scale, parts[1].of[i] * scale};
      }
    });
    // What is held is given back to the last digit.
    for (int gen = 0; gen < plan_.gens; ++gen) {
      V& vm = polar[plan_.gen_bus[gen]].q;
      vm = choose(tile_.buses.role(gen).holds_voltage, tile_.buses.input[In::kGenV][gen], vm);
    }
    for (int bus = 0; bus < plan_.buses; ++bus) {
      if (plan_.bus_type[bus] >= BusType::kReference) polar[bus].p = splat(anchor.polar[bus].va);
      if (plan_.bus_type[bus] == BusType::kIsolated) polar[bus].q = splat(anchor.polar[bus].vm);
    }
  }

  // Returns the loss.
  TDOPF_PASS V find_flows(const Anchor& anchor) {
    const Pair *const unit = tile_.buses.voltage, *const polar = tile_.current;
    V loss{};
    for (int64_t branch = 0, count = plan_.branches; branch < count; ++branch) {
      const Anchor::Ends ends = anchor.ends[branch];
      const Pair across = product(unit[ends.from], {unit[ends.to].p, -unit[ends.to].q});
      const V state[] = {across.p, across.q, polar[ends.from].q, polar[ends.to].q, temperature(anchor, branch)};
      V flows[Flows::kCount];
      tile_.branches.with_branch(branch, [&](const auto& k) TDOPF_LAMBDA { Law::flows(state, k, flows); });
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) flows_[i * count + branch] = flows[i] * job_.base_mva;
      loss += flows[Flows::kLoss];
    }
    return loss;
  }

  const Job& job_;
  const Plan plan_;
  Iteration<Law>& tile_;
  V* const flows_;
  bool wants_flows_ = false;
};

}  // namespace
