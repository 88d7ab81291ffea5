// Batcher's sorting networks over a power of two of registers, eight or more. Each lane is a list of its own.
#pragma once
#include "simd/sort.h"

namespace {

// Merges two sorted halves of the registers that lie STEP apart, by the odd-even network.
template <Index N, Index FIRST, Index STEP, class I> INLINE void merge_odd_even(I *x) {
  if constexpr (2 * STEP < N) {
    merge_odd_even<N, FIRST, 2 * STEP>(x);
    merge_odd_even<N, FIRST + STEP, 2 * STEP>(x);
    unrolled<N / STEP / 2 - 1>([&](Index n) ALWAYS_INLINE {
      order(true, x[FIRST + (2 * n + 1) * STEP], x[FIRST + (2 * n + 2) * STEP]);
    });
  } else {
    order(true, x[FIRST], x[FIRST + STEP]);
  }
}

template <Index N, Index FIRST = 0, class I> INLINE void sort_odd_even(I *x) {
  if constexpr (N > 1) {
    sort_odd_even<N / 2, FIRST>(x);
    sort_odd_even<N / 2, FIRST + N / 2>(x);
    merge_odd_even<N, FIRST, 1>(x);
  }
}

template <Index N, Index FIRST = 0, class I> INLINE void sort_bitonic(I *x) {
  if constexpr (N > 1) {
    unrolled<N / 2>([&](Index n) ALWAYS_INLINE { order(true, x[FIRST + n], x[FIRST + N / 2 + n]); });
    sort_bitonic<N / 2, FIRST>(x);
    sort_bitonic<N / 2, FIRST + N / 2>(x);
  }
}

// Sorts lists that rise and then fall.
template <class I> NOT_INLINE void merge_lanes(I *x, Index count) {
  if (count == 8) return in_registers<8>(x, [](I *copy) ALWAYS_INLINE { sort_bitonic<8>(copy); });
  if (count == 16) return in_registers<16>(x, [](I *copy) ALWAYS_INLINE { sort_bitonic<16>(copy); });
#pragma GCC unroll 2
  for (Index n = 0; n < count / 2; n++) order(true, x[n], x[count / 2 + n]);
  merge_lanes(x, count / 2);
  merge_lanes(x + count / 2, count / 2);
}

// Sorts any lists.
template <class I> NOT_INLINE void sort_lanes(I *x, Index count) {
  if (count == 8) return in_registers<8>(x, [](I *copy) ALWAYS_INLINE { sort_odd_even<8>(copy); });
  if (count == 16) return in_registers<16>(x, [](I *copy) ALWAYS_INLINE { sort_odd_even<16>(copy); });
  sort_lanes(x, count / 2);
  sort_lanes(x + count / 2, count / 2);
#pragma GCC unroll 2
  for (Index n = 0; n < count / 2; n++) order(true, x[n], x[count - 1 - n]);
  merge_lanes(x, count / 2);
  merge_lanes(x + count / 2, count / 2);
}

// Leaves the least numbers of two sorted lists in the first, sorted.
template <class I> INLINE void keep_least_of_lanes(I *x, const I *other, Index count) {
#pragma GCC unroll 2
  for (Index n = 0; n < count; n++) x[n] = at_most(x[n], other[count - 1 - n]);
  merge_lanes(x, count);
}

}  // namespace
