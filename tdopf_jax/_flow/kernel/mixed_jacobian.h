// The Jacobian of jacobian.h in single precision, at half the work and half the memory. It only
// steers Newton's method: the residual, in double precision, decides where that ends. It works on
// two branches at a time, as twins (twins.h).
#pragma once

#include "jacobian.h"

namespace {

// A pivot that cancels to under 1 part in this many leaves about three of a float's digits.
constexpr float kMostCancellation = 1e4;

template <class Law>
class MixedJacobian {
  // A branch is linearised at a point of kPoint numbers: the five of a BranchState, and then one
  // that is positive if its temperature is held.
  static constexpr int kHeld = 5;
  static constexpr int kPoint = 6;

 public:
  MixedJacobian(const Tile<Law>& tile, Arena& arena)
      : tile_(tile),
        plan_(tile.plan),
        shunt_slope_(arena.array<F>(plan_.buses)),
        point_(arena.array<F>(kPoint * tile.twin_count)),
        lu_(plan_, tile.supply, arena),
        blocks_(lu_.blocks),
        thermal_(arena.array<F>(kThermal * tile.twin_count)),
        diagonal_(arena.array<F>(plan_.buses)) {}

  // As Jacobian::factorise, except that the lanes in `keeps` keep the factors that they have.
  // Those are made again from their old point, which costs less than merging two sets of factors.
  // The `first` factors of an attempt are also checked for lost digits.
  void factorise(Mask far, const F* heat, Mask keeps, bool first) {
    if (any(keeps))
      take_point<true>(far, heat, keeps);
    else
      take_point<false>(far, heat, keeps);
    assemble();
    if (!first) return lu_.factorise();
    for (int bus = 0; bus < plan_.buses; ++bus) diagonal_[bus] = blocks_[bus].left;
    lu_.factorise();
    // A diagonal entry times the inverse of its pivot shows how far the elimination has shrunk it.
    SingleMask sound = ~SingleMask{};
    for (int bus = 0; bus < plan_.buses; ++bus)
      sound &= magnitude(diagonal_[bus] * blocks_[bus].left) < kMostCancellation;
    cancelled_ = (Mask)sound != -1;
  }

  void take_shares() { lu_.take_shares(); }

  // The lanes whose first factors lost too many digits, as beside a branch of almost no impedance.
  Mask cancelled() const { return cancelled_; }

  // Finds Newton's step in the voltages. On entry `step` holds minus the power mismatch. The heat
  // residuals count only in the lanes that are `warming`.
  void find_step(const F* heat, Mask warming, F* step) const {
    if (any(warming)) eliminate_heat(heat, twin_mask(warming), step);
    lu_.solve(step);
  }

  // The change in two branches' temperatures that goes with a step in the voltages.
  TDOPF_INLINE F warming(int64_t twin, F heat, const F* step) const {
    const int even = 2 * twin;
    const int odd = tile_.twin_of(even);
    const F from[2] = {step[plan_.from_bus[even]], step[plan_.from_bus[odd]]};
    const F to[2] = {step[plan_.to_bus[even]], step[plan_.to_bus[odd]]};
    const F angle_step = twin_firsts(from[0] - to[0], from[1] - to[1]);
    const F from_step = twin_seconds(from[0], from[1]);
    const F to_step = twin_seconds(to[0], to[1]);
    return Jacobian<Law>::temperature_change(thermal_ + kThermal * twin, heat, angle_step,
                                             from_step, to_step);
  }

 private:
  // Records the tile's state as the point to linearise at. With kMerged, the lanes in `keeps` stay
  // at their earlier point.
  template <bool kMerged>
  TDOPF_PASS void take_point(Mask far, const F* heat, Mask keeps) {
    const auto merged = [](SingleMask where, const F& earlier, F now) {
      return kMerged ? choose(where, earlier, now) : now;
    };
    for (int i = 0; i < tile_.shunts; ++i) {
      const F slope = as_pair(tile_.shunt_slope(tile_.shunt_bus[i]));
      shunt_slope_[i] = merged((SingleMask)keeps, shunt_slope_[i], slope);
    }
    const SingleMask kept = twin_mask(keeps);
    const SingleMask holds = twin_mask(far);
    for (int64_t twin = 0; twin < tile_.twin_count; ++twin) {
      const int even = 2 * twin;
      const int odd = tile_.twin_of(even);
      const auto even_state = tile_.state(even);
      const auto odd_state = tile_.state(odd);
      const F held = only(holds, magnitude(heat[twin]) - float(kFarHeat));
#pragma GCC unroll 8
      for (int i = 0; i < kPoint; ++i) {
        const int64_t place = kPoint * twin + i;
        const F now = i == kHeld ? held : twins(even_state[i], odd_state[i]);
        point_[place] = merged(kept, point_[place], now);
      }
    }
  }

  TDOPF_PASS void assemble() {
    const Plan plan = plan_;
    Block<F>* __restrict const blocks = blocks_;
    memset(blocks, 0, sizeof(Block<F>) * (plan.buses + 2 * int64_t(plan.entries)));
    for (int i = 0; i < tile_.shunts; ++i) blocks[tile_.shunt_bus[i]].right = shunt_slope_[i];
    for (int64_t twin = 0; twin < tile_.twin_count; ++twin) {
      const F* const point = point_ + kPoint * twin;
      F slopes[20];
      F jacobian[12];
      Law::differentiate(point, tile_.twin_coefficients + Law::kCoefficients * twin, slopes);
      Law::eliminate(slopes, point + kHeld, jacobian, thermal_ + kThermal * twin);
      const auto add_branch = [&](int which) TDOPF_LAMBDA {
        const int branch = 2 * twin + which;
        add_end(blocks[plan.from_bus[branch]], blocks[plan.from_to_slot[branch]], jacobian, which);
        add_end(blocks[plan.to_from_slot[branch]], blocks[plan.to_bus[branch]], jacobian + 6,
                which);
      };
      add_branch(0);
      if (2 * twin + 1 < plan.branches) add_branch(1);
    }
  }

  // Adds the slopes of one end's P and Q, for the even (0) or the odd (1) twin, to the blocks in
  // the columns of its from bus and its to bus. `p` is laid out as for Jacobian::add.
  TDOPF_INLINE static void add_end(Block<F>& from, Block<F>& to, const F* p, int which) {
    const F* const q = p + 3;
    const F by_angle = pair_of(which, p[0], q[0]);
    from.left += by_angle;
    from.right += pair_of(which, p[1], q[1]);
    to.left -= by_angle;
    to.right += pair_of(which, p[2], q[2]);
  }

  // Subtracts from a right-hand side the changes in the flows that the heat residuals cause.
  TDOPF_PASS void eliminate_heat(const F* residual, SingleMask lanes, F* __restrict rhs) const {
    const Plan plan = plan_;
    for (int64_t twin = 0; twin < tile_.twin_count; ++twin) {
      const int even = 2 * twin;
      const int odd = tile_.twin_of(even);
      const F heat = only(lanes, residual[twin]);
      const F* const slope = thermal_ + kThermal * twin + kFlowPerHeat;
      const F flows[4] = {slope[0] * heat, slope[1] * heat, slope[2] * heat, slope[3] * heat};
      rhs[plan.from_bus[even]] -= pair_of(0, flows[0], flows[1]);
      rhs[plan.to_bus[even]] -= pair_of(0, flows[2], flows[3]);
      if (odd == even) break;
      rhs[plan.from_bus[odd]] -= pair_of(1, flows[0], flows[1]);
      rhs[plan.to_bus[odd]] -= pair_of(1, flows[2], flows[3]);
    }
  }

  const Tile<Law>& tile_;
  const Plan plan_;
  F* const shunt_slope_;  // at the point, for each of the tile's `shunt_bus`
  F* const point_;        // kPoint numbers for each twin
  BorderedLu<F> lu_;
  Block<F>* const blocks_;
  F* const thermal_;   // kThermal numbers for each twin
  F* const diagonal_;  // by bus, the first column of its block before factoring
  Mask cancelled_{};
};

}  // namespace
