// A decoder's LLRs for one vector, as in detectors/prior.py.
#pragma once
#include "bits.h"

namespace {

template <class T> struct Prior {
  using V = Lanes<T>;

  const System<T> &system;
  V *llr, *logits;     // [bits] and [levels] vectors; zero without a prior
  V *mean, *variance;  // a user's two entries share their mean variance

  Prior(const System<T> &system, Arena &arena)
      : system(system),
        llr(system.vector(arena, system.alphabet.bits)),
        logits(system.vector(arena, system.alphabet.levels)),
        mean(system.vector(arena)),
        variance(system.vector(arena)) {}

  void load(Index index) {
    const Alphabet<T> &alphabet = system.alphabet;
    const Index regs = system.regs;
    with_levels(alphabet.levels, [&](auto known) {
      read_prior<known>(system, index, llr);
      for (Index r = 0; r < regs; r++) level_logits<known, T>(llr + r, regs, logits + r, regs);
    });
    for (Index r = 0; r < regs; r++) {
      V mass = {};
      V first = {};
      V second = {};
      for (Index l = 0; l < alphabet.levels; l++) {
        const V p = exponential(logits[l * regs + r]);
        mass += p;
        first += p * alphabet.level(l);
        second += p * alphabet.level(l) * alphabet.level(l);
      }
      mean[r] = first / mass * system.live[r];
      const V own = (second / mass - mean[r] * mean[r]) * system.live[r];
      variance[r] = at_least((own + exchanged<1>(own)) / T(system.job.axes), splat(T(1e-4)));
    }
  }
};

}  // namespace
