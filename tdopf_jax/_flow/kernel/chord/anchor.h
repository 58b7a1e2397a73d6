// The scenario that a batch shares: its network, its state, and the factors of its Jacobian in
// angles and the logarithms of voltages. It is plain numbers, which a pass spreads over the lanes.
#pragma once

#include "../block_lu.h"
#include "../transfer.h"
#include "several.h"
// The generated code uses what those declare.
#include "../generated/physics.h"

namespace {

// A 2x2 block, by columns.
template <class T>
struct Square {
  T left[2], right[2];
};

// Two floats in every lane.
TDOPF_INLINE F spread_pair(const void* pair) {
  int64_t both;
  memcpy(&both, pair, sizeof both);
  return (F)(both + Mask{});
}

TDOPF_INLINE Block<F> spread_block(const Square<float>& block) {
  return {spread_pair(block.left), spread_pair(block.right)};
}

// Of two phasors.
TDOPF_INLINE Pair product(Pair a, Pair b) {
  return {fused(a.p, b.p, -(a.q * b.q)), fused(a.q, b.p, a.p * b.q)};
}

// Buses go through a pass in groups of so many, with their branches, to stay in the nearest cache.
constexpr int kGroup = 64;

struct Anchor {
  struct Bus {
    double g, b;        // of its shunt and its branches' charging
    double per_square;  // 1 over its voltage squared
    int32_t unknown[2];  // for a free angle and a free voltage, the bits of a float's magnitude
  };
  struct BusState {
    double re, im, p, q;  // its voltage, and the power that leaves it
  };
  struct Polar {
    double cos, sin, vm, va;
  };
  struct Run {
    int32_t first, count;
  };
  struct Ends {
    int32_t from, to;
  };

  template <class T>
  void allot(T*& array, int64_t count) {
    array = arena.array<T>(count), bytes += count * sizeof(T);
    if (array) memset(static_cast<void*>(array), 0, count * sizeof(T));
  }

  bool is_free(int place, int unknown) const { return bus[place].unknown[unknown] != 0; }

  Arena arena;
  int64_t bytes = 0;
  Bus* bus;
  BusState* state;
  Polar* polar;
  uint8_t* is_dead;  // cut off, and so at 0 volts
  bool has_dead = false;

  Ends* ends;
  int32_t *branch_row, *group_start;  // a branch's row of the grid; a group's first branch
  int32_t* unusual;  // the branches that are open, or that shift
  int unusual_count = 0;
  double *parameters, *coefficients, *temperature;
  double *current, mean_current = 0;  // as the square of the power that enters
  // Branches cut the network exactly if some of their labels cancel, but for a chance of 2^-64.
  uint64_t* cycle_label;
  // A label of 0 is a bridge's. The buses behind it, seen from the reference, are a run of these.
  Run* behind;
  int32_t *tree_order, *tree_place;

  int32_t *gens_by_bus, *gen_start;  // and each group's first of those

  // By slot. `reduced` is the matrix as each bus finds it at its turn. In `factors`, the diagonal
  // has the pivots' inverses, and the other blocks have been divided by their pivots.
  Square<float>*reduced, *factors;
  // By bus, the weights that make the mismatches of a solvable network add up to 0.
  float (*loss_factor)[2];
};

template <class Law>
TDOPF_INLINE bool is_unusual(const double* k) {
  return k[Law::kClosed] != 1 || k[Law::kShiftCos] != 1 || k[Law::kShiftSin] != 0;
}

// A branch's four blocks, in the order from-from, from-to, to-from and to-to.
template <class Law, class K>
TDOPF_INLINE void branch_blocks(const Anchor& anchor, int branch, const K& k, Block<Pair>* blocks) {
  const Anchor::Polar &from = anchor.polar[anchor.ends[branch].from], &to = anchor.polar[anchor.ends[branch].to];
  const double state[] = {from.cos * to.cos + from.sin * to.sin, from.sin * to.cos - from.cos * to.sin,
                          from.vm, to.vm, anchor.temperature[branch]};
  const double not_held = 0;
  V slopes[20], jacobian[12], thermal[8];
  Law::differentiate(state, k, slopes);
  Law::eliminate(slopes, &not_held, jacobian, thermal);
  for (int end = 0; end < 2; ++end) {
    const V *const p = jacobian + 6 * end, *const q = p + 3;
    blocks[2 * end] = {{p[0], q[0]}, {p[1] * from.vm, q[1] * from.vm}};
    blocks[2 * end + 1] = {{-p[0], -q[0]}, {p[2] * to.vm, q[2] * to.vm}};
  }
}

struct Slots {
  int32_t of[4];
};

TDOPF_INLINE Slots slots_of(const Plan& plan, int branch) {
  return {{plan.from_bus[branch], plan.from_to_slot[branch], plan.to_from_slot[branch], plan.to_bus[branch]}};
}

}  // namespace
