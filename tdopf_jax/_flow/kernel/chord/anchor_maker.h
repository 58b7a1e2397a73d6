// Makes an anchor (anchor.h) from one solved scenario. It copies the network and the state, finds
// which branches would split the network, and factors the Jacobian in double precision.
#pragma once

#include "anchor.h"

namespace {

using DoubleBlock = ScalarBlock<double>;

TDOPF_INLINE DoubleBlock product(const DoubleBlock& a, const DoubleBlock& b) {
  DoubleBlock c;
  c.left[0] = a.left[0] * b.left[0] + a.right[0] * b.left[1];
  c.left[1] = a.left[1] * b.left[0] + a.right[1] * b.left[1];
  c.right[0] = a.left[0] * b.right[0] + a.right[0] * b.right[1];
  c.right[1] = a.left[1] * b.right[0] + a.right[1] * b.right[1];
  return c;
}

TDOPF_INLINE void add(DoubleBlock& total, const DoubleBlock& term, double sign) {
  for (int i = 0; i < 2; ++i) {
    total.left[i] += sign * term.left[i];
    total.right[i] += sign * term.right[i];
  }
}

TDOPF_INLINE ScalarBlock<float> rounded(const DoubleBlock& x) {
  return {{float(x.left[0]), float(x.left[1])}, {float(x.right[0]), float(x.right[1])}};
}

// The generated equations work on vectors. Here every lane has the same numbers, so one is enough.
TDOPF_INLINE DoubleBlock first_lane(const Block<Pair>& x) {
  return {{x.left.p[0], x.left.q[0]}, {x.right.p[0], x.right.q[0]}};
}

template <class Law>
class AnchorMaker {
 public:
  AnchorMaker(const Job& job, const State& state, Anchor& anchor)
      : job_(job), plan_(job.plan), state_(state), anchor_(anchor) {}

  // Fills the anchor, and returns whether it can be used.
  bool make() {
    if (!allocate()) return false;
    read_buses();
    if (anchor_.has_dead && plan_.references != 1) return false;
    read_branches();
    sort_gens();
    label_cycles();
    if (!list_slopes()) return false;
    factorise();
    find_loss_factors();
    return true;
  }

 private:
  // Returns false if memory ran out.
  bool allocate() {
    const int64_t buses = plan_.buses;
    const int64_t branches = plan_.branches;
    const int64_t slots = buses + 2 * int64_t(plan_.entries);
    anchor_.allocate(anchor_.bus, buses);
    anchor_.allocate(anchor_.state, buses);
    anchor_.allocate(anchor_.polar, buses);
    anchor_.allocate(anchor_.is_dead, buses);
    anchor_.allocate(anchor_.is_clamped, buses);
    anchor_.allocate(anchor_.side, plan_.gens);
    anchor_.allocate(anchor_.ends, branches);
    anchor_.allocate(anchor_.branch_row, branches);
    anchor_.allocate(anchor_.unusual, branches);
    anchor_.allocate(anchor_.parameters, branches * Law::kParameters);
    anchor_.allocate(anchor_.coefficients, branches * Law::kCoefficients);
    anchor_.allocate(anchor_.temperature, branches);
    anchor_.allocate(anchor_.power_squared, branches);
    anchor_.allocate(anchor_.cycle_label, branches);
    anchor_.allocate(anchor_.group_start, buses / kGroup + 2);
    anchor_.allocate(anchor_.gen_start, buses / kGroup + 2);
    anchor_.allocate(anchor_.gens_by_group, plan_.gens);
    anchor_.allocate(anchor_.loss_factor, buses);
    anchor_.allocate(anchor_.behind, branches);
    anchor_.allocate(anchor_.tree_order, buses);
    anchor_.allocate(anchor_.tree_place, buses);
    anchor_.allocate(anchor_.slope_start, buses + 2);
    anchor_.allocate(anchor_.reduced, slots);
    anchor_.allocate(anchor_.factors, slots);
    matrix_ = scratch_.array<DoubleBlock>(slots);
    weight_ = scratch_.array<double[2]>(buses);
    label_ = scratch_.array<uint64_t>(buses);
    parent_ = scratch_.array<int32_t>(buses);
    degree_ = scratch_.array<int32_t>(buses);
    last_branch_ = scratch_.array<int32_t>(buses);
    peeled_ = scratch_.array<int32_t>(buses);
    size_ = scratch_.array<int32_t>(buses);
    if (anchor_.arena.exhausted() || scratch_.exhausted()) return false;
    memset(matrix_, 0, slots * sizeof(DoubleBlock));
    return true;
  }

  double given(int input, int row) const { return value_of(job_.input[input], row); }

  void read_buses() {
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const int row = plan_.bus_row[bus];
      const bool is_dead = state_.vm[row] != state_.vm[row];
      const bool holds_angle = plan_.bus_type[bus] >= BusType::kReference;
      const bool is_isolated = plan_.bus_type[bus] == BusType::kIsolated;
      double vm = 0;
      double degrees = 0;
      if (!is_dead) {
        vm = state_.vm[row];
        degrees = holds_angle ? given(In::kVa, row) : state_.va[row];
      }
      const double radians = kDegree * degrees;
      V cos_sin[2];
      V wrapped;
      phasor(&radians, cos_sin);
      wrap(&radians, &wrapped);
      const double cos = cos_sin[0][0];
      const double sin = cos_sin[1][0];
      anchor_.polar[bus] = {cos, sin, vm, wrapped[0] * (1 / kDegree)};
      anchor_.is_dead[bus] = is_dead;
      anchor_.has_dead |= is_dead;

      const double g = given(In::kShuntG, row) * (1 / job_.base_mva);
      const double b = given(In::kShuntB, row) * (1 / job_.base_mva);
      anchor_.bus[bus] = {g, b, is_dead ? 0 : 1 / (vm * vm)};
      anchor_.bus[bus].unknown[0] = is_dead || holds_angle ? 0 : INT32_MAX;
      anchor_.bus[bus].unknown[1] = is_dead || is_isolated ? 0 : INT32_MAX;
      anchor_.state[bus] = {vm * cos, vm * sin, g * vm * vm, -b * vm * vm};
      matrix_[bus] = {{}, {2 * g * vm * vm, -2 * b * vm * vm}};
    }
    for (int gen = 0; gen < plan_.gens; ++gen) {
      if (given(In::kHoldsVoltage, gen) == 0) continue;
      const int bus = plan_.gen_bus[gen];
      anchor_.bus[bus].unknown[1] = 0;
      anchor_.side[gen] = int8_t(state_.side[gen]);
      anchor_.is_clamped[bus] = state_.side[gen] != 0;
      anchor_.has_clamped |= state_.side[gen] != 0;
    }
  }

  void read_branches() {
    for (int row = 0; row < plan_.branches; ++row)
      anchor_.branch_row[plan_.branch_place[row]] = row;
    for (int branch = 0; branch < plan_.branches; ++branch) {
      const int row = anchor_.branch_row[branch];
      const int from = plan_.from_bus[branch];
      const int to = plan_.to_bus[branch];
      double* const p = anchor_.parameters + Law::kParameters * int64_t(branch);
      double* const k = anchor_.coefficients + Law::kCoefficients * int64_t(branch);
      for (int i = 0; i < Law::kParameters; ++i) p[i] = given(In::kCount + i, row);
      V prepared[Law::kCoefficients];
      const double coupled = 1;
      Law::prepare(p, &coupled, prepared);
      for (int i = 0; i < Law::kCoefficients; ++i) k[i] = prepared[i][0];
      anchor_.ends[branch] = {from, to};
      anchor_.temperature[branch] = state_.temperature[row];
      const int lower_bus = from < to ? from : to;
      ++anchor_.group_start[lower_bus / kGroup + 1];
      if (is_unusual<Law>(k)) anchor_.unusual[anchor_.unusual_count++] = branch;
      add_branch(branch, k);
    }
    accumulate(anchor_.group_start);
  }

  // Turns counts, each stored one place after its group, into the position at which each group
  // starts.
  void accumulate(int32_t* by_group) const {
    for (int group = 0; group <= plan_.buses / kGroup; ++group)
      by_group[group + 1] += by_group[group];
  }

  // Adds a branch's charging and flows to its buses, and its blocks to the Jacobian.
  void add_branch(int branch, const double* k) {
    const int from = plan_.from_bus[branch];
    const int to = plan_.to_bus[branch];
    const double ratio = k[Law::kTurns] * k[Law::kTurns];
    anchor_.bus[from].g += k[Law::kHalfG] * ratio + k[Law::kGFrom];
    anchor_.bus[from].b += k[Law::kHalfB] * ratio + k[Law::kBFrom];
    anchor_.bus[to].g += k[Law::kHalfG];
    anchor_.bus[to].b += k[Law::kHalfB];

    const AnchorBranchState state = branch_state(anchor_, branch);
    V flows[Flows::kCount];
    Law::flows(state.x, k, flows);
    const double p_from = flows[Flows::kPFrom][0];
    const double q_from = flows[Flows::kQFrom][0];
    anchor_.state[from].p += p_from;
    anchor_.state[from].q += q_from;
    anchor_.state[to].p += flows[Flows::kPTo][0];
    anchor_.state[to].q += flows[Flows::kQTo][0];
    anchor_.power_squared[branch] = p_from * p_from + q_from * q_from;
    anchor_.mean_power_squared += anchor_.power_squared[branch] / plan_.branches;

    Block<Pair> blocks[4];
    branch_blocks<Law>(anchor_, branch, k, blocks);
    const Slots slots = slots_of(plan_, branch);
    for (int i = 0; i < 4; ++i) add(matrix_[slots.of[i]], first_lane(blocks[i]), 1);
  }

  // Lists the units by the group of their bus, with a counting sort.
  void sort_gens() {
    int32_t* const start = anchor_.gen_start;
    for (int gen = 0; gen < plan_.gens; ++gen) ++start[plan_.gen_bus[gen] / kGroup + 1];
    accumulate(start);
    int32_t* const next_free = degree_;  // borrowed, since `label_cycles` has not yet filled it
    for (int group = 0; group * kGroup < plan_.buses; ++group) next_free[group] = start[group];
    for (int gen = 0; gen < plan_.gens; ++gen) {
      const int group = plan_.gen_bus[gen] / kGroup;
      anchor_.gens_by_group[next_free[group]++] = gen;
    }
  }

  // Finds each branch's `cycle_label`. A branch that closes a cycle gets a random one. The others
  // make a spanning forest, and each of them gets the XOR of the labels of the cycles through it.
  void label_cycles() {
    grow_forest();
    const int peeled = peel_leaves();
    order_trees(peeled);
  }

  // Sorts the closed branches into those of the forest and those that close a cycle, by union-find.
  void grow_forest() {
    for (int bus = 0; bus < plan_.buses; ++bus) {
      parent_[bus] = bus;
      size_[bus] = 1;
      label_[bus] = 0;
      degree_[bus] = 0;
      last_branch_[bus] = 0;
    }
    const auto root = [&](int bus) {
      while (parent_[bus] != bus) {
        parent_[bus] = parent_[parent_[bus]];
        bus = parent_[bus];
      }
      return bus;
    };
    uint64_t random = 0x2545f4914f6cdd1d;
    for (int branch = 0; branch < plan_.branches; ++branch) {
      if (anchor_.coefficients[Law::kCoefficients * int64_t(branch) + Law::kClosed] == 0) continue;
      const int from = plan_.from_bus[branch];
      const int to = plan_.to_bus[branch];
      const int from_root = root(from);
      const int to_root = root(to);
      if (from_root != to_root) {
        parent_[from_root] = to_root;
        ++degree_[from];
        ++degree_[to];
        last_branch_[from] ^= branch;
        last_branch_[to] ^= branch;
        continue;
      }
      random = random * 6364136223846793005 + 1442695040888963407;
      const uint64_t label = random ^ (random >> 31);
      anchor_.cycle_label[branch] = label;
      label_[from] ^= label;
      label_[to] ^= label;
    }
  }

  // Removes the forest's leaves one by one, and labels the branch that each hangs from. The first
  // reference bus is never removed, so it is the root of its tree. Returns the number removed.
  int peel_leaves() {
    const auto is_leaf = [&](int bus) {
      return degree_[bus] == 1 && !(plan_.references && bus == plan_.reference_bus[0]);
    };
    int peeled = 0;
    for (int first = 0; first < plan_.buses; ++first) {
      int leaf = first;
      while (is_leaf(leaf)) {
        const int branch = last_branch_[leaf];
        const int parent = plan_.from_bus[branch] + plan_.to_bus[branch] - leaf;
        parent_[leaf] = parent;
        anchor_.cycle_label[branch] = label_[leaf];
        label_[parent] ^= label_[leaf];
        size_[parent] += size_[leaf];
        peeled_[peeled++] = leaf;
        degree_[leaf] = -1;
        --degree_[parent];
        last_branch_[parent] ^= branch;
        leaf = parent;
      }
    }
    return peeled;
  }

  // Orders the buses so that each is followed by those behind it. The roots, which are the buses
  // that were not peeled, are placed first, and then the others in the reverse order of peeling.
  void order_trees(int peeled) {
    int32_t* const next_free = degree_;  // a bus's degree is not needed once it is placed
    const auto put = [&](int bus, int position) {
      anchor_.tree_place[bus] = position;
      anchor_.tree_order[position] = bus;
      next_free[bus] = position + 1;
    };
    int next_root = 0;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      if (degree_[bus] < 0) continue;
      put(bus, next_root);
      next_root += size_[bus];
    }
    while (peeled--) {
      const int bus = peeled_[peeled];
      put(bus, next_free[parent_[bus]]);
      next_free[parent_[bus]] += size_[bus];
      anchor_.behind[last_branch_[bus]] = {anchor_.tree_place[bus], size_[bus]};
    }
  }

  // Copies the anchor's `slopes` from `matrix_`, by a counting sort. Returns false if memory ran
  // out.
  bool list_slopes() {
    const auto each_slope = [&](auto use) {
      const auto visit = [&](int row, int column, int64_t slot) {
        const double* const slope = matrix_[slot].right;
        if (!anchor_.is_free(column, 1) && (slope[0] != 0 || slope[1] != 0))
          use(column, Anchor::Slope{row, {float(slope[0]), float(slope[1])}});
      };
      for (int bus = 0; bus < plan_.buses; ++bus) {
        visit(bus, bus, bus);
        for (int64_t entry = plan_.entry_start[bus]; entry < plan_.entry_start[bus + 1]; ++entry) {
          visit(bus, plan_.entry_bus[entry], plan_.buses + entry);
          visit(plan_.entry_bus[entry], bus, plan_.buses + entry + plan_.entries);
        }
      }
    };
    // Each count is stored two places on, and filling the list moves each start one place back.
    int32_t* const start = anchor_.slope_start;
    each_slope([&](int column, Anchor::Slope) { ++start[column + 2]; });
    for (int bus = 0; bus < plan_.buses; ++bus) start[bus + 2] += start[bus + 1];
    anchor_.allocate(anchor_.slopes, start[plan_.buses + 1]);
    if (anchor_.arena.exhausted()) return false;
    Anchor::Slope* const slopes = anchor_.slopes;
    each_slope([&](int column, Anchor::Slope slope) { slopes[start[column + 1]++] = slope; });
    return true;
  }

  // Factors `matrix_` in place, and gives the anchor its `reduced` blocks and its `factors`.
  void factorise() {
    DoubleBlock* const upper = matrix_ + plan_.buses;
    DoubleBlock* const lower = upper + plan_.entries;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      weight_[bus][0] = 0;
      weight_[bus][1] = 0;
    }
    const int32_t* target = plan_.update_target;
    for (int bus = 0; bus < plan_.buses; ++bus) {
      const auto finish = [&](DoubleBlock& block, const DoubleBlock& divided) {
        const int64_t slot = &block - matrix_;
        anchor_.reduced[slot] = rounded(block);
        anchor_.factors[slot] = rounded(divided);
        block = divided;
      };
      const DoubleBlock pivot = inverse_of(bus);
      const int begin = plan_.entry_start[bus];
      const int end = plan_.entry_start[bus + 1];
      if (plan_.references == 1 && bus == plan_.reference_bus[0]) note_reference_row(bus);
      finish(matrix_[bus], pivot);
      for (int row = begin; row < end; ++row) {
        finish(lower[row], product(lower[row], pivot));
        for (int column = begin; column < end; ++column)
          add(matrix_[*target++], product(lower[row], upper[column]), -1);
      }
      for (int column = begin; column < end; ++column)
        finish(upper[column], product(pivot, upper[column]));
    }
  }

  // Inverts a bus's pivot, as `inverse` in block_lu.h does. Zeros take a fixed angle or voltage,
  // and its equation, out of the whole system.
  DoubleBlock inverse_of(int bus) const {
    const DoubleBlock& m = matrix_[bus];
    const bool angle = anchor_.is_free(bus, 0);
    const bool vm = anchor_.is_free(bus, 1) || anchor_.is_clamped[bus];
    const double a = angle ? m.left[0] : 1;
    const double d = vm ? m.right[1] : 1;
    const double b = angle && vm ? m.right[0] : 0;
    const double c = angle && vm ? m.left[1] : 0;
    const double scale = 1 / (a * d - b * c);
    return {{angle ? d * scale : 0, -c * scale}, {-b * scale, vm ? a * scale : 0}};
  }

  // Starts the loss factors. Their right-hand side is minus the reference bus's row of P, as it
  // stands when that bus is eliminated.
  void note_reference_row(int reference) {
    const DoubleBlock* const upper = matrix_ + plan_.buses;
    weight_[reference][1] = -matrix_[reference].right[0];
    for (int entry = plan_.entry_start[reference]; entry < plan_.entry_start[reference + 1];
         ++entry) {
      double* const weight = weight_[plan_.entry_bus[entry]];
      weight[0] = -upper[entry].left[0];
      weight[1] = -upper[entry].right[0];
    }
  }

  // Finds the loss factors by a transposed substitution, with a weight of 1 on the reference's P.
  void find_loss_factors() {
    if (plan_.references != 1) return;
    const DoubleBlock* const upper = matrix_ + plan_.buses;
    const DoubleBlock* const lower = upper + plan_.entries;
    // Subtracts the block's transpose times x.
    const auto subtract = [](double* from, const DoubleBlock& block, const double* x) {
      from[0] -= block.left[0] * x[0] + block.left[1] * x[1];
      from[1] -= block.right[0] * x[0] + block.right[1] * x[1];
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
      for (int i = 0; i < 2; ++i) {
        weight_[bus][i] = own[i];
        anchor_.loss_factor[bus][i] = own[i];
      }
    }
  }

  const Job& job_;
  const Plan plan_;
  const State state_;
  Anchor& anchor_;
  Arena scratch_;
  DoubleBlock* matrix_ = nullptr;  // by slot, the Jacobian and then its factors
  double (*weight_)[2] = nullptr;  // by bus, the loss factors in double precision
  int32_t* peeled_ = nullptr;      // the buses, in the order in which they were peeled

  // By bus, for the spanning forest.
  uint64_t* label_ = nullptr;  // the XOR of the labels of the cycles that leave its subtree
  int32_t* parent_ = nullptr;  // its parent: first in the union-find, and then in the forest
  int32_t* degree_ = nullptr;  // how many of the forest's branches it has left, or -1 once peeled
  int32_t* last_branch_ = nullptr;  // the XOR of their numbers, which at a leaf is its one branch
  int32_t* size_ = nullptr;         // the number of buses in its subtree
};

}  // namespace
