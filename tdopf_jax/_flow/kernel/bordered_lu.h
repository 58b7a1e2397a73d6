// The block LU, with a border for each island that has a distributed slack.
//
// The border's column is the buses' shares of the island's imbalance, and its row is the active
// power at the island's reference, which the factors leave out. Islands do not touch, so one more
// substitution serves all their borders.
#pragma once

#include "supply.h"

namespace {

TDOPF_INLINE Pair in_double(Pair x) { return x; }
TDOPF_INLINE Pair in_double(F x) { return from_pair(x); }
TDOPF_INLINE void assign(Pair& to, Pair x) { to = x; }
TDOPF_INLINE void assign(F& to, Pair x) { to = as_pair(x); }
TDOPF_INLINE Pair fused(Pair a, Pair b, Pair c) {
  return {fused(a.p, b.p, c.p), fused(a.q, b.q, c.q)};
}

template <class C>
class BorderedLu {
 public:
  BorderedLu(const Plan& plan, const Supply& supply, Arena& arena)
      : blocks(arena.array<Block<C>>(plan.buses + 2 * int64_t(plan.entries))),
        imbalance(Supply::by_island(plan, arena)),
        plan_(plan),
        supply_(supply),
        row_(arena.array<Pair>(plan.border_entries)),
        response_(arena.array<C>(plan.buses)),
        inverse_pivot_(Supply::by_island(plan, arena)) {}

  void factorise() {
    if (!supply_.distributes()) return factor_blocks();
    for (int entry = 0; entry < plan_.border_entries; ++entry) {
      const Block<C>& block = blocks[plan_.border_slot[entry]];
      row_[entry] = {in_double(block.left).p, in_double(block.right).p};
    }
    factor_blocks();
    take_shares();
  }

  // For the supply's present shares, which governors change between two factorisations.
  void take_shares() {
    for (int bus = 0; bus < plan_.buses; ++bus) assign(response_[bus], {supply_.share[bus], V{}});
    substitute<false>(plan_, blocks, response_);
    for (int island = 0; island < plan_.references; ++island)
      inverse_pivot_[island] = supply_.share[plan_.reference_bus[island]];
    subtract_rows(response_, inverse_pivot_);
    for (int island = 0; island < plan_.references; ++island)
      inverse_pivot_[island] = -1.0 / inverse_pivot_[island];
  }

  // Overwrites the right-hand side with the solution, whose border is left in `imbalance`.
  void solve(C* x) const {
    if (!supply_.distributes()) return substitute<false>(plan_, blocks, x);
    for (int island = 0; island < plan_.references; ++island)
      imbalance[island] = in_double(x[plan_.reference_bus[island]]).p;
    substitute<false>(plan_, blocks, x);
    subtract_rows(x, imbalance);
    divide_by_pivots();
    add_response(x);
  }

  // `border` is the right-hand side's entry for each island's imbalance.
  void solve_transposed(Pair* x, const V* border) const {
    if (!supply_.distributes()) return substitute<true>(plan_, blocks, x);
    supply_.sum_where_distributed(imbalance, [&](int bus) {
      return fused(response_[bus].p, x[bus].p, response_[bus].q * x[bus].q);
    });
    for (int island = 0; island < plan_.references; ++island) imbalance[island] += border[island];
    divide_by_pivots();
    for (int entry = 0; entry < plan_.border_entries; ++entry) {
      const V weight = -imbalance[plan_.border_reference[entry]];
      Pair& at = x[plan_.border_bus[entry]];
      at = fused(row_[entry], {weight, weight}, at);
    }
    substitute<true>(plan_, blocks, x);
    for (int island = 0; island < plan_.references; ++island)
      x[plan_.reference_bus[island]].p += imbalance[island];
  }

  Block<C>* const blocks;
  V* const imbalance;

 private:
  void factor_blocks() {
    if constexpr (sizeof(C) == sizeof(F)) factor(plan_, supply_.unknown, blocks);
    else factor(plan_, supply_.free, blocks);
  }

  void subtract_rows(const C* x, V* by_island) const {
    for (int entry = 0; entry < plan_.border_entries; ++entry) {
      const Pair at = in_double(x[plan_.border_bus[entry]]);
      by_island[plan_.border_reference[entry]] -= fused(row_[entry].p, at.p, row_[entry].q * at.q);
    }
  }

  void divide_by_pivots() const {
    for (int island = 0; island < plan_.references; ++island)
      imbalance[island] =
          only(supply_.distributes(island), imbalance[island] * inverse_pivot_[island]);
  }

  TDOPF_PASS void add_response(C* __restrict x) const {
    const auto twice = [](V value) {
      C both;
      assign(both, {value, value});
      return both;
    };
    if (plan_.references == 1) {
      const C size = twice(imbalance[0]);
      for (int bus = 0; bus < plan_.buses; ++bus) x[bus] = fused(response_[bus], size, x[bus]);
      return;
    }
    for (int bus = 0; bus < plan_.buses; ++bus)
      x[bus] = fused(response_[bus], twice(supply_.at_bus(imbalance, bus)), x[bus]);
  }

  const Plan plan_;
  const Supply& supply_;
  Pair* const row_;     // a reference's slopes in a neighbour's angle and voltage
  C* const response_;  // of the voltages to a unit of imbalance
  V* const inverse_pivot_;
};

}  // namespace
