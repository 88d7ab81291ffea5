// Between the levels of real entries and their bits. Each lane is an entry of its own.
#pragma once
#include "simd/functions.h"

namespace {

constexpr Index MOST_LEVELS = 16;  // of an axis
constexpr Index MOST_AXIS_BITS = 4;
constexpr float LARGEST_PRIOR = 30;

template <Index LEVELS> constexpr Index BITS_OF = __builtin_ctzll(LEVELS);

// Bit `which` of level l: a Gray code from the top, inverted after the sign.
template <Index LEVELS> constexpr bool bit_of(Index l, Index which) {
  const Index from_top = LEVELS - 1 - l;
  const Index gray = from_top ^ (from_top >> 1);
  return (gray >> (BITS_OF<LEVELS> - 1 - which) & 1) ^ (which > 0);
}

// Calls work(Constant<levels>).
template <class Work> INLINE void with_levels(Index levels, Work work) {
  switch (levels) {
    case 2: return work(Constant<2>());
    case 4: return work(Constant<4>());
    case 8: return work(Constant<8>());
    default: return work(Constant<16>());
  }
}

// Limits the LLRs of one register, which lie `regs` apart, and writes the log of each level's prior,
// `pitch` apart. The likeliest level gets zero. `invalid_levels` is the grid's, from that register on, or
// nothing.
template <Index LEVELS, class T>
INLINE void level_logits(Lanes<T> *llr, const Lanes<T> *invalid_levels, Index regs, Lanes<T> *logits,
                         Index pitch) {
  using V = Lanes<T>;
  V cost[BITS_OF<LEVELS>][2];
  UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
    const V limited = clip(llr[bit * regs], splat(T(-LARGEST_PRIOR)), splat(T(LARGEST_PRIOR)));
    llr[bit * regs] = limited;
    cost[bit][0] = at_most(-limited, V{});
    cost[bit][1] = at_most(limited, V{});
  }
  UNROLLED for (Index l = 0; l < LEVELS; l++) {
    V sum = invalid_levels ? invalid_levels[l * regs] : V{};
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++)
      sum += cost[bit][bit_of<LEVELS>(l, bit)];
    logits[l * pitch] = sum;
  }
}

template <class X> struct Moments {
  X mean, variance;
};

// Returns those of the levels, in half distances, given logits that lie `pitch` apart and are at most zero.
template <Index LEVELS, class T> INLINE Moments<Lanes<T>> prior_moments(const Lanes<T> *logits, Index pitch) {
  using V = Lanes<T>;
  V mass = {};
  V first = {};
  V second = {};
  UNROLLED for (Index l = 0; l < LEVELS; l++) {
    const T level = 2 * l + 1 - LEVELS;
    const V weight = exponential(logits[l * pitch]);
    mass += weight;
    first += level * weight;
    second += level * level * weight;
  }
  const V mean = first / mass;
  return {mean, at_least(second / mass - mean * mean, V{})};
}

// Returns the max-log LLR of a bit, and writes the greatest logit with each of its values to `top`.
template <Index LEVELS, class T>
INLINE Lanes<T> max_log_llr(const Lanes<T> *logits, Index bit, Lanes<T> *top) {
  top[0] = splat(-Real<T>::huge);
  top[1] = top[0];
  UNROLLED for (Index l = 0; l < LEVELS; l++) {
    const bool value = bit_of<LEVELS>(l, bit);
    top[value] = at_least(logits[l], top[value]);
  }
  return top[1] - top[0];
}

// The same as below for many levels. All bits share each level's weight against the likeliest, which the
// compiler works out once. Where a value's weights would underflow, its likeliest level stands in.
template <Index LEVELS, class V> INLINE V quick_llr(const V *logits, Index bit, const V *top) {
  constexpr Element<V> RANGE = sizeof(Element<V>) == 4 ? 80 : 700;
  V greatest = logits[0];
  UNROLLED for (Index l = 1; l < LEVELS; l++)
    greatest = at_least(logits[l], greatest);
  V mass[2] = {};
  UNROLLED for (Index l = 0; l < LEVELS; l++)
    mass[bit_of<LEVELS>(l, bit)] += exponential(logits[l] - greatest, -RANGE);
  const V max_log = top[1] - top[0];
  const V limit = splat(RANGE * 7 / 8);
  const V one = splat(Element<V>(1));
  const V ratio = (max_log < -limit ? one : mass[1]) / (max_log > limit ? one : mass[0]);
  return logarithm(ratio) + (magnitude(max_log) > limit ? max_log : V{});
}

// Returns log P(1)/P(0) of a bit, given the logits of the levels. Those of a Gaussian lie far apart where
// they underflow, so the QUICK way loses nothing for them even in double precision.
template <Index LEVELS, class T, bool QUICK = sizeof(T) == 4>
INLINE Lanes<T> exact_llr(const Lanes<T> *logits, Index bit) {
  using V = Lanes<T>;
  V top[2];
  const V max_log = max_log_llr<LEVELS, T>(logits, bit, top);
  if constexpr (LEVELS == 2) return max_log;
  if constexpr (LEVELS > 4 && QUICK) return quick_llr<LEVELS>(logits, bit, top);

  // Add up the levels with each value, relative to the likeliest. Of two, only the other needs exp.
  V mass[2] = {};
  V least[2] = {top[0], top[1]};
  UNROLLED for (Index l = 0; l < LEVELS; l++) {
    const bool value = bit_of<LEVELS>(l, bit);
    if constexpr (LEVELS == 4) least[value] = at_most(logits[l], least[value]);
    else mass[value] += exponential(logits[l] - top[value]);
  }
  if constexpr (LEVELS > 4) return max_log + logarithm(mass[1] / mass[0]);
  return max_log + log_of_sums(exponential(least[1] - top[1]), exponential(least[0] - top[0]));
}

}  // namespace
