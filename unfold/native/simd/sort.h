// Batcher's bitonic sorting network, on whole numbers in a power of two of registers. It has no branch to
// miss.
#pragma once
#include "simd/lanes.h"

namespace {

constexpr Index SORTED_IN_REGISTERS = 8;

template <class I> constexpr Index LANES = sizeof(I) / sizeof(Element<I>);

// Orders two registers, lane by lane.
template <class I> INLINE void order(bool rising, I &first, I &second) {
  const I lesser = at_most(first, second);
  const I greater = at_least(first, second);
  first = rising ? lesser : greater;
  second = rising ? greater : lesser;
}

// Orders each pair of lanes that lie STEP apart. Runs of RUN lanes rise and fall in turn.
template <bool RISING, Index RUN, Index STEP, class I> INLINE void order_lanes(I &x) {
  I greater = exchanged<STEP>(x);
  order(true, x, greater);
  x = shuffled(x, greater, [](Index l) ALWAYS_INLINE {
    return (bool(l & STEP) != bool(l & RUN)) == RISING ? LANES<I> + l : l;
  });
}

// Sorts each run of RUN numbers in N registers, if it rises and then falls. All registers take a step
// together.
template <bool RISING, Index N, Index RUN, Index STEP = RUN / 2, class I> INLINE void merge_runs(I *x) {
  unrolled<N>([&](auto r) ALWAYS_INLINE {
    constexpr bool rising = RISING != bool(r * LANES<I> & RUN);
    if constexpr (STEP < LANES<I>) order_lanes<rising, RUN, STEP>(x[r]);
    else if constexpr (!(r * LANES<I> & STEP)) order(rising, x[r], x[r + STEP / LANES<I>]);
  });
  if constexpr (STEP > 1) merge_runs<RISING, N, RUN, STEP / 2>(x);
}

// Sorts each run of RUN numbers. They rise and fall in turn.
template <bool RISING, Index N, Index RUN, class I> INLINE void sort_runs(I *x) {
  if constexpr (RUN > 2) sort_runs<RISING, N, RUN / 2>(x);
  merge_runs<RISING, N, RUN>(x);
}

// Calls work(copy) on a copy of N registers, which the compiler need not keep in memory.
template <Index N, class I, class Work> INLINE void in_registers(I *x, Work work) {
  I copy[N];
  unrolled<N>([&](auto r) ALWAYS_INLINE { copy[r] = x[r]; });
  work(copy);
  unrolled<N>([&](auto r) ALWAYS_INLINE { x[r] = copy[r]; });
}

// Sorts `count` registers whose numbers rise and then fall.
template <bool RISING, Index N, class I> INLINE void merge(I *x, Constant<N>) {
  in_registers<N>(x, [](I *copy) ALWAYS_INLINE { merge_runs<RISING, N, N * LANES<I>>(copy); });
}
template <bool RISING, class I> NOT_INLINE void merge(I *x, Index count) {
  if (count == SORTED_IN_REGISTERS) return merge<RISING>(x, Constant<SORTED_IN_REGISTERS>());
  for (Index r = 0; r < count / 2; r++) order(RISING, x[r], x[count / 2 + r]);
  merge<RISING>(x, count / 2);
  merge<RISING>(x + count / 2, count / 2);
}

// Sorts `count` registers.
template <bool RISING, Index N, class I> INLINE void sort(I *x, Constant<N>) {
  in_registers<N>(x, [](I *copy) ALWAYS_INLINE { sort_runs<RISING, N, N * LANES<I>>(copy); });
}
template <bool RISING, class I> NOT_INLINE void sort(I *x, Index count) {
  if (count == SORTED_IN_REGISTERS) return sort<RISING>(x, Constant<SORTED_IN_REGISTERS>());
  sort<true>(x, count / 2);
  sort<false>(x + count / 2, count / 2);
  merge<RISING>(x, count);
}

// Sorts `count` registers to rise, and as many after them to fall.
template <Index N, class I> INLINE void sort_halves(I *x, Constant<N>) {
  in_registers<2 * N>(x, [](I *copy) ALWAYS_INLINE { sort_runs<true, 2 * N, N * LANES<I>>(copy); });
}
template <class I> INLINE void sort_halves(I *x, Index count) {
  sort<true>(x, count);
  sort<false>(x + count, count);
}

// Of such halves, leaves the least numbers in the first, sorted.
template <class I, class Count> INLINE void keep_least(I *x, Count count) {
  for (Index r = 0; r < count; r++) x[r] = at_most(x[r], x[count + r]);
  merge<true>(x, count);
}

}  // namespace
