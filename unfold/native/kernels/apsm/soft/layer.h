// One layer of the soft APSM for a group of vectors, as in detectors/apsm/soft/layer.py.
#pragma once
#include "system/bits.h"
#include "kernels/apsm/soft/preconditioner.h"
#include "kernels/apsm/soft/posterior.h"

namespace {

// What is known of the levels beforehand: nothing, which of them each user has, or a decoder's prior too.
enum Known { NOTHING, OWN_LEVELS, PRIOR };

// The state of up to SIZE vectors on one channel. Each array holds one vector after another.
template <class T> struct SoftGroup {
  using V = Lanes<T>;
  using B = Bundle<V>;
  static constexpr Index SIZE = 16;

  const System<T> &system;
  Index count = 0;
  V *b, *origin;
  V *start, *start_precision;  // the linear estimate, and one over its error variance
  V *x, *precision;            // the iterate, and one over its error variance
  V *z, *e, *p, *s;
  V *paired;         // the sum and the difference of each user's two e
  V *memory;         // x less the z before, for the Onsager term
  V *average;        // of the iterates
  V *noise, *reach;  // the preconditioner's, repeated for each vector
  V *length;         // of the step, in all of a vector's lanes
  V *theta;          // one register for each vector, with Theta in all lanes
  V *llr;            // [SIZE, bits] vectors: the prior, and in the end the result
  V *prior;          // [levels, SIZE] vectors of logits
  V *levels;         // the grid's, repeated for each vector

  SoftGroup(const System<T> &system, Arena &arena)
      : system(system),
        b(system.vector(arena, SIZE)),
        origin(system.vector(arena, SIZE)),
        start(system.vector(arena, SIZE)),
        start_precision(system.vector(arena, SIZE)),
        x(system.vector(arena, SIZE)),
        precision(system.vector(arena, SIZE)),
        z(system.vector(arena, SIZE)),
        e(system.vector(arena, SIZE)),
        p(system.vector(arena, SIZE)),
        s(system.vector(arena, SIZE)),
        paired(system.vector(arena, SIZE)),
        memory(system.vector(arena, SIZE)),
        average(system.vector(arena, SIZE)),
        noise(system.vector(arena, SIZE)),
        reach(system.vector(arena, SIZE)),
        length(system.vector(arena, SIZE)),
        theta(arena.take<V>(SIZE)),
        llr(system.vector(arena, SIZE * system.alphabet.bits)),
        prior(system.vector(arena, SIZE * system.alphabet.levels)),
        levels(system.vector(arena, SIZE)) {
    for (Index n = 0; levels && n < SIZE; n++)
      memcpy(levels + n * system.regs, system.grid.levels, system.regs * sizeof(V));
  }

  Vectors<T> vectors(const V *array) const { return {entries<T>(array), count, system.regs * WIDTH<T>}; }
  Matrix<T> matrix(const T *data) const { return {data, system.job.users, system.stride, system.regs}; }

  // Writes where a whole step from zero ends.
  void set_origin(const SoftPreconditioner<T> &preconditioner) {
    const Index regs = system.regs;
    for (Index n = 0; n < count; n++)
      for (Index r = 0; r < regs; r++) {
        origin[n * regs + r] = preconditioner.beside[r] * b[n * regs + r];
        p[n * regs + r] = preconditioner.before[r] * b[n * regs + r];
      }
    if (system.job.kernel == SOFT_INVERSE_FREE) return;
    products(matrix(preconditioner.leak), vectors(p), [&](Index n, Index r, V others) ALWAYS_INLINE {
      origin[n * regs + r] = others + preconditioner.beside[r] * b[n * regs + r];
    });
  }

  // Makes this the preconditioner of the layers that follow.
  void adopt(const SoftPreconditioner<T> &preconditioner) {
    for (Index n = 0; n < count; n++)
      for (Index r = 0; r < system.regs; r++) {
        noise[n * system.regs + r] = preconditioner.noise[r];
        reach[n * system.regs + r] = preconditioner.reach[r];
      }
  }

  // Writes the mean of the prior to z, and its variance to `paired`.
  template <Index LEVELS> void take_prior_moments() {
#pragma GCC unroll 1
    for (Index i = 0; i < count * system.regs; i++) {
      const Moments<V> moments = prior_moments<LEVELS, T>(prior + i, SIZE * system.regs);
      z[i] = moments.mean;
      paired[i] = sum_and_difference(moments.variance);
    }
  }

  // Writes the state before the first layer: a whole step from the mean of the prior. `variance` is that
  // of its error where there is no prior.
  void begin(const SoftPreconditioner<T> &preconditioner, const V *variance) {
    const bool has_prior = system.job.prior;
    if (has_prior) multiply(preconditioner);
    for (Index r = 0; r < system.regs; r++) {
      const V plain = 1 / variance[r];
      for (Index i = r; i < count * system.regs; i += system.regs) {
        start[i] = has_prior ? z[i] + p[i] : origin[i];
        start_precision[i] = has_prior ? 1 / (preconditioner.noise[r] + s[i]) : plain;
        x[i] = start[i];
        precision[i] = start_precision[i];
        z[i] = V{};
        e[i] = V{};
        average[i] = V{};
      }
    }
  }

  // Writes z = x + beta (m - x) and e, both damped. The first layer has nothing to damp towards.
  void perturb(const T *values, bool first) {
    with_levels(system.job.levels, [&](auto levels) {
      if (system.job.prior) perturb<levels, PRIOR>(values, first);
      else if (levels > 2 && system.grid.mixed) perturb<levels, OWN_LEVELS>(values, first);
      else perturb<levels, NOTHING>(values, first);
    });
  }

  template <Index LEVELS, Known KNOWN> void perturb(const T *values, bool first) {
    const T sharpness = 1 / (4 * values[SOFT_TAU]);
    const T overshoot = values[SOFT_BETA] - 1;
    const T delta = first ? 0 : values[SOFT_DELTA];
    const T epsilon = first ? 0 : values[SOFT_EPSILON];
#pragma GCC unroll 1
    for (Index i = 0; i < count * system.regs; i += B::SIZE) {
      const B point = B::load(x, i);
      const auto [mean, variance] = moments<LEVELS, KNOWN>(point, sharpness * B::load(precision, i), i);
      const B perturbed = mean + overshoot * B::load(reach, i) * (mean - point);
      const B damped = variance + epsilon * (B::load(e, i) - variance);
      const B before = B::load(z, i);
      (point - before).store(memory, i);
      (perturbed + delta * (before - perturbed)).store(z, i);
      damped.store(e, i);
      sum_and_difference(damped).store(paired, i);
    }
  }

  // Writes the subgradient p and the interference s: the layer's two products.
  void multiply(const SoftPreconditioner<T> &preconditioner) {
    const Index regs = system.regs;
    products(matrix(preconditioner.leak), vectors(z), [&](Index n, Index r, V leaked) ALWAYS_INLINE {
      const Index i = n * regs + r;
      p[i] = origin[i] - z[i] + leaked;
    });
    paired_products(matrix(preconditioner.squares), vectors(paired),
                    [&](Index n, Index r, V both)
                        ALWAYS_INLINE { s[n * regs + r] = at_least(sum_and_difference(both), V{}); });
  }

  // Takes the step, and adds the new iterate to the average.
  void step(const SoftPreconditioner<T> &preconditioner, const T *values, bool first) {
    const Index regs = system.regs;
    const T mu = values[SOFT_MU];
    const T rho = values[SOFT_RHO];
    const T omega = first ? 0 : values[SOFT_OMEGA];
    const T phi = values[SOFT_PHI];
    const T share = values[SOFT_SHARE];
    const T per_entry = T(1) / system.dimension;

    // The cost of each vector. The dead entries of BPSK and of the padding do not count.
    for (Index n = 0; n < count; n++) theta[n] = V{};
    for (Index r = 0; r < regs; r++) {
      const V weight = preconditioner.precision[r] * system.live[r] * per_entry;
      for (Index n = 0; n < count; n++) theta[n] += p[n * regs + r] * p[n * regs + r] * weight;
    }
    for (Index n = 0; n < count; n++) theta[n] = sum_of(theta[n]);
    for (Index n = 0; n < count; n++) length[n * regs] = mu - mu * rho / at_least(theta[n], splat(rho));
    for (Index r = 1; r < regs; r++)
      for (Index n = 0; n < count; n++) length[n * regs + r] = length[n * regs];

#pragma GCC unroll 1
    for (Index i = 0; i < count * regs; i += B::SIZE) {
      const B left = B::load(s, i);
      const B onsager = omega * at_most(left * B::load(precision, i), 2);
      const B moved = B::load(z, i) + B::load(length, i) * B::load(p, i) + onsager * B::load(memory, i);
      const B bound = 2 * B::load(levels, i) + 2;
      const B next = at_most(at_least(moved, 0 - bound), bound);
      next.store(x, i);
      (1 / (phi * B::load(noise, i) + left)).store(precision, i);
      (B::load(average, i) + share * next).store(average, i);
    }
  }

 private:
  template <Index LEVELS, Known KNOWN> INLINE Moments<B> moments(B point, B curve, Index i) const {
    if constexpr (KNOWN == NOTHING) return posterior<LEVELS>(point, curve);
    return posterior<LEVELS>(point, curve, [&](Index l, B logit) ALWAYS_INLINE {
      if (KNOWN == PRIOR) return logit + B::load(prior + l * SIZE * system.regs, i) * T(0.25);

      // Bar the levels that a user lacks.
      const T size = magnitude(2 * l + 1 - LEVELS);
      return size == 1 ? logit
                       : logit + at_most(B::load(levels, i) * T(-INVALID_LEVEL) + size * T(INVALID_LEVEL), 0);
    });
  }
};

}  // namespace
