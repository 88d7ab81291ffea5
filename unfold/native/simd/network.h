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
    for (Index u = 0; u < UNITS; u += BLOCK) {
      V sum[BLOCK];
      add_block(u, first, inputs, before, sum);
      unrolled<BLOCK>([&](auto n) ALWAYS_INLINE { after[u + n] = sum[n]; });
    }
  }

  // Adds the last of the inputs likewise, and writes the outputs.
  template <Index COUNT>
  INLINE void finish(Index first, const V (&inputs)[COUNT], const V *before, V *out) const {
    V total[OUTPUTS];
    unrolled<OUTPUTS>([&](auto o) ALWAYS_INLINE { total[o] = splat(weights[UNITS * PITCH + o]); });
#pragma GCC unroll 1
    for (Index u = 0; u < UNITS; u += BLOCK) {
      V sum[BLOCK];
      add_block(u, first, inputs, before, sum);
      unrolled<BLOCK>([&](auto n) ALWAYS_INLINE {
        const V hidden = at_least(sum[n], V{});
        const T *const onward = weights + (u + n) * PITCH + INPUTS + 1;
        unrolled<OUTPUTS>([&](auto o) ALWAYS_INLINE { total[o] += onward[o] * hidden; });
      });
    }
    unrolled<OUTPUTS>([&](auto o) ALWAYS_INLINE { out[o] = total[o]; });
  }

 private:
  static constexpr Index BLOCK = 8;
  static_assert(UNITS % BLOCK == 0);

  template <Index COUNT>
  INLINE void add_block(Index u, Index first, const V (&inputs)[COUNT], const V *before, V *sum) const {
    unrolled<BLOCK>([&](auto n) ALWAYS_INLINE { sum[n] = before[u + n]; });
#pragma GCC unroll 1
    for (Index i = 0; i < COUNT; i++) {
      const T *const column = weights + u * PITCH + first + i;
      unrolled<BLOCK>([&](auto n) ALWAYS_INLINE { sum[n] += column[n * PITCH] * inputs[i]; });
    }
  }
};

}  // namespace
