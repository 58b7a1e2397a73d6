// An F as twins: one quantity of two branches, ordered so that one shuffle makes a pair.
#pragma once

#include "singles.h"

namespace {

#if defined(__AVX2__)
TDOPF_INLINE F twins(V elder, V younger) {
  const __m128 a = _mm256_cvtpd_ps(elder), b = _mm256_cvtpd_ps(younger);
  return _mm256_set_m128(_mm_movehl_ps(b, a), _mm_movelh_ps(a, b));
}
TDOPF_INLINE Pair from_twins(F x) {
  const __m128 low = _mm256_castps256_ps128(x), high = _mm256_extractf128_ps(x, 1);
  return {_mm256_cvtps_pd(_mm_movelh_ps(low, high)), _mm256_cvtps_pd(_mm_movehl_ps(high, low))};
}
TDOPF_INLINE F pair_of(int twin, F p, F q) {
  return twin ? _mm256_unpackhi_ps(p, q) : _mm256_unpacklo_ps(p, q);
}
TDOPF_INLINE F twin_firsts(F elder, F younger) { return _mm256_shuffle_ps(elder, younger, 0x88); }
TDOPF_INLINE F twin_seconds(F elder, F younger) { return _mm256_shuffle_ps(elder, younger, 0xdd); }
#else
TDOPF_INLINE F twins(V elder, V younger) {
  return F{float(elder[0]), float(elder[1]), float(younger[0]), float(younger[1])};
}
TDOPF_INLINE Pair from_twins(F x) { return {V{x[0], x[1]}, V{x[2], x[3]}}; }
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

TDOPF_INLINE SingleMask twin_mask(Mask lanes) {
  return (SingleMask)twin_firsts((F)lanes, (F)lanes);
}

}  // namespace
