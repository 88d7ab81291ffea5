// One layer for a tile, and its derivative. detectors/apsm/layers.py is the definition, with the same names.
#pragma once
#include "kernels/apsm/step.h"
#include "system/alphabet.h"
#include "system/tile.h"

namespace {

template <class T> Tile<T> apsm_tile(const Job &job, Arena &arena) {
  return {job, arena, T(job.settings.apsm.metric == GRAM ? job.settings.apsm.load : 0)};
}

template <class T> struct Layer {
  using V = Lanes<T>;
  using Length = typename ApsmStep<T>::Length;

  const Job &job;
  const ApsmSettings &settings;
  const Index size, end, hop;  // BPSK hops over the imaginary entries, which stay zero
  const Alphabet<T> alphabet;
  const T a_max;
  V *z, *q, *p;  // q = g / 2, and p = M q
  V *back, *scratch;

  Layer(const Job &job, Arena &arena)
      : job(job),
        settings(job.settings.apsm),
        size(2 * round_up(job.users, BLOCK)),
        end(2 * job.users),
        hop(3 - job.axes),
        alphabet(job),
        a_max((job.levels - 1) * job.margin),
        z(arena.take<V>(size)),
        q(arena.take<V>(size)),
        p(settings.metric == IDENTITY ? q : arena.take<V>(size)),
        back(arena.take<V>(size)),
        scratch(arena.take<V>(size)) {}

  // `next` may be `previous`.
  void forward(const Tile<T> &tile, const T *values, const V *x, const V *previous, V *next) {
    const ApsmStep<T> step(values, alphabet.half_distance);
    const V stride = step.mu * prepare(tile, step, x, previous).capped;
    const V bound = splat(a_max);
    for (Index i = 0; i < end; i += hop) next[i] = clip(z[i] - stride * p[i], -bound, bound);
  }

  // Turns `signal` from the gradient for the output into that for x. `carry` holds the gradient
  // that inertia sends two layers back. Writes this tile's share of the gradient for the values.
  void backward(const Tile<T> &tile, const T *values, const V *x, const V *previous, V *signal, V *carry,
                double *values_grad) {
    const ApsmStep<T> step(values, alphabet.half_distance);
    V grad[COLUMNS] = {};
    back_to_z(tile, step, prepare(tile, step, x, previous), signal, grad);
    back_to_x(step, x, previous, signal, carry, grad);
    grad[TAPER] /= values[TAPER];
    for (Index column = 0; column < COLUMNS; column++) values_grad[column] = total<T>(grad[column]);
  }

 private:
  INLINE V rho_unit(const Tile<T> &tile) const {
    return settings.rho_in_noise ? T(job.antennas) * tile.noise_var : tile.scale;
  }

  template <bool INERTIAL, bool TAPERED>
  INLINE void perturb(const ApsmStep<T> &step, const V *x, const V *previous) {
    const Alphabet<T> nearest = alphabet;
    for (Index i = 0; i < end; i += hop) {
      const V u = INERTIAL ? step.pushed(x[i], previous[i]) : x[i];
      z[i] = step.perturbed(u, nearest(u) - u, TAPERED);
    }
  }

  // Writes z, q and p.
  INLINE Length prepare(const Tile<T> &tile, const ApsmStep<T> &step, const V *x, const V *previous) {
    if (settings.inertial && settings.tapered) perturb<true, true>(step, x, previous);
    else if (settings.inertial) perturb<true, false>(step, x, previous);
    else if (settings.tapered) perturb<false, true>(step, x, previous);
    else perturb<false, false>(step, x, previous);
    auto [residual, norm] = tile.residual(z, q);
    if (settings.metric != IDENTITY) {
      tile.precondition(q, p);
      V re = {};
      V im = {};
      for (Index i = 0; i < end; i += 2) {
        re += q[i] * p[i];
        im += q[i + 1] * p[i + 1];
      }
      norm = re + im;
    }
    return step.length(residual, norm, rho_unit(tile), tile.energy);
  }

  // The derivative of the box and the step. A name that starts with by_ is the gradient for the rest.
  INLINE void back_to_z(const Tile<T> &tile, const ApsmStep<T> &step, Length length, V *signal, V *grad) {
    // No signal passes an entry that the box has cut.
    const V stride = step.mu * length.capped;
    V by_stride = {};
    for (Index i = 0; i < end; i += hop) {
      signal[i] = magnitude(z[i] - stride * p[i]) <= a_max ? signal[i] : V{};
      by_stride -= signal[i] * p[i];
    }

    // The length follows either the cap, or the residual and the norm.
    const auto capped = length.capped < length.free;
    const V by_length = capped ? V{} : step.mu * by_stride;
    const V by_residual = length.theta > 0 ? by_length * length.slope : V{};
    const V by_norm = -2 * by_residual * length.free;
    const V unit = rho_unit(tile);
    grad[MU] = by_stride * length.capped;
    grad[CAP] = capped ? 2 * step.mu * by_stride : V{};
    grad[RHO] = step.rho * unit >= step.floor(tile.energy) ? -by_residual * unit : V{};

    // The direction and the norm reach z through G.
    if (settings.metric != IDENTITY) tile.precondition(signal, scratch);
    const V *const along = settings.metric == IDENTITY ? signal : scratch;
    for (Index i = 0; i < end; i += hop) back[i] = 2 * by_norm * p[i] - stride * along[i];
    tile.times(tile.gram, back,
               [&](Index i, V entry) ALWAYS_INLINE { signal[i] += entry + 2 * by_residual * q[i]; });
  }

  // The derivative of the perturbation and the inertia.
  INLINE void back_to_x(const ApsmStep<T> &step, const V *x, const V *previous, V *signal, V *carry,
                        V *grad) {
    const Alphabet<T> nearest = alphabet;
    const bool inertial = settings.inertial;
    const bool tapered = settings.tapered;
    for (Index i = 0; i < end; i += hop) {
      const V move = inertial ? x[i] - previous[i] : V{};
      const V u = x[i] + step.gamma * move;
      const V d = nearest(u) - u;
      const V perturbation = clip(d, -step.tau, step.tau);
      const V by_v = step.beta * signal[i];

      V weight = splat(T(1));
      V by_d = {};
      if (tapered) {
        const V ramp = step.ramp(d);
        weight = clip(ramp, V{}, weight);
        const V by_ramp = weight == ramp ? by_v * perturbation : V{};
        grad[TAPER] -= by_ramp * ramp;
        by_d = (d < 0 ? by_ramp : -by_ramp) * step.steepness;
      }

      const V by_perturbation = by_v * weight;
      grad[BETA] += signal[i] * perturbation * weight;
      grad[TAU] += perturbation == d ? V{} : d < 0 ? -by_perturbation : by_perturbation;
      signal[i] -= by_d + (perturbation == d ? by_perturbation : V{});

      if (inertial) {
        const V by_u = signal[i];
        grad[GAMMA] += by_u * move;
        signal[i] = (1 + step.gamma) * by_u + carry[i];
        carry[i] = -step.gamma * by_u;
      }
    }
  }
};

}  // namespace
