// A decoder's LLRs for one vector, as in system/prior.py.
#pragma once
#include "system/bits.h"

namespace {

template <class T> struct Prior {
  using V = Lanes<T>;

  const System<T> &system;
  V *llr, *logits;     // [bits] and [levels] vectors; without a prior, zero but for invalid levels
  V *mean, *variance;  // a user's two entries share their mean variance

  Prior(const System<T> &system, Arena &arena)
      : system(system),
        llr(system.vector(arena, system.alphabet.bits)),
        logits(system.vector(arena, system.alphabet.levels)),
        mean(system.vector(arena)),
        variance(system.vector(arena)) {
    if (logits) memcpy(logits, system.grid.invalid_levels, system.alphabet.levels * system.regs * sizeof(V));
  }

  void load(Index index, const void *prior) {
    const Index regs = system.regs;
    const T half_distance = system.alphabet.half_distance;
    with_levels(system.alphabet.levels, [&](auto levels) {
      read_prior<levels>(system, prior, index, llr);
#pragma GCC unroll 1
      for (Index r = 0; r < regs; r++) {
        level_logits<levels, T>(llr + r, system.grid.invalid_levels + r, regs, logits + r, regs);
        const Moments<V> in_margins = prior_moments<levels, T>(logits + r, regs);
        const V own = in_margins.variance * (half_distance * half_distance) * system.live[r];
        mean[r] = in_margins.mean * half_distance * system.live[r];
        variance[r] = at_least((own + exchanged<1>(own)) / T(system.job.axes), splat(T(1e-4)));
      }
    });
  }

  // Writes the extrinsic LLRs of register r, `pitch` apart, for the log-likelihood
  // (slope s - precision s^2 / 2) / noise.
  template <Index LEVELS> NOT_INLINE void demap(Index r, V slope, V precision, V *out, Index pitch) const {
    const V linear = slope / system.noise;
    const V curve = precision / (2 * system.noise);
    V both[LEVELS];
    UNROLLED for (Index l = 0; l < LEVELS; l++) {
      const T level = (2 * l + 1 - LEVELS) * system.alphabet.half_distance;
      both[l] = level * (linear - curve * level) + logits[l * system.regs + r];
    }
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++)
      out[bit * pitch] = exact_llr<LEVELS, T, true>(both, bit) - llr[bit * system.regs + r];
  }
};

}  // namespace
