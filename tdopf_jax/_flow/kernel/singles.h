// F holds two single-precision numbers for each lane, in a register as wide as V's.
//
// They are in one of two orders. A pair is a bus's P and Q, or its angle and voltage, side by side
// in each lane. Twins are one quantity of two branches, ordered so that one shuffle makes a pair.
#pragma once

#include "lanes.h"

namespace {

typedef float F __attribute__((vector_size(sizeof(V))));
using SingleMask = decltype(F{} < F{});

template <>
TDOPF_INLINE F spread<F>(const double& x) {
  return float(x) - F{};
}
template <class T>
TDOPF_INLINE F spread(F x) {
  return x;
}

#if defined(__AVX2__)
TDOPF_INLINE F choose(SingleMask where, F yes, F no) { return _mm256_blendv_ps(no, yes, (F)where); }
TDOPF_INLINE F fused(F a, F b, F c) { return _mm256_fmadd_ps(a, b, c); }
TDOPF_INLINE F square_root(F x) { return _mm256_sqrt_ps(x); }
TDOPF_INLINE F larger(F a, F b) { return _mm256_max_ps(a, b); }
TDOPF_INLINE F firsts(F pair) { return _mm256_moveldup_ps(pair); }
TDOPF_INLINE F seconds(F pair) { return _mm256_movehdup_ps(pair); }
TDOPF_INLINE F swapped(F pair) { return _mm256_permute_ps(pair, 0xb1); }
TDOPF_INLINE F spliced(F first, F second) { return _mm256_blend_ps(first, second, 0xaa); }

TDOPF_INLINE F twins(V elder, V younger) {
  const __m128 a = _mm256_cvtpd_ps(elder), b = _mm256_cvtpd_ps(younger);
  return _mm256_set_m128(_mm_movehl_ps(b, a), _mm_movelh_ps(a, b));
}
TDOPF_INLINE F as_pair(Pair x) {
  const __m128 p = _mm256_cvtpd_ps(x.p), q = _mm256_cvtpd_ps(x.q);
  return _mm256_set_m128(_mm_unpackhi_ps(p, q), _mm_unpacklo_ps(p, q));
}
TDOPF_INLINE Pair from_twins(F x) {
  const __m128 low = _mm256_castps256_ps128(x), high = _mm256_extractf128_ps(x, 1);
  return {_mm256_cvtps_pd(_mm_movelh_ps(low, high)), _mm256_cvtps_pd(_mm_movehl_ps(high, low))};
}
TDOPF_INLINE Pair from_pair(F x) {
  const __m128 low = _mm256_castps256_ps128(x), high = _mm256_extractf128_ps(x, 1);
  return {_mm256_cvtps_pd(_mm_shuffle_ps(low, high, 0x88)),
          _mm256_cvtps_pd(_mm_shuffle_ps(low, high, 0xdd))};
}
TDOPF_INLINE F pair_of(int twin, F p, F q) {
  return twin ? _mm256_unpackhi_ps(p, q) : _mm256_unpacklo_ps(p, q);
}
TDOPF_INLINE F twin_firsts(F elder, F younger) { return _mm256_shuffle_ps(elder, younger, 0x88); }
TDOPF_INLINE F twin_seconds(F elder, F younger) { return _mm256_shuffle_ps(elder, younger, 0xdd); }
#else
TDOPF_INLINE F choose(SingleMask where, F yes, F no) {
  return (F)(((SingleMask)yes & where) | ((SingleMask)no & ~where));
}
#if defined(__aarch64__)
TDOPF_INLINE F fused(F a, F b, F c) {
  return (F)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
}
#else
TDOPF_INLINE F fused(F a, F b, F c) { return a * b + c; }
#endif
TDOPF_INLINE F square_root(F x) {
  for (int i = 0; i < 4; ++i) x[i] = __builtin_sqrtf(x[i]);
  return x;
}
TDOPF_INLINE F larger(F a, F b) { return choose(a > b, a, b); }
TDOPF_INLINE F firsts(F pair) { return F{pair[0], pair[0], pair[2], pair[2]}; }
TDOPF_INLINE F seconds(F pair) { return F{pair[1], pair[1], pair[3], pair[3]}; }
TDOPF_INLINE F swapped(F pair) { return F{pair[1], pair[0], pair[3], pair[2]}; }
TDOPF_INLINE F spliced(F first, F second) { return F{first[0], second[1], first[2], second[3]}; }

TDOPF_INLINE F twins(V elder, V younger) {
  return F{float(elder[0]), float(elder[1]), float(younger[0]), float(younger[1])};
}
TDOPF_INLINE F as_pair(Pair x) {
  return F{float(x.p[0]), float(x.q[0]), float(x.p[1]), float(x.q[1])};
}
TDOPF_INLINE Pair from_twins(F x) { return {V{x[0], x[1]}, V{x[2], x[3]}}; }
TDOPF_INLINE Pair from_pair(F x) { return {V{x[0], x[2]}, V{x[1], x[3]}}; }
TDOPF_INLINE F pair_of(int twin, F p, F q) {
  return twin ? F{p[2], q[2], p[3], q[3]} : F{p[0], q[0], p[1], q[1]};
}
TDOPF_INLINE F twin_firsts(F elder, F younger) {
  return F{elder[0], elder[2], younger[0], younger[2]};
}
TDOPF_INLINE F twin_seconds(F elder, F younger) {
  return F{elder[1], elder[3], younger[1], younger[3]};
}
#endif

TDOPF_INLINE F magnitude(F x) { return (F)((SingleMask)x & INT32_MAX); }
TDOPF_INLINE F only(SingleMask where, F x) { return (F)((SingleMask)x & where); }
TDOPF_INLINE SingleMask pair_mask(Mask p, Mask q) { return (SingleMask)spliced((F)p, (F)q); }
TDOPF_INLINE SingleMask twin_mask(Mask lanes) {
  return (SingleMask)twin_firsts((F)lanes, (F)lanes);
}

}  // namespace
