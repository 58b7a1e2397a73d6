// A tile's Jacobian in double precision, factored, with each branch's temperature eliminated.
#pragma once

#include "bordered_lu.h"
#include "tile.h"

namespace {

// What eliminating a branch's temperature leaves, as the generated `eliminate` orders it.
constexpr int kFlowPerHeat = 0, kTemperatureSlopes = 4, kTemperaturePerHeat = 7, kThermal = 8;

TDOPF_INLINE V of_branch(const F* by_twin, int row) {
  const Pair both = from_twins(by_twin[row / 2]);
  return row % 2 ? both.q : both.p;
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

  // At the tile's state. In the `cautious` lanes, a branch with a large residual in `heat` keeps
  // its temperature.
  TDOPF_PASS void factorise(Mask cautious, const F* heat) {
    for (int bus = 0; bus < plan_.buses; ++bus) blocks_[bus] = {Pair{}, tile_.shunt_slope(bus)};
    memset(blocks_ + plan_.buses, 0, 2 * sizeof(Block<Pair>) * plan_.entries);
    for (int row = 0; row < plan_.branches; ++row) {
      const V held = any(cautious) ? only(cautious, magnitude(of_branch(heat, row)) - kFarHeat) : V{};
      V slopes[20], j[12];
      tile_.with_branch(
          row, [&](const auto* k) TDOPF_LAMBDA { Law::differentiate(tile_.state(row), k, slopes); });
      Law::eliminate(slopes, &held, j, thermal_ + kThermal * int64_t(row));
      add(blocks_[plan_.from_bus[row]], j, 0);
      add(blocks_[plan_.from_to_slot[row]], j, 1);
      add(blocks_[plan_.to_from_slot[row]], j + 6, 0);
      add(blocks_[plan_.to_bus[row]], j + 6, 1);
    }
    lu_.factorise();
  }

  const BorderedLu<Pair>& factors() const { return lu_; }

  // Newton's step, from minus the power mismatch in `step` and from the heat residual.
  void find_step(const F* heat, Pair* step) const {
    for (int row = 0; row < plan_.branches; ++row) eliminate_heat(row, of_branch(heat, row), step);
    lu_.solve(step);
  }

  TDOPF_INLINE const V* thermal(int row) const { return thermal_ + kThermal * int64_t(row); }

  // Takes from a right-hand side what a branch's heat residual adds to its flows.
  TDOPF_INLINE void eliminate_heat(int row, V heat, Pair* rhs) const {
    const V* const slope = thermal(row) + kFlowPerHeat;
    Pair& from = rhs[plan_.from_bus[row]];
    from = {fused(-slope[0], heat, from.p), fused(-slope[1], heat, from.q)};
    Pair& to = rhs[plan_.to_bus[row]];
    to = {fused(-slope[2], heat, to.p), fused(-slope[3], heat, to.q)};
  }

  // The change in a branch's temperature that goes with a step in the voltages.
  TDOPF_INLINE V warming(int row, V heat, const Pair* step) const {
    const Pair &from = step[plan_.from_bus[row]], &to = step[plan_.to_bus[row]];
    return follow(thermal(row), heat, from.p - to.p, from.q, to.q);
  }

  template <class T>
  TDOPF_INLINE static T follow(const T* thermal, T heat, T turn, T from_rise, T to_rise) {
    const T* const slope = thermal + kTemperatureSlopes;
    return fused(slope[0], turn, thermal[kTemperaturePerHeat] * heat) +
           fused(slope[1], from_rise, slope[2] * to_rise);
  }

 private:
  // The slopes of one end's P, then of its Q, against the from (0) or the to (1) bus.
  TDOPF_INLINE static void add(Block<Pair>& block, const V* p, int end) {
    const V* const q = p + 3;
    block.left.p += end ? -p[0] : p[0], block.right.p += p[1 + end];
    block.left.q += end ? -q[0] : q[0], block.right.q += q[1 + end];
  }

  const Tile<Law>& tile_;
  const Plan plan_;
  BorderedLu<Pair> lu_;
  Block<Pair>* const blocks_;
  V* const thermal_;
};

}  // namespace
