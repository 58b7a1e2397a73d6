// From a solved scenario to an anchor.
#pragma once

#include "anchor.h"

namespace {

using Exact = Square<double>;

TDOPF_INLINE Exact product(const Exact& a, const Exact& b) {
  return {{a.left[0] * b.left[0] + a.right[0] * b.left[1], a.left[1] * b.left[0] + a.right[1] * b.left[1]},
          {a.left[0] * b.right[0] + a.right[0] * b.right[1], a.left[1] * b.right[0] + a.right[1] * b.right[1]}};
}

TDOPF_INLINE void add(Exact& total, const Exact& term, double sign) {
  for (int i = 0; i < 2; ++i) total.left[i] += sign * term.left[i], total.right[i] += sign * term.right[i];
}

TDOPF_INLINE Square<float> rounded(const Exact& x) {
  return {{float(x.left[0]), float(x.left[1])}, {float(x.right[0]), float(x.right[1])}};
}

TDOPF_INLINE Exact first_lane(const Block<Pair>& x) {
  return {{x.left.p[0], x.left.q[0]}, {x.right.p[0], x.right.q[0]}};
}

template <class Law>
class AnchorMaker {
 public:
  AnchorMaker(const Job& job, const State& state, Anchor& anchor)
      : job_(job), plan_(job.plan), state_(state), anchor_(anchor) {}

  // Returns whether the anchor can be used.
  bool make() {
    if (!allot()) return false;
    read_buses();
    if (anchor_.has_dead && plan_.references != 1) return false;
    read_branches();
    sort_gens();
    label_cycles();
    factorise();
    find_loss_factors();
    return true;
  }

 private:
  bool allot() {
    Anchor& a = anchor_;
    const int64_t buses = plan_.buses, branches = plan_.branches, slots = buses + 2 * int64_t(plan_.entries);
    a.allot(a.bus, buses), a.allot(a.state, buses), a.allot(a.polar, buses), a.allot(a.is_dead, buses);
    a.allot(a.ends, branches), a.allot(a.branch_row, branches), a.allot(a.unusual, branches);
    a.allot(a.parameters, branches * Law::kParameters), a.allot(a.coefficients, branches * Law::kCoefficients);
    a.allot(a.temperature, branches), a.allot(a.current, branches), a.allot(a.cycle_label, branches);
    a.allot(a.group_start, buses / kGroup + 2), a.allot(a.gen_start, buses / kGroup + 2);
    a.allot(a.gens_by_bus, plan_.gens), a.allot(a.loss_factor, buses);
    a.allot(a.behind, branches), a.allot(a.tree_order, buses), a.allot(a.tree_place, buses);
    a.allot(a.reduced, slots), a.allot(a.factors, slots);
    matrix_ = scratch_.array<Exact>(slots), weight_ = scratch_.array<double[2]>(buses);
    label_ = scratch_.array<uint64_t>(buses), above_ = scratch_.array<int32_t>(buses);
    degree_ = scratch_.array<int32_t>(buses), last_branch_ = scratch_.array<int32_t>(buses);
    peeled_ = scratch_.array<int32_t>(buses), size_ = scratch_.array<int32_t>(buses);
    if (a.arena.exhausted() || scratch_.exhausted()) return false;
    memset(matrix_, 0, slots * sizeof(Exact));
    return true;
  }

  double given(int input, int row) const { return value_of(job_.input[input], row); }

  void read_buses() {
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const int row = plan_.bus_row[bus];
      const bool is_dead = state_.vm[row] != state_.vm[row];
      const bool has_angle = plan_.bus_type[bus] >= BusType::kReference;
      const double vm = is_dead ? 0 : state_.vm[row];
      const double radians = kDegree * (is_dead ? 0 : has_angle ? given(In::kVa, row) : state_.va[row]);
      V cos_sin[2], wrapped;
      phasor(&radians, cos_sin), wrap(&radians, &wrapped);
      anchor_.polar[bus] = {cos_sin[0][0], cos_sin[1][0], vm, wrapped[0] * (1 / kDegree)};
      anchor_.is_dead[bus] = is_dead, anchor_.has_dead |= is_dead;

      const double g = given(In::kShuntG, row) * (1 / job_.base_mva), b = given(In::kShuntB, row) * (1 / job_.base_mva);
      anchor_.bus[bus] = {g, b, is_dead ? 0 : 1 / (vm * vm)};
      anchor_.bus[bus].unknown[0] = is_dead || has_angle ? 0 : INT32_MAX;
      anchor_.bus[bus].unknown[1] = is_dead || plan_.bus_type[bus] == BusType::kIsolated ? 0 : INT32_MAX;
      anchor_.state[bus] = {vm * cos_sin[0][0], vm * cos_sin[1][0], g * vm * vm, -b * vm * vm};
      matrix_[bus] = {{}, {2 * g * vm * vm, -2 * b * vm * vm}};
    }
    for (int gen = 0; gen < plan_.gens; ++gen)
      if (given(In::kHoldsVoltage, gen) != 0) anchor_.bus[plan_.gen_bus[gen]].unknown[1] = 0;
  }

  void read_branches() {
    for (int row = 0; row < plan_.branches; ++row) anchor_.branch_row[plan_.branch_place[row]] = row;
    for (int branch = 0; branch < plan_.branches; ++branch) {
      const int row = anchor_.branch_row[branch], from = plan_.from_bus[branch], to = plan_.to_bus[branch];
      double* const p = anchor_.parameters + Law::kParameters * int64_t(branch);
      double* const k = anchor_.coefficients + Law::kCoefficients * int64_t(branch);
      for (int i = 0; i < Law::kParameters; ++i) p[i] = given(In::kCount + i, row);
      V prepared[Law::kCoefficients];
      const double coupled = 1;
      Law::prepare(p, &coupled, prepared);
      for (int i = 0; i < Law::kCoefficients; ++i) k[i] = prepared[i][0];
      anchor_.ends[branch] = {from, to}, anchor_.temperature[branch] = state_.temperature[row];
      ++anchor_.group_start[(from < to ? from : to) / kGroup + 1];
      if (is_unusual<Law>(k)) anchor_.unusual[anchor_.unusual_count++] = branch;
      add_branch(branch, k);
    }
    accumulate(anchor_.group_start);
  }

  void accumulate(int32_t* by_group) const {
    for (int group = 0; group <= plan_.buses / kGroup; ++group) by_group[group + 1] += by_group[group];
  }

  void add_branch(int branch, const double* k) {
    const int from = plan_.from_bus[branch], to = plan_.to_bus[branch];
    const double ratio = k[Law::kTurns] * k[Law::kTurns];
    anchor_.bus[from].g += k[Law::kHalfG] * ratio + k[Law::kGFrom];
    anchor_.bus[from].b += k[Law::kHalfB] * ratio + k[Law::kBFrom];
    anchor_.bus[to].g += k[Law::kHalfG], anchor_.bus[to].b += k[Law::kHalfB];

    const Anchor::Polar &a = anchor_.polar[from], &b = anchor_.polar[to];
    const double state[] = {a.cos * b.cos + a.sin * b.sin, a.sin * b.cos - a.cos * b.sin, a.vm, b.vm,
                            anchor_.temperature[branch]};
    V flows[Flows::kCount];
    Law::flows(state, k, flows);
    anchor_.state[from].p += flows[0][0], anchor_.state[from].q += flows[1][0];
    anchor_.state[to].p += flows[2][0], anchor_.state[to].q += flows[3][0];
    anchor_.current[branch] = flows[0][0] * flows[0][0] + flows[1][0] * flows[1][0];
    anchor_.mean_current += anchor_.current[branch] / plan_.branches;

    Block<Pair> blocks[4];
    branch_blocks<Law>(anchor_, branch, k, blocks);
    const Slots slots = slots_of(plan_, branch);
    for (int i = 0; i < 4; ++i) add(matrix_[slots.of[i]], first_lane(blocks[i]), 1);
  }

  void sort_gens() {
    int32_t* const start = anchor_.gen_start;
    for (int gen = 0; gen < plan_.gens; ++gen) ++start[plan_.gen_bus[gen] / kGroup + 1];
    accumulate(start);
    for (int group = 0; group * kGroup < plan_.buses; ++group) degree_[group] = start[group];
    for (int gen = 0; gen < plan_.gens; ++gen) anchor_.gens_by_bus[degree_[plan_.gen_bus[gen] / kGroup]++] = gen;
  }

  // A branch that closes a cycle gets a random label. The others make a forest, and each gets the
  // sum of the labels of the cycles through it, from the leaves inward.
  void label_cycles() {
    for (int bus = 0; bus < plan_.buses; ++bus) above_[bus] = bus, size_[bus] = 1, label_[bus] = degree_[bus] = last_branch_[bus] = 0;
    const auto root = [&](int bus) {
      while (above_[bus] != bus) bus = above_[bus] = above_[above_[bus]];
      return bus;
    };
    uint64_t random = 0x2545f4914f6cdd1d;
    for (int branch = 0; branch < plan_.branches; ++branch) {
      if (anchor_.coefficients[Law::kCoefficients * int64_t(branch) + Law::kClosed] == 0) continue;
      const int from = plan_.from_bus[branch], to = plan_.to_bus[branch], a = root(from), b = root(to);
      if (a != b) {
        above_[a] = b, ++degree_[from], ++degree_[to], last_branch_[from] ^= branch, last_branch_[to] ^= branch;
        continue;
      }
      random = random * 6364136223846793005 + 1442695040888963407;
      const uint64_t label = anchor_.cycle_label[branch] = random ^ random >> 31;
      label_[from] ^= label, label_[to] ^= label;
    }
    int peeled = 0;
    for (int first = 0; first < plan_.buses; ++first) {
      for (int leaf = first; degree_[leaf] == 1 && !(plan_.references && leaf == plan_.reference_bus[0]);) {
        const int branch = last_branch_[leaf], next = above_[leaf] = plan_.from_bus[branch] + plan_.to_bus[branch] - leaf;
        label_[next] ^= anchor_.cycle_label[branch] = label_[leaf], size_[next] += size_[leaf];
        degree_[peeled_[peeled++] = leaf] = -1, --degree_[next], last_branch_[next] ^= branch, leaf = next;
      }
    }
    order_trees(peeled);
  }

  // So that each bus is followed by those behind it. A bus with no degree left is a root.
  void order_trees(int peeled) {
    int32_t* const next_free = degree_;
    const auto settle = [&](int bus, int place) {
      anchor_.tree_order[anchor_.tree_place[bus] = place] = bus, next_free[bus] = place + 1;
    };
    for (int bus = 0, place = 0; bus < plan_.buses; ++bus)
      if (degree_[bus] >= 0) settle(bus, place), place += size_[bus];
    while (peeled--) {
      const int bus = peeled_[peeled];
      settle(bus, next_free[above_[bus]]), next_free[above_[bus]] += size_[bus];
      anchor_.behind[last_branch_[bus]] = {anchor_.tree_place[bus], size_[bus]};
    }
  }

  void factorise() {
    Exact *const upper = matrix_ + plan_.buses, *const lower = upper + plan_.entries;
    for (int bus = 0; bus < plan_.buses; ++bus) weight_[bus][0] = weight_[bus][1] = 0;
    const int32_t* target = plan_.update_target;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const auto finish = [&](Exact& block, const Exact& divided) {
        anchor_.reduced[&block - matrix_] = rounded(block), anchor_.factors[&block - matrix_] = rounded(divided);
        block = divided;
      };
      const Exact pivot = inverse_of(bus);
      const int begin = plan_.entry_start[bus], end = plan_.entry_start[bus + 1];
      if (plan_.references == 1 && bus == plan_.reference_bus[0]) note_reference_row(bus);
      finish(matrix_[bus], pivot);
      for (int row = begin; row < end; ++row) {
        finish(lower[row], product(lower[row], pivot));
        for (int column = begin; column < end; ++column) add(matrix_[*target++], product(lower[row], upper[column]), -1);
      }
      for (int column = begin; column < end; ++column) finish(upper[column], product(pivot, upper[column]));
    }
  }

  // As `inverse`: zeros take a fixed unknown and its equation out of the whole system.
  Exact inverse_of(int bus) const {
    const Exact& m = matrix_[bus];
    const bool angle = anchor_.is_free(bus, 0), vm = anchor_.is_free(bus, 1);
    const double a = angle ? m.left[0] : 1, d = vm ? m.right[1] : 1;
    const double b = angle && vm ? m.right[0] : 0, c = angle && vm ? m.left[1] : 0, scale = 1 / (a * d - b * c);
    return {{angle ? d * scale : 0, -c * scale}, {-b * scale, vm ? a * scale : 0}};
  }

  // What is left of the reference's row of P, at its turn, is the right-hand side of the weights.
  void note_reference_row(int reference) {
    const Exact* const upper = matrix_ + plan_.buses;
    weight_[reference][1] = -matrix_[reference].right[0];
    for (int entry = plan_.entry_start[reference]; entry < plan_.entry_start[reference + 1]; ++entry) {
      double* const weight = weight_[plan_.entry_bus[entry]];
      weight[0] = -upper[entry].left[0], weight[1] = -upper[entry].right[0];
    }
  }

  // The transposed substitution, with a weight of 1 on the reference's P.
  void find_loss_factors() {
    if (plan_.references != 1) return;
    const Exact *const upper = matrix_ + plan_.buses, *const lower = upper + plan_.entries;
    const auto subtract = [](double* from, const Exact& block, const double* x) {
      from[0] -= block.left[0] * x[0] + block.left[1] * x[1], from[1] -= block.right[0] * x[0] + block.right[1] * x[1];
    };
    for (int bus = 0; bus < plan_.buses; ++bus)
      for (int entry = plan_.entry_start[bus]; entry < plan_.entry_start[bus + 1]; ++entry)
        subtract(weight_[plan_.entry_bus[entry]], upper[entry], weight_[bus]);
    for (int bus = plan_.buses - 1; bus >= 0; --bus) {
      const double negated[] = {-weight_[bus][0], -weight_[bus][1]};
      double own[2] = {};
      subtract(own, matrix_[bus], negated);
      for (int entry = plan_.entry_start[bus]; entry < plan_.entry_start[bus + 1]; ++entry)
        subtract(own, lower[entry], weight_[plan_.entry_bus[entry]]);
      if (bus == plan_.reference_bus[0]) own[0] = 1;
      for (int i = 0; i < 2; ++i) anchor_.loss_factor[bus][i] = weight_[bus][i] = own[i];
    }
  }

  const Job& job_;
  const Plan plan_;
  const State state_;
  Anchor& anchor_;
  Arena scratch_;
  Exact* matrix_;
  double (*weight_)[2];
  uint64_t* label_;
  int32_t *above_, *degree_, *last_branch_, *peeled_, *size_;
};

}  // namespace
