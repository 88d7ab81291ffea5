// The arithmetic of an APSM-plus layer, as in detectors/apsm/layers.py. It works lane by lane, so it serves
// both the tiles of a fixed depth and the searches. Algorithm 1 is this with no inertia, taper and cap.
#pragma once
#include "simd/lanes.h"
#include "weights.h"

namespace {

template <class T> struct ApsmStep {
  using V = Lanes<T>;

  const V mu, beta, tau, rho, gamma, cap;
  const V half_distance, steepness;  // of the taper

  // `values` is a row of the table.
  INLINE ApsmStep(const T *values, T half_distance)
      : mu(splat(values[MU])),
        beta(splat(values[BETA])),
        tau(splat(values[TAU])),
        rho(splat(values[RHO])),
        gamma(splat(values[GAMMA])),
        cap(splat(2 * values[CAP])),
        half_distance(splat(half_distance)),
        steepness(splat(1 / (values[TAPER] * half_distance))) {}

  INLINE V pushed(V x, V previous) const { return x + gamma * (x - previous); }

  // The taper before it is cut to the range from 0 to 1, for d = P_S(u) - u.
  INLINE V ramp(V d) const { return (half_distance - magnitude(d)) * steepness; }

  // Returns z = u + beta v.
  INLINE V perturbed(V u, V d, bool tapered) const {
    V v = clip(d, -tau, tau);
    if (tapered) v *= clip(ramp(d), V{}, splat(T(1)));
    return u + beta * v;
  }

  // Below this, a residual that is formed from G, b and |y|^2 is rounding error.
  static INLINE V floor(V energy) { return energy * (8 * Real<T>::eps); }

  // With q = g / 2 and p = M q, the step is mu * length * p. So `length` is twice Theta / <g, M g>.
  struct Length {
    V theta, slope, free, capped;
  };

  // `norm` is <q, p>, and rho counts in `unit`.
  INLINE Length length(V residual, V norm, V unit, V energy) const {
    Length out;
    out.theta = at_least(residual - at_least(rho * unit, floor(energy)), V{});
    out.slope = 4 * norm <= Real<T>::eps * Real<T>::eps ? V{} : T(0.5) / norm;
    out.free = out.theta * out.slope;
    out.capped = at_most(out.free, cap);
    return out;
  }
};

}  // namespace
