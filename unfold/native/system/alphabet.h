// The levels of one real axis, as in constellation.py.
#pragma once
#include "job.h"
#include "system/labels.h"

namespace {

template <class T> struct Alphabet {
  using V = Lanes<T>;

  V reciprocal, spacing;  // of two levels' distance, and that distance
  V low, high;            // the lowest and the highest cell
  Index levels, bits;
  T half_distance;

  explicit Alphabet(const Job &job)
      : reciprocal(splat(T(0.5 / job.margin))),
        spacing(splat(2 * T(job.margin))),
        low(splat(T(-job.levels / 2))),
        high(splat(T(job.levels / 2 - 1))),
        levels(job.levels),
        bits(__builtin_ctzll(job.levels)),
        half_distance(job.margin) {}

  T level(Index l) const { return (2 * l + 1 - levels) * half_distance; }
  T a_max() const { return level(levels - 1); }

  // The same grid, with only the inner `count` levels in each lane. `levels` and `bits` stay the grid's.
  INLINE Alphabet narrowed(V count) const {
    Alphabet inner = *this;
    inner.low = count * T(-0.5);
    inner.high = count * T(0.5) - 1;
    return inner;
  }

  // The largest level in each lane.
  INLINE V outermost() const { return (2 * high + 1) * half_distance; }

  // Returns the level that is nearest to each entry.
  INLINE V operator()(V x) const { return (cell(x) + T(0.5)) * spacing; }

  // The same but for rounding, with a shorter wait for the result.
  INLINE V quickly(V x) const { return cell(x) * spacing + half_distance; }

 private:
  INLINE V cell(V x) const { return rounded(clip(x * reciprocal - T(0.5), low, high)); }
};

// Yields the levels in the order of their distance from a point. X is T or Lanes<T>.
template <class X> struct Zigzag {
  X level, step;

  // Where one side is used up, it goes on along the other.
  template <class T> INLINE void advance(T spacing, T edge) {
    const X tried = level + step;
    const X outward = step > 0 ? X{} + spacing : X{} - spacing;
    const auto inside = magnitude(tried) < edge;
    level = inside ? tried : level - outward;
    step = inside ? -step - outward : step + outward;
  }
};

}  // namespace
