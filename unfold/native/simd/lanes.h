// SIMD vectors through the vector extension of GCC and Clang.
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

#include <type_traits>
#include <utility>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#define ALWAYS_INLINE __attribute__((always_inline))
#define INLINE inline ALWAYS_INLINE
#define NOT_INLINE inline __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16")

// Everything is private to one compilation, so the linker cannot mix instruction sets.
namespace {

using Index = int64_t;

// A number that is known when compiling, as an argument of a generic lambda.
template <Index N> using Constant = std::integral_constant<Index, N>;

// Calls work(Constant<0>) to work(Constant<N - 1>). Unlike an unrolled loop, this always lets GCC keep
// an array that the work indexes in registers.
template <Index N, Index FROM = 0, class Work> INLINE void unrolled(Work work) {
  if constexpr (FROM < N) {
    work(Constant<FROM>());
    unrolled<N, FROM + 1>(work);
  }
}

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr Index SIMD_REGISTERS = 32;
#else
constexpr Index SIMD_REGISTERS = 16;
#endif

template <class T> struct Real;
template <> struct Real<float> {
  typedef float Lanes __attribute__((vector_size(VECTOR_BYTES)));
  typedef int32_t Whole __attribute__((vector_size(VECTOR_BYTES)));
  typedef uint32_t Unsigned __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr float eps = __FLT_EPSILON__;
  static constexpr float tiny = __FLT_MIN__;
  static constexpr float huge = __FLT_MAX__;
  static constexpr int fraction = 23;  // its bits
};
template <> struct Real<double> {
  typedef double Lanes __attribute__((vector_size(VECTOR_BYTES)));
  typedef int64_t Whole __attribute__((vector_size(VECTOR_BYTES)));
  typedef uint64_t Unsigned __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr double eps = __DBL_EPSILON__;
  static constexpr double tiny = __DBL_MIN__;
  static constexpr double huge = __DBL_MAX__;
  static constexpr int fraction = 52;
};
template <class T> using Lanes = typename Real<T>::Lanes;
template <class T> using Whole = typename Real<T>::Whole;
template <class T> using Unsigned = typename Real<T>::Unsigned;
template <class T> constexpr Index WIDTH = VECTOR_BYTES / sizeof(T);

template <class V> using Element = std::decay_t<decltype(V{}[0])>;

// The numbers in an array of registers.
template <class T> INLINE T *entries(Lanes<T> *x) { return reinterpret_cast<T *>(x); }
template <class T> INLINE const T *entries(const Lanes<T> *x) { return reinterpret_cast<const T *>(x); }

template <class T> INLINE Lanes<T> splat(T value) { return value - Lanes<T>{}; }

template <class T> INLINE Lanes<T> unaligned(const T *from) {
  Lanes<T> x;
  memcpy(&x, from, sizeof x);
  return x;
}

// Repeats two numbers over the lanes.
template <class T> INLINE Lanes<T> splat_pair(const T *pair) {
  if constexpr (sizeof(T) == 4) {
    int64_t both;
    memcpy(&both, pair, sizeof both);
    return (Lanes<T>)(Whole<double>{} + both);
  } else {
    Lanes<T> x = {};
    UNROLLED for (Index l = 0; l < WIDTH<T>; l++)
      x[l] = pair[l & 1];
    return x;
  }
}

// These pass a NaN in x on.
template <class V> INLINE V at_most(V x, V bound) { return bound < x ? bound : x; }
template <class V> INLINE V at_least(V x, V bound) { return bound > x ? bound : x; }
#if VECTOR_BYTES == 32 && defined(__AVX2__)  // against a constant, GCC would compare and blend
INLINE Lanes<float> at_most(Lanes<float> x, Lanes<float> bound) { return __builtin_ia32_minps256(bound, x); }
INLINE Lanes<float> at_least(Lanes<float> x, Lanes<float> bound) { return __builtin_ia32_maxps256(bound, x); }
#elif VECTOR_BYTES == 64 && defined(__AVX512F__) && !defined(__clang__)
INLINE Lanes<float> at_most(Lanes<float> x, Lanes<float> bound) {
  return __builtin_ia32_minps512_mask(bound, x, x, -1, 4);
}
INLINE Lanes<float> at_least(Lanes<float> x, Lanes<float> bound) {
  return __builtin_ia32_maxps512_mask(bound, x, x, -1, 4);
}
#endif
template <class V> INLINE V clip(V x, V low, V high) { return at_most(at_least(x, low), high); }
template <class V> INLINE V magnitude(V x) { return at_least(x, -x); }

// Turns x over where `other` is negative.
template <class V> INLINE V signed_as(V x, V other) {
  using Bits = decltype(x < x);
  return (V)((Bits)x ^ ((Bits)other & (Bits)(-V{})));
}

// To the nearest whole number, ties to even. Adding a large number drops the fraction.
template <class V> INLINE V rounded(V x) {
#if VECTOR_BYTES == 32 && defined(__AVX2__)
  if constexpr (sizeof(Element<V>) == 4) return __builtin_ia32_roundps256(x, 8);
#endif
  const Element<V> large = Element<V>(1.5) / Real<Element<V>>::eps;
  return (x + large) - large;
}

template <class T> INLINE double total(Lanes<T> x) {
  double sum = 0;
  for (Index lane = 0; lane < WIDTH<T>; lane++) sum += x[lane];
  return sum;
}

// Keeps a value that is used twice from being loaded twice, which would make loads the limit.
template <class V> INLINE V in_register(V x) {
#if defined(__AVX512F__) || (defined(__AVX2__) && VECTOR_BYTES == 32)
  asm("" : "+v"(x));
#endif
  return x;
}

// Lane l takes lane from(l) of a and b, which count as one long register.
template <class V, class From> INLINE V shuffled(V a, V b, From from) {
  constexpr Index LANES = sizeof a / sizeof a[0];
#ifdef __clang__
  V out = {};
#pragma unroll
  for (Index l = 0; l < LANES; l++) out[l] = from(l) < LANES ? a[from(l)] : b[from(l) - LANES];
  return out;
#else
  decltype(a < a) lanes = {};
  UNROLLED for (Index l = 0; l < LANES; l++)
    lanes[l] = from(l);
  return __builtin_shuffle(a, b, lanes);
#endif
}

// Lane l takes the value of lane l ^ STEP.
template <Index STEP, class V> INLINE V exchanged(V x) {
  return shuffled(x, x, [](Index l) ALWAYS_INLINE { return l ^ STEP; });
}

// Combines all lanes, and leaves the result in each.
template <Index STEP = 1, class V, class Join> INLINE V across(V x, Join join) {
  if constexpr (STEP * sizeof x[0] == sizeof x) return x;
  else return across<2 * STEP>(join(x, exchanged<STEP>(x)), join);
}
template <class V> INLINE V sum_of(V x) {
  return across(x, [](V a, V b) { return a + b; });
}
template <class V> INLINE V least_of(V x) {
  return across(x, [](V a, V b) { return at_most(a, b); });
}
template <class V> INLINE V most_of(V x) {
  return across(x, [](V a, V b) { return at_least(a, b); });
}

// Tells whether a comparison holds in any lane.
template <class Mask> INLINE bool any_of(Mask holds) {
#if VECTOR_BYTES == 32 && defined(__AVX2__)
  return __builtin_ia32_movmskps256(Lanes<float>(holds));
#else
  return across(holds, [](Mask a, Mask b) { return a | b; })[0];
#endif
}

template <class T> INLINE Lanes<T> lane_numbers() {
  Lanes<T> out = {};
  UNROLLED for (Index l = 0; l < WIDTH<T>; l++)
    out[l] = l;
  return out;
}

// Minus one in the even lanes, and one in the odd ones.
template <class V> INLINE V alternating() {
  return shuffled(V{} - 1, V{} + 1, [](Index l) ALWAYS_INLINE { return l % 2 * WIDTH<Element<V>>; });
}

// Multiplies (re, im) pairs by i.
template <class V> INLINE V times_i(V x) { return alternating<V>() * exchanged<1>(x); }

// Turns each pair (a, b) into (a + b, a - b).
template <class V> INLINE V sum_and_difference(V x) { return exchanged<1>(x) - alternating<V>() * x; }

// How many units cover n.
constexpr Index parts(Index n, Index unit) { return (n + unit - 1) / unit; }
constexpr Index round_up(Index n, Index unit) { return parts(n, unit) * unit; }

// The bits that an index below `size`, which is at least two, can have.
INLINE int32_t index_mask(Index size) { return (2 << (63 - __builtin_clzll(size - 1))) - 1; }

// Returns the index of the least of `count` registers of numbers above zero. The index rides in the
// last bits of its number, so those that nearly tie go by their order.
template <class T> INLINE Index index_of_least(const Lanes<T> *x, Index count) {
  const int32_t mask = index_mask(count * WIDTH<T>);
  const Whole<T> numbers = __builtin_convertvector(lane_numbers<T>(), Whole<T>);
  Whole<T> least = ((Whole<T>)x[0] & ~mask) | numbers;
  for (Index r = 1; r < count; r++)
    least = at_most(least, ((Whole<T>)x[r] & ~mask) | (numbers + int32_t(r * WIDTH<T>)));
  return least_of(least)[0] & mask;
}

}  // namespace
