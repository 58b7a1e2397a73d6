// The anchor: one scenario that a whole batch lies near. It has its network, its state, and the
// factors of its Jacobian, whose unknowns are the angles and the logarithms of the voltages.
//
// The chord method solves the batch by taking every step on those factors, so that no scenario
// needs a Jacobian of its own. The anchor is stored as plain numbers, which are copied into all the
// lanes of a tile as they are used. lanes.h defines lanes and tiles, and job.h rows, places and
// slots.
#pragma once

#include "../block_lu.h"
#include "../transfer.h"
#include "several.h"
// This comes last, since the generated code uses what the headers above declare.
#include "../generated/physics.h"

namespace {

// A 2x2 block of plain numbers, as its two columns.
template <class T>
struct ScalarBlock {
  T left[2];
  T right[2];
};

// Copies two adjacent 32-bit values into every lane.
TDOPF_INLINE F spread_pair(const void* pair) {
  int64_t both;
  memcpy(&both, pair, sizeof both);
  return (F)(both + Mask{});
}

TDOPF_INLINE Block<F> spread_block(const ScalarBlock<float>& block) {
  return {spread_pair(block.left), spread_pair(block.right)};
}

// The product of two complex numbers.
TDOPF_INLINE Pair product(Pair a, Pair b) {
  return {fused(a.p, b.p, -(a.q * b.q)), fused(a.q, b.p, a.p * b.q)};
}

// Buses are evaluated in groups of this many, so that they stay in the nearest cache. A branch
// belongs to the group of the lower of its two buses.
constexpr int kGroup = 64;

struct Anchor {
  struct Bus {
    // The admittance to ground of its shunt and its branches' charging.
    double g;
    double b;
    double per_vm_squared;  // 1 over its voltage squared
    // Masks for its P and Q mismatches. Each keeps a float's magnitude if the angle, or the
    // voltage, is an unknown, and is otherwise 0.
    int32_t unknown[2];
  };
  // A bus's complex voltage, and the power that leaves it through its branches and its shunt.
  struct BusState {
    double re;
    double im;
    double p;
    double q;
  };
  struct Polar {
    double cos;
    double sin;
    double vm;
    double va;  // in degrees
  };
  // A range of `tree_order`.
  struct Run {
    int32_t first;
    int32_t count;
  };
  // The slopes of one bus's P and Q in the logarithm of a voltage.
  struct Slope {
    int32_t bus;
    float power[2];
  };
  struct Ends {
    int32_t from;
    int32_t to;
  };

  // Allocates one of the arrays below, filled with zeros.
  template <class T>
  void allocate(T*& array, int64_t count) {
    array = arena.array<T>(count);
    bytes += count * sizeof(T);
    if (array) memset(static_cast<void*>(array), 0, count * sizeof(T));
  }

  // Whether a bus's angle (0) or voltage (1) is an unknown.
  bool is_free(int place, int unknown) const { return bus[place].unknown[unknown] != 0; }

  Arena arena;
  int64_t bytes = 0;

  // By bus.
  Bus* bus;
  BusState* state;
  Polar* polar;
  uint8_t* is_dead;  // cut off, and so at 0 volts
  bool has_dead = false;
  // Its unit is on a reactive limit. The factors then have its voltage as an unknown, although
  // `is_free` does not, since a scenario may release the unit.
  uint8_t* is_clamped;
  bool has_clamped = false;

  int8_t* side;  // by unit, as in reactive_limits.h

  // By branch.
  Ends* ends;
  int32_t* branch_row;
  double* parameters;    // Law::kParameters for each
  double* coefficients;  // Law::kCoefficients for each
  double* temperature;
  double* power_squared;  // of the apparent power that enters its from end
  double mean_power_squared = 0;

  int32_t* group_start;  // each group's first branch
  int32_t* unusual;      // a list of the branches that are open or that shift the phase
  int unusual_count = 0;

  // By branch. Opening a set of branches splits the network exactly if the XOR of some of their
  // labels is 0, but for a chance of 2^-64. A bridge, which splits it alone, has a label of 0.
  uint64_t* cycle_label;
  Run* behind;          // by branch: for a bridge, the buses that it joins to the reference
  int32_t* tree_order;  // the buses, each followed by those behind it in a spanning tree
  int32_t* tree_place;  // by bus, its position in that order

  int32_t* gens_by_group;  // the units, sorted by the group of their bus
  int32_t* gen_start;      // each group's first position in that list

  // The Jacobian's columns for the voltages that units hold, and by bus, where its column starts.
  Slope* slopes;
  int32_t* slope_start;

  // By slot, each block as it stands when its pivot is eliminated.
  ScalarBlock<float>* reduced;
  // By slot. The diagonal has the pivots' inverses, and other blocks are divided by their pivots.
  ScalarBlock<float>* factors;
  // By bus, weights for its P and Q mismatches. To first order, the weighted sum over the buses is
  // the active power that the reference would have to make up.
  float (*loss_factor)[2];
};

// Whether the branch with these coefficients is open or shifts the phase.
template <class Law>
TDOPF_INLINE bool is_unusual(const double* k) {
  return k[Law::kClosed] != 1 || k[Law::kShiftCos] != 1 || k[Law::kShiftSin] != 0;
}

// The anchor's state of one branch, in the order that the generated equations take it.
struct AnchorBranchState {
  double x[5];
};

TDOPF_INLINE AnchorBranchState branch_state(const Anchor& anchor, int branch) {
  const Anchor::Polar& from = anchor.polar[anchor.ends[branch].from];
  const Anchor::Polar& to = anchor.polar[anchor.ends[branch].to];
  const double cos = from.cos * to.cos + from.sin * to.sin;
  const double sin = from.sin * to.cos - from.cos * to.sin;
  return {{cos, sin, from.vm, to.vm, anchor.temperature[branch]}};
}

// Finds the four blocks that a branch with the coefficients `k` adds to the Jacobian at the
// anchor's state. Their order is from-from, from-to, to-from and to-to.
template <class Law, class K>
TDOPF_INLINE void branch_blocks(const Anchor& anchor, int branch, const K& k, Block<Pair>* blocks) {
  const Anchor::Polar& from = anchor.polar[anchor.ends[branch].from];
  const Anchor::Polar& to = anchor.polar[anchor.ends[branch].to];
  const AnchorBranchState state = branch_state(anchor, branch);
  const double not_held = 0;
  V slopes[20];
  V jacobian[12];
  V thermal[8];
  Law::differentiate(state.x, k, slopes);
  Law::eliminate(slopes, &not_held, jacobian, thermal);
  // A slope in the logarithm of a voltage is the slope in the voltage, times that voltage.
  for (int end = 0; end < 2; ++end) {
    const V* const p = jacobian + 6 * end;
    const V* const q = p + 3;
    blocks[2 * end] = {{p[0], q[0]}, {p[1] * from.vm, q[1] * from.vm}};
    blocks[2 * end + 1] = {{-p[0], -q[0]}, {p[2] * to.vm, q[2] * to.vm}};
  }
}

// The slots of a branch's four blocks, in the same order.
struct Slots {
  int32_t of[4];
};

TDOPF_INLINE Slots slots_of(const Plan& plan, int branch) {
  return {{plan.from_bus[branch], plan.from_to_slot[branch], plan.to_from_slot[branch],
           plan.to_bus[branch]}};
}

}  // namespace
