// A network with one hidden layer of ReLUs, for one case in each lane. For each unit it has the input
// weights, the bias and the output weights; and then the output biases. Inputs that many cases share are
// added once.
#pragma once
#include "simd/lanes.h"

namespace {

template <class T, Index INPUTS, Index UNITS, Index OUTPUTS> struct Network {
  using V = Lanes<T>;
  static constexpr Index PITCH = INPUTS + 1 + OUTPUTS;

  const T *weights;

  // Writes each unit's bias.
  INLINE void begin(V *sums) const {
    for (Index u = 0; u < UNITS; u++) sums[u] = splat(weights[u * PITCH + INPUTS]);
  }

  // Adds the inputs from number `first` on to each unit's sum. A block of sums stays in registers.
  template <Index COUNT>
  INLINE void add(Index first, const V (&inputs)[COUNT], const V *before, V *after) const {
#pragma GCC unroll 1
    for (Index u = 0; u < UNITS; u += BLOCK<V>) {
      V sum[BLOCK<V>];
      add_block(u, first, inputs, [&](Index unit) ALWAYS_INLINE { return before[unit]; }, sum);
      unrolled<BLOCK<V>>([&](auto n) ALWAYS_INLINE { after[u + n] = sum[n]; });
    }
  }

  // Adds the last of the inputs to each sum before(unit), and writes the outputs. X is a register, or a
  // bundle of them, which share each load of a weight.
  template <class X, Index COUNT, class Before>
  INLINE void finish(Index first, const X (&inputs)[COUNT], Before before, X *out) const {
    X hidden[UNITS];
#pragma GCC unroll 1
    for (Index u = 0; u < UNITS; u += BLOCK<X>) {
      X sum[BLOCK<X>];
      add_block(u, first, inputs, before, sum);
      unrolled<BLOCK<X>>([&](auto n) ALWAYS_INLINE { hidden[u + n] = at_least(sum[n], X{}); });
    }

    X total[OUTPUTS];
    unrolled<OUTPUTS>([&](auto o) ALWAYS_INLINE { total[o] = weights[UNITS * PITCH + o] - X{}; });
#pragma GCC unroll 2
    for (Index u = 0; u < UNITS; u++) {
      const T *const onward = weights + u * PITCH + INPUTS + 1;
      unrolled<OUTPUTS>([&](auto o) ALWAYS_INLINE { total[o] = total[o] + onward[o] * hidden[u]; });
    }
    unrolled<OUTPUTS>([&](auto o) ALWAYS_INLINE { out[o] = total[o]; });
  }

 private:
  template <class X> static constexpr Index BLOCK = sizeof(X) == sizeof(V) ? 8 : UNITS % 6 ? 4 : 6;
  static_assert(UNITS % 8 == 0);

  template <class X, Index COUNT, class Before>
  INLINE void add_block(Index u, Index first, const X (&inputs)[COUNT], Before before, X *sum) const {
    unrolled<BLOCK<X>>([&](auto n) ALWAYS_INLINE { sum[n] = before(u + n); });
#pragma GCC unroll 1
    for (Index i = 0; i < COUNT; i++) {
      const T *const column = weights + u * PITCH + first + i;
      unrolled<BLOCK<X>>([&](auto n) ALWAYS_INLINE { sum[n] = sum[n] + column[n * PITCH] * inputs[i]; });
    }
  }
};

}  // namespace
