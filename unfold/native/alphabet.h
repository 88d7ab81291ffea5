// The levels of one real axis and their bits, as in constellation.py.
#pragma once
#include "job.h"
#include "lanes.h"

namespace {

constexpr Index MOST_LEVELS = 16, MOST_BITS = 4;

template <class T> struct Alphabet {
  using V = Lanes<T>;

  V reciprocal, spacing, low, high;
  Index levels, bits;
  T margin;

  explicit Alphabet(const Job &job)
      : reciprocal(splat(T(0.5 / job.margin))),
        spacing(splat(2 * T(job.margin))),
        low(splat(T(-job.levels / 2))),
        high(splat(T(job.levels / 2 - 1))),
        levels(job.levels),
        bits(__builtin_ctzll(job.levels)),
        margin(job.margin) {}

  T level(Index l) const { return (2 * l + 1 - levels) * margin; }
  T a_max() const { return level(levels - 1); }

  // The nearest level.
  INLINE V operator()(V x) const {
    const T rounder = T(1.5) / Real<T>::eps;  // adding it drops the fraction, ties to even
    const V cell = clip(x * reciprocal - T(0.5), low, high);
    return ((cell + rounder) - rounder + T(0.5)) * spacing;
  }

  // The same but for rounding, with a shorter wait for the result.
  INLINE V quickly(V x) const {
#if VECTOR_BYTES == 32 && defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      return __builtin_ia32_roundps256(clip(x * reciprocal - T(0.5), low, high), 8) * spacing + margin;
#endif
    return (*this)(x);
  }
};

// Yields the levels in the order of their distance from a point. X is T or Lanes<T>.
template <class X> struct Zigzag {
  X level, step;

  template <class T> INLINE void advance(T spacing, T edge) {
    const X tried = level + step, outward = step > 0 ? X{} + spacing : X{} - spacing;
    const auto inside = magnitude(tried) < edge;
    level = inside ? tried : level - outward;  // one side is used up, so go on along the other
    step = inside ? -step - outward : step + outward;
  }
};

}  // namespace
