// exp, log and the square root of each lane. The series are good to 2e-7 in float32, and to 1e-14 in double.
#pragma once
#include "simd/lanes.h"

namespace {

using Floats = Lanes<float>;
using Doubles = Lanes<double>;

template <class V, class F> INLINE V each_lane(V x, F function) {
  for (Index l = 0; l < Index(sizeof x / sizeof x[0]); l++) x[l] = function(x[l]);
  return x;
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

// Returns the sum of coefficient(n) x^n over n from FROM up to TERMS, over x^FROM.
template <Index TERMS, Index FROM = 0, class V, class Coefficient>
INLINE V series(V x, Coefficient coefficient) {
  const Element<V> own = coefficient(FROM);
  if constexpr (FROM + 1 == TERMS) return splat(own);
  else return own + x * series<TERMS, FROM + 1>(x, coefficient);
}

constexpr double factorial(Index n) { return n ? n * factorial(n - 1) : 1; }

// Returns 2 atanh(t), which is log((1 + t) / (1 - t)).
template <Index TERMS, class V> INLINE V twice_atanh(V t) {
  return t * series<TERMS>(t * t, [](Index n) { return 2.0 / (2 * n + 1); });
}

// For x below 80. It stops at e^-40, since products with smaller values would be denormal, and slow.
template <class V> INLINE V exponential(V x, Element<V> least = -40) {
  using T = Element<V>;
  const T rounder = T(1.5) / Real<T>::eps;
  x = at_least(x, splat(least));
  const V shifted = x * T(M_LOG2E) + rounder;
  const V r = x - (shifted - rounder) * T(M_LN2);
  const V near_zero = series<(sizeof(T) == 4 ? 7 : 12)>(r, [](Index n) { return 1 / factorial(n); });
  return near_zero * V((Unsigned<T>(shifted) << Real<T>::fraction) + Unsigned<T>(splat(T(1))));
}

// For x > 0: x = m 2^e with m near one, and log m = 2 atanh((m - 1) / (m + 1)).
template <class V> INLINE V logarithm(V x) {
  using T = Element<V>;
  using Bits = Unsigned<T>;
  const Bits one = Bits(splat(T(1)));
  const Bits bits = Bits(x) & ~Bits(-V{});
  const Bits biased = (bits + one - Bits(splat(T(M_SQRT1_2)))) >> Real<T>::fraction;
  const V m = V(bits + one - (biased << Real<T>::fraction));

  // The last bits of 1 / eps count ones, which turns the exponent into a float.
  const Bits large = Bits(splat(1 / Real<T>::eps));
  const V e = V(large + biased) - V(large + (one >> Real<T>::fraction));
  return e * T(M_LN2) + twice_atanh<(sizeof(T) == 4 ? 4 : 9)>((m - 1) / (m + 1));
}

// Returns log((1 + a) / (1 + b)), for a and b from zero to one. That ratio is near enough to one already.
template <class V> INLINE V log_of_sums(V a, V b) {
  return twice_atanh<(sizeof(Element<V>) == 4 ? 6 : 14)>((a - b) / (2 + a + b));
}

}  // namespace
