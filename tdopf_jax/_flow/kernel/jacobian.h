// A tile's Jacobian in double precision, and its factors.
//
// A branch's temperature appears only in its own flows and its own heat balance, so it is
// eliminated branch by branch. That leaves a matrix in the bus angles and voltages, with the
// pattern of the admittance matrix. The heat residual is the amount by which a heat balance is not
// met.
#pragma once

#include "bordered_lu.h"
#include "tile.h"

namespace {

// Eliminating a branch's temperature leaves kThermal numbers, which the generated `eliminate`
// stores at these offsets.
constexpr int kFlowPerHeat = 0;         // the change in the four flows, per unit of heat residual
constexpr int kTemperatureSlopes = 4;   // in the angle difference and the two voltages
constexpr int kTemperaturePerHeat = 7;  // the change in temperature, per unit of heat residual
constexpr int kThermal = 8;

// One branch's value, from an array that holds two branches in each element.
TDOPF_INLINE V of_branch(const F* by_twin, int branch) {
  const Pair both = from_twins(by_twin[branch / 2]);
  return branch % 2 ? both.q : both.p;
}

template <class Law>
class Jacobian {
 public:
  Jacobian(const Tile<Law>& tile, Arena& arena)
      : tile_(tile),
        plan_(tile.plan),
        lu_(plan_, tile.supply, arena),
        blocks_(lu_.blocks),
        thermal_(arena.array<V>(kThermal * int64_t(plan_.branches))) {}

  // Builds and factors the Jacobian at the tile's state. In the `far` lanes, a branch with a
  // large residual in `heat` is held at its present temperature.
  TDOPF_PASS void factorise(Mask far, const F* heat) {
    for (int bus = 0; bus < plan_.buses; ++bus) blocks_[bus] = {Pair{}, tile_.shunt_slope(bus)};
    memset(blocks_ + plan_.buses, 0, 2 * sizeof(Block<Pair>) * plan_.entries);
    for (int branch = 0; branch < plan_.branches; ++branch) {
      // This is positive in the lanes that hold the temperature.
      const V held =
          any(far) ? only(far, magnitude(of_branch(heat, branch)) - kFarHeat) : V{};
      V slopes[20];
      V jacobian[12];
      tile_.with_branch(branch, [&](const auto* k) TDOPF_LAMBDA {
        Law::differentiate(tile_.state(branch), k, slopes);
      });
      Law::eliminate(slopes, &held, jacobian, thermal_ + kThermal * int64_t(branch));
      add(blocks_[plan_.from_bus[branch]], jacobian, 0);
      add(blocks_[plan_.from_to_slot[branch]], jacobian, 1);
      add(blocks_[plan_.to_from_slot[branch]], jacobian + 6, 0);
      add(blocks_[plan_.to_bus[branch]], jacobian + 6, 1);
    }
    lu_.factorise();
  }

  const BorderedLu<Pair>& factors() const { return lu_; }

  // Finds Newton's step in the voltages. On entry `step` holds minus the power mismatch, and `heat`
  // the heat residuals.
  void find_step(const F* heat, Pair* step) const {
    for (int branch = 0; branch < plan_.branches; ++branch)
      eliminate_heat(branch, of_branch(heat, branch), step);
    lu_.solve(step);
  }

  TDOPF_INLINE const V* thermal(int branch) const { return thermal_ + kThermal * int64_t(branch); }

  // Subtracts from a right-hand side the change in a branch's flows that its heat residual causes.
  TDOPF_INLINE void eliminate_heat(int branch, V heat, Pair* rhs) const {
    const V* const slope = thermal(branch) + kFlowPerHeat;
    Pair& from = rhs[plan_.from_bus[branch]];
    from = {fused(-slope[0], heat, from.p), fused(-slope[1], heat, from.q)};
    Pair& to = rhs[plan_.to_bus[branch]];
    to = {fused(-slope[2], heat, to.p), fused(-slope[3], heat, to.q)};
  }

  // The change in a branch's temperature that goes with a step in the voltages.
  TDOPF_INLINE V warming(int branch, V heat, const Pair* step) const {
    const Pair& from = step[plan_.from_bus[branch]];
    const Pair& to = step[plan_.to_bus[branch]];
    return temperature_change(thermal(branch), heat, from.p - to.p, from.q, to.q);
  }

  // The same change, from the steps in the branch's angle difference and in its two voltages.
  template <class T>
  TDOPF_INLINE static T temperature_change(const T* thermal, T heat, T angle_step, T from_step,
                                           T to_step) {
    const T* const slope = thermal + kTemperatureSlopes;
    return fused(slope[0], angle_step, thermal[kTemperaturePerHeat] * heat) +
           fused(slope[1], from_step, slope[2] * to_step);
  }

 private:
  // Adds the slopes of one end's P and Q, with respect to the from (0) or the to (1) bus. `p` has
  // those of P in the angle difference and the two voltages, and those of Q follow them.
  TDOPF_INLINE static void add(Block<Pair>& block, const V* p, int end) {
    const V* const q = p + 3;
    block.left.p += end ? -p[0] : p[0];
    block.right.p += p[1 + end];
    block.left.q += end ? -q[0] : q[0];
    block.right.q += q[1 + end];
  }

  const Tile<Law>& tile_;
  const Plan plan_;
  BorderedLu<Pair> lu_;
  Block<Pair>* const blocks_;
  V* const thermal_;
};

}  // namespace
