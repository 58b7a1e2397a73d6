// LU of 2x2 blocks on the plan's pattern. A block is four numbers, row by row.
//
// After factoring, a diagonal slot holds the pivot's inverse and an upper slot holds that inverse
// times the block. Stored numbers are lanes, or doubles when all lanes share them.
#pragma once

#include "job.h"
#include "lanes.h"

namespace {

using namespace tdopf;

// Which of a bus's angle and voltage are unknowns.
struct Freedom {
  Mask angle, vm;
};

template <bool kTransposed, class T>
TDOPF_INLINE Pair times(const T* block, Pair x) {
  const V b = splat(block[kTransposed ? 2 : 1]), c = splat(block[kTransposed ? 1 : 2]);
  return {fused(splat(block[0]), x.p, b * x.q), fused(c, x.p, splat(block[3]) * x.q)};
}

template <bool kTransposed, class T>
TDOPF_INLINE Pair less_times(Pair y, const T* block, Pair x) {
  const V b = splat(block[kTransposed ? 2 : 1]), c = splat(block[kTransposed ? 1 : 2]);
  return {fused(-b, x.q, fused(-splat(block[0]), x.p, y.p)),
          fused(-splat(block[3]), x.q, fused(-c, x.p, y.q))};
}

TDOPF_PASS void factor(const Plan& plan, const Freedom* free, V* blocks) {
  V* const upper = blocks + 4 * int64_t(plan.buses);
  V* const lower = upper + 4 * int64_t(plan.entries);
  const int32_t* target = plan.update_target;
  for (int turn = 0; turn < plan.buses; ++turn) {
    const int bus = plan.order[turn];
    const int64_t begin = plan.entry_start[turn], end = plan.entry_start[turn + 1];

    // Zeros in the inverse take a fixed unknown and its equation out of the whole system.
    V* const pivot = blocks + 4 * int64_t(bus);
    const Mask angle = free[bus].angle, vm = free[bus].vm;
    const V a = choose(angle, pivot[0], splat(1.0)), d = choose(vm, pivot[3], splat(1.0));
    const V b = only(angle & vm, pivot[1]), c = only(angle & vm, pivot[2]);
    const V scale = 1.0 / fused(a, d, -(b * c));
    const V inverse[4] = {only(angle, d * scale), -b * scale, -c * scale, only(vm, a * scale)};
    for (int i = 0; i < 4; ++i) pivot[i] = inverse[i];

    for (int64_t entry = begin; entry < end; ++entry) {
      V* const u = upper + 4 * entry;
      const Pair left = times<false>(inverse, {u[0], u[2]});
      const Pair right = times<false>(inverse, {u[1], u[3]});
      u[0] = left.p, u[1] = right.p, u[2] = left.q, u[3] = right.q;
    }
    for (int64_t row = begin; row < end; ++row) {
      const V l[4] = {lower[4 * row], lower[4 * row + 1], lower[4 * row + 2], lower[4 * row + 3]};
      for (int64_t column = begin; column < end; ++column) {
        const V* const u = upper + 4 * column;
        V* const t = blocks + 4 * int64_t(*target++);
        const Pair left = less_times<false>({t[0], t[2]}, l, {u[0], u[2]});
        const Pair right = less_times<false>({t[1], t[3]}, l, {u[1], u[3]});
        t[0] = left.p, t[1] = right.p, t[2] = left.q, t[3] = right.q;
      }
    }
  }
}

// Overwrites the right-hand side with the solution.
template <bool kTransposed, class T>
TDOPF_PASS void substitute(const Plan& plan, const T* __restrict blocks, Pair* __restrict x) {
  const T* const upper = blocks + 4 * int64_t(plan.buses);
  const T* const lower = upper + 4 * int64_t(plan.entries);
  const int32_t *const order = plan.order, *const start = plan.entry_start;
  const int32_t* const other = plan.entry_bus;
  const int buses = plan.buses;
  for (int64_t turn = 0, entry = 0; turn < buses; ++turn) {
    const int64_t bus = order[turn];
    Pair own = x[bus];
    if (!kTransposed) x[bus] = own = times<false>(blocks + 4 * bus, own);
    for (const int64_t end = start[turn + 1]; entry < end; ++entry) {
      Pair& y = x[other[entry]];
      y = less_times<kTransposed>(y, (kTransposed ? upper : lower) + 4 * entry, own);
    }
  }
  for (int64_t turn = buses - 1, entry = plan.entries - 1; turn >= 0; --turn) {
    const int64_t bus = order[turn];
    Pair own = x[bus];
    for (const int64_t begin = start[turn]; entry >= begin; --entry)
      own = less_times<kTransposed>(own, (kTransposed ? lower : upper) + 4 * entry, x[other[entry]]);
    x[bus] = kTransposed ? times<true>(blocks + 4 * bus, own) : own;
  }
}

}  // namespace
