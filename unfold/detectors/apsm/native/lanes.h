// SIMD vectors through the vector extension of GCC and Clang. Each lane is one received vector.
#pragma once
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#define INLINE inline __attribute__((always_inline))

// Everything is private to one compilation, so the linker cannot mix instruction sets.
namespace {

using Index = int64_t;

template <class T> struct Real;
template <> struct Real<float> {
  typedef float Lanes __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr float eps = __FLT_EPSILON__, tiny = __FLT_MIN__, huge = __FLT_MAX__;
};
template <> struct Real<double> {
  typedef double Lanes __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr double eps = __DBL_EPSILON__, tiny = __DBL_MIN__, huge = __DBL_MAX__;
};
template <class T> using Lanes = typename Real<T>::Lanes;
template <class T> constexpr Index WIDTH = VECTOR_BYTES / sizeof(T);

template <class T> INLINE Lanes<T> splat(T value) { return value - Lanes<T>{}; }

// These pass a NaN in x on.
template <class V> INLINE V at_most(V x, V bound) { return bound < x ? bound : x; }
template <class V> INLINE V at_least(V x, V bound) { return bound > x ? bound : x; }
template <class V> INLINE V clip(V x, V low, V high) { return at_most(at_least(x, low), high); }
template <class V> INLINE V magnitude(V x) { return at_least(x, -x); }

template <class T> INLINE double total(Lanes<T> x) {
  double sum = 0;
  for (Index lane = 0; lane < WIDTH<T>; lane++) sum += x[lane];
  return sum;
}

constexpr Index round_up(Index n, Index unit) { return (n + unit - 1) / unit * unit; }

// Hands out aligned arrays from one block. Without a block it only counts the bytes.
struct Arena {
  char *block = nullptr;
  Index used = 0;

  template <class E> E *take(Index count) {
    E *array = block ? reinterpret_cast<E *>(block + used) : nullptr;
    const Index bytes = count * sizeof(E);
    used += round_up(bytes, 64);
#ifdef __SANITIZE_ADDRESS__  // a guard behind each array, or an overrun within the block goes unseen
    used += 256;
    if (block) __asan_poison_memory_region(reinterpret_cast<char *>(array) + bytes, 256);
#endif
    return array;
  }
};

}  // namespace
