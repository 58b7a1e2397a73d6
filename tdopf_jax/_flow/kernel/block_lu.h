// LU of 2x2 blocks on the plan's pattern. A block's column is a Pair, or an F in single precision.
//
// After factoring, a diagonal slot holds the pivot's inverse and an upper slot holds that inverse
// times the block.
#pragma once

#include "job.h"
#include "singles.h"

namespace {

using namespace tdopf;

// Which of a bus's angle and voltage are unknowns.
struct Freedom {
  Mask angle, vm;
};

template <class C>
struct Block {
  C left, right;
};

TDOPF_INLINE F times(const Block<F>& m, const F& x) {
  return fused(m.left, firsts(x), m.right * seconds(x));
}

TDOPF_INLINE F less_times(F y, const Block<F>& m, const F& x) {
  return fused(-m.right, seconds(x), fused(-m.left, firsts(x), y));
}

TDOPF_INLINE Pair times(const Block<Pair>& m, Pair x) {
  return {fused(m.left.p, x.p, m.right.p * x.q), fused(m.left.q, x.p, m.right.q * x.q)};
}

TDOPF_INLINE Pair less_times(Pair y, const Block<Pair>& m, Pair x) {
  return {fused(-m.right.p, x.q, fused(-m.left.p, x.p, y.p)),
          fused(-m.right.q, x.q, fused(-m.left.q, x.p, y.q))};
}

TDOPF_INLINE Block<Pair> transposed(const Block<Pair>& m) {
  return {{m.left.p, m.right.p}, {m.left.q, m.right.q}};
}

// Zeros in the inverse take a fixed unknown and its equation out of the whole system.
TDOPF_INLINE Block<Pair> inverse(const Block<Pair>& m, Freedom free) {
  const V a = choose(free.angle, m.left.p, splat(1.0)), d = choose(free.vm, m.right.q, splat(1.0));
  const V b = only(free.angle & free.vm, m.right.p), c = only(free.angle & free.vm, m.left.q);
  const V scale = 1.0 / fused(a, d, -(b * c));
  return {{only(free.angle, d * scale), -c * scale}, {-b * scale, only(free.vm, a * scale)}};
}

TDOPF_INLINE Block<F> inverse(const Block<F>& m, SingleMask unknown) {
  const F a_d = choose(unknown, spliced(m.left, m.right), spread<F>(1.0));
  const F b_c = only(unknown & SingleMask(swapped(F(unknown))), spliced(m.right, m.left));
  const F scale = 1.0f / (a_d * swapped(a_d) - b_c * swapped(b_c));
  const F on = only(unknown, swapped(a_d) * scale), off = -b_c * scale;
  return {spliced(on, off), spliced(off, on)};
}

template <class C, class Free>
TDOPF_PASS void factor(const Plan plan, const Free* free, Block<C>* blocks) {
  Block<C>* const upper = blocks + plan.buses;
  const Block<C>* const lower = upper + plan.entries;
  const int32_t* target = plan.update_target;
  for (int bus = 0; bus < plan.buses; ++bus) {
    const int64_t begin = plan.entry_start[bus], end = plan.entry_start[bus + 1];
    const Block<C> pivot = inverse(blocks[bus], free[bus]);
    blocks[bus].left = pivot.left, blocks[bus].right = pivot.right;
    for (int64_t entry = begin; entry < end; ++entry) {
      Block<C>& u = upper[entry];
      u.left = times(pivot, u.left), u.right = times(pivot, u.right);
    }
    for (int64_t row = begin; row < end; ++row) {
      const Block<C> l = {lower[row].left, lower[row].right};
      for (int64_t column = begin; column < end; ++column) {
        Block<C>& t = blocks[*target++];
        t.left = less_times(t.left, l, upper[column].left);
        t.right = less_times(t.right, l, upper[column].right);
      }
    }
  }
}

// Overwrites the right-hand side with the solution.
template <bool kTransposed, class C>
TDOPF_PASS void substitute(const Plan plan, const Block<C>* __restrict blocks, C* __restrict x) {
  const Block<C>* const upper = blocks + plan.buses;
  const Block<C>* const lower = upper + plan.entries;
  for (int64_t bus = 0, entry = 0; bus < plan.buses; ++bus) {
    C own = x[bus];
    if constexpr (!kTransposed) x[bus] = own = times(blocks[bus], own);
    for (const int64_t end = plan.entry_start[bus + 1]; entry < end; ++entry) {
      C& y = x[plan.entry_bus[entry]];
      if constexpr (kTransposed) y = less_times(y, transposed(upper[entry]), own);
      else y = less_times(y, lower[entry], own);
    }
  }
  for (int64_t bus = plan.buses - 1, entry = plan.entries - 1; bus >= 0; --bus) {
    C own = x[bus];
    for (const int64_t begin = plan.entry_start[bus]; entry >= begin; --entry) {
      const C& later = x[plan.entry_bus[entry]];
      if constexpr (kTransposed) own = less_times(own, transposed(lower[entry]), later);
      else own = less_times(own, upper[entry], later);
    }
    if constexpr (kTransposed) own = times(transposed(blocks[bus]), own);
    x[bus] = own;
  }
}

}  // namespace
