// The same Jacobian in single precision, at half the work and half the memory. It only steers
// Newton's method: the residual, in double precision, decides where that ends.
#pragma once

#include "jacobian.h"

namespace {

// A pivot that cancels to under 1 part in this many leaves about three of a float's digits.
constexpr float kMostCancellation = 1e4;

template <class Law>
class MixedJacobian {
  static constexpr int kHeld = 5, kPoint = 6;  // a BranchState, and whether T is held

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

  // As Jacobian::factorise, but that the lanes in `keeps` keep the factors that they have. They
  // are made again from the same point, which costs less than merging two sets.
  void factorise(Mask cautious, const F* heat, Mask keeps, bool first) {
    any(keeps) ? take_point<true>(cautious, heat, keeps)
               : take_point<false>(cautious, heat, keeps);
    assemble();
    if (!first) return lu_.factorise();
    for (int bus = 0; bus < plan_.buses; ++bus) diagonal_[bus] = blocks_[bus].left;
    lu_.factorise();
    SingleMask sound = ~SingleMask{};
    for (int bus = 0; bus < plan_.buses; ++bus)
      sound &= magnitude(diagonal_[bus] * blocks_[bus].left) < kMostCancellation;
    cancelled_ = (Mask)sound != -1;
  }

  void take_shares() { lu_.take_shares(); }

  // The lanes whose first factors lost too many digits, as beside a branch of almost no impedance.
  Mask cancelled() const { return cancelled_; }

  // From minus the power mismatch in `step`, and from the heat residual of the lanes `warming`.
  void find_step(const F* heat, Mask warming, F* step) const {
    if (any(warming)) eliminate_heat(heat, twin_mask(warming), step);
    lu_.solve(step);
  }

  // The change in two branches' temperatures that goes with a step in the voltages.
  TDOPF_INLINE F warming(int64_t twin, F heat, const F* step) const {
    const int elder = 2 * twin, younger = tile_.younger(elder);
    const F from[2] = {step[plan_.from_bus[elder]], step[plan_.from_bus[younger]]};
    const F to[2] = {step[plan_.to_bus[elder]], step[plan_.to_bus[younger]]};
    return Jacobian<Law>::follow(thermal_ + kThermal * twin, heat,
                                 twin_firsts(from[0] - to[0], from[1] - to[1]),
                                 twin_seconds(from[0], from[1]), twin_seconds(to[0], to[1]));
  }

 private:
  template <bool kMerged>
  TDOPF_PASS void take_point(Mask cautious, const F* heat, Mask keeps) {
    const auto merged = [](SingleMask where, const F& earlier, F now) {
      return kMerged ? choose(where, earlier, now) : now;
    };
    for (int i = 0; i < tile_.shunts; ++i) {
      const F slope = as_pair(tile_.shunt_slope(tile_.shunt_bus[i]));
      shunt_slope_[i] = merged((SingleMask)keeps, shunt_slope_[i], slope);
    }
    const SingleMask kept = twin_mask(keeps), holds = twin_mask(cautious);
    for (int64_t twin = 0; twin < tile_.twin_count; ++twin) {
      const int elder = 2 * twin, younger = tile_.younger(elder);
      const auto a = tile_.state(elder), b = tile_.state(younger);
      const F held = only(holds, magnitude(heat[twin]) - float(kFarHeat));
#pragma GCC unroll 8
      for (int i = 0; i < kPoint; ++i) {
        const int64_t place = kPoint * twin + i;
        point_[place] = merged(kept, point_[place], i == kHeld ? held : twins(a[i], b[i]));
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
      F slopes[20], j[12];
      Law::differentiate(point, tile_.twin_coefficients + Law::kCoefficients * twin, slopes);
      Law::eliminate(slopes, point + kHeld, j, thermal_ + kThermal * twin);
      const auto add_branch = [&](int which) TDOPF_LAMBDA {
        const int row = 2 * twin + which;
        add_end(blocks[plan.from_bus[row]], blocks[plan.from_to_slot[row]], j, which);
        add_end(blocks[plan.to_from_slot[row]], blocks[plan.to_bus[row]], j + 6, which);
      };
      add_branch(0);
      if (2 * twin + 1 < plan.branches) add_branch(1);
    }
  }

  // The slopes of one end's P, then of its Q, against the from bus and the to bus.
  TDOPF_INLINE static void add_end(Block<F>& from, Block<F>& to, const F* p, int which) {
    const F* const q = p + 3;
    const F by_angle = pair_of(which, p[0], q[0]);
    from.left += by_angle, from.right += pair_of(which, p[1], q[1]);
    to.left -= by_angle, to.right += pair_of(which, p[2], q[2]);
  }

  TDOPF_PASS void eliminate_heat(const F* residual, SingleMask lanes, F* __restrict rhs) const {
    const Plan plan = plan_;
    for (int64_t twin = 0; twin < tile_.twin_count; ++twin) {
      const int elder = 2 * twin, younger = tile_.younger(elder);
      const F heat = only(lanes, residual[twin]);
      const F* const slope = thermal_ + kThermal * twin + kFlowPerHeat;
      const F flows[4] = {slope[0] * heat, slope[1] * heat, slope[2] * heat, slope[3] * heat};
      rhs[plan.from_bus[elder]] -= pair_of(0, flows[0], flows[1]);
      rhs[plan.to_bus[elder]] -= pair_of(0, flows[2], flows[3]);
      if (younger == elder) break;
      rhs[plan.from_bus[younger]] -= pair_of(1, flows[0], flows[1]);
      rhs[plan.to_bus[younger]] -= pair_of(1, flows[2], flows[3]);
    }
  }

  const Tile<Law>& tile_;
  const Plan plan_;
  F* const shunt_slope_;
  F* const point_;
  BorderedLu<F> lu_;
  Block<F>* const blocks_;
  F* const thermal_;
  F* const diagonal_;
  Mask cancelled_{};
};

}  // namespace
