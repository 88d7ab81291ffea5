// The linear MMSE estimate, as in system/linear.py, and the detector that is no more than that. Apart from
// its prior, a level a has the log-likelihood (slope a - precision a^2 / 2) / nu.
#pragma once
#include "elements/problem.h"

namespace {

template <class T> struct ElementLinear {
  using V = Lanes<T>;
  using P = Pair<T>;
  static constexpr T LEAST_VARIANCE = 1e-4;  // of a prior, for symbols of unit energy

  const ElementProblem<T> &problem;
  V *loading, *precision;
  P *inverse;       // of G + diag(loading)
  P *natural_mean;  // the loading times the prior mean
  P *right_side;    // b + natural_mean
  P *mean, *likelihood_slope;

  ElementLinear(const ElementProblem<T> &problem, Arena &arena)
      : problem(problem),
        loading(arena.take<V>(problem.users)),
        precision(arena.take<V>(problem.users)),
        inverse(arena.reserve<P>(problem.users * problem.users)),
        natural_mean(arena.take<P>(problem.users)),
        right_side(arena.take<P>(problem.users)),
        mean(arena.take<P>(problem.users)),
        likelihood_slope(arena.take<P>(problem.users)) {}

  INLINE V variance(Index k) const { return inverse[k * problem.users + k][RE]; }

  // Stands in for the levels by a Gaussian with no mean.
  NOT_INLINE void assume_uniform() {
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      const T gain = problem.modulations[k].gain;
      loading[k] = problem.noise * (problem.job.axes * gain * gain);
      natural_mean[k] = P{};
    });
    invert();
  }

  // Stands in for them by the Gaussian of the prior. A user's axes share their mean variance.
  NOT_INLINE void assume_prior() {
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      const Moments<P> known = problem.prior_of(k);
      const V shared = problem.over_axes(known.variance) *
                       (problem.half_distance * problem.half_distance / problem.job.axes);
      loading[k] =
          at_least(problem.noise / at_least(shared, splat(LEAST_VARIANCE)), splat(problem.least_loading));
      natural_mean[k] = known.mean * loading[k];
    });
    invert();
  }

  // Writes the mean, (G + diag(loading))^-1 (b + natural_mean), and the likelihood's slope.
  NOT_INLINE void solve() {
    with_users<T>(problem.users, [&](auto users) ALWAYS_INLINE {
      each(users, [&](Index k) ALWAYS_INLINE { right_side[k] = problem.b[k] + natural_mean[k]; });
      hermitian_product(inverse, users, right_side, [&](Index k, P entry) ALWAYS_INLINE {
        mean[k] = entry;
        likelihood_slope[k] = entry * (precision[k] + loading[k]) - natural_mean[k];
      });
    });
  }

  INLINE void demap(Index k, P *llr) const {
    const V curve = precision[k] * problem.over_nu;
    problem.demap(k, likelihood_slope[k] * problem.over_nu, {curve, curve}, llr);
  }

 private:
  INLINE void invert() {
    loaded_inverse<T>(problem.gram, loading, problem.users, inverse);
    each(problem.users,
         [&](Index k) ALWAYS_INLINE { precision[k] = at_least(1 / variance(k) - loading[k], V{}); });
  }
};

// baselines/lmmse.py: the estimate with a gain of one. With a prior it is MMSE-PIC.
template <class T> struct ElementLmmse {
  ElementProblem<T> &problem;
  ElementLinear<T> &linear;

  ElementLmmse(ElementProblem<T> &problem, ElementLinear<T> &linear, Arena &)
      : problem(problem), linear(linear) {}

  void prepare() {}

  void detect() {
    if (problem.job.prior) linear.assume_prior();
    linear.solve();
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      if (problem.job.llr) linear.demap(k, problem.llr + k * MOST_AXIS_BITS);
      if (!problem.job.x) return;
      problem.x[k] =
          linear.likelihood_slope[k] * (1 / at_least(linear.precision[k], Real<T>::eps * linear.loading[k]));
    });
  }
};

}  // namespace
