// exp, log and the square root of each lane. Float32 uses series, good to about 2e-7.
#pragma once
#include "simd/lanes.h"

namespace {

using Floats = Lanes<float>;
using Doubles = Lanes<double>;

template <class V, class F> INLINE V each_lane(V x, F function) {
  for (Index l = 0; l < Index(sizeof x / sizeof x[0]); l++) x[l] = function(x[l]);
  return x;
}

NOT_INLINE Doubles exponential(Doubles x) {
  return each_lane(x, [](double a) { return exp(a); });
}
NOT_INLINE Doubles logarithm(Doubles x) {
  return each_lane(x, [](double a) { return log(a); });
}
INLINE Doubles root(Doubles x) {
  return each_lane(x, [](double a) { return __builtin_sqrt(a); });
}

INLINE Floats root(Floats x) {
#if VECTOR_BYTES == 32 && defined(__AVX2__)
  return __builtin_ia32_sqrtps256(x);
#elif VECTOR_BYTES == 64 && defined(__AVX512F__) && !defined(__clang__)
  return __builtin_ia32_sqrtps512_mask(x, x, -1, 4);
#else
  return each_lane(x, [](float a) { return __builtin_sqrtf(a); });
#endif
}

// For x below 80. It stops at e^-40, since products with smaller values would be denormal, and slow.
INLINE Floats exponential(Floats x, float least = -40) {
  const float rounder = 1.5f / Real<float>::eps;
  x = at_least(x, splat(least));
  const Floats shifted = x * 1.44269504f + rounder;
  const Floats r = x - (shifted - rounder) * 0.693147181f;
  const Floats series =
      1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
  return series * (Floats)(((Unsigned<float>)shifted + 127) << 23);
}

// For x > 0: x = m 2^e with m near one, and log m = 2 atanh((m - 1) / (m + 1)).
INLINE Floats logarithm(Floats x) {
  const Whole<float> bits = (Whole<float>)x & 0x7fffffff;
  const Whole<float> e = (bits - 0x3f3504f3) >> 23;
  const Floats m = (Floats)(bits - e * (1 << 23));
  const Floats t = (m - 1) / (m + 1);
  const Floats u = t * t;
  return __builtin_convertvector(e, Floats) * 0.693147181f +
         t * (2 + u * (2 / 3.f + u * (2 / 5.f + u * (2 / 7.f))));
}

// Returns log((1 + a) / (1 + b)), for a and b from zero to one. That ratio is near enough to one already.
INLINE Doubles log_of_sums(Doubles a, Doubles b) { return logarithm((1 + a) / (1 + b)); }
INLINE Floats log_of_sums(Floats a, Floats b) {
  const Floats t = (a - b) / (2 + a + b);
  const Floats u = t * t;
  return t * (2 + u * (2 / 3.f + u * (2 / 5.f + u * (2 / 7.f + u * (2 / 9.f + u * (2 / 11.f))))));
}

}  // namespace
