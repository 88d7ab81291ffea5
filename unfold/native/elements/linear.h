// The linear MMSE estimate, as in system/linear.py, and the detector that is no more than that. Apart from
// its prior, a level a has the log-likelihood (evidence a - precision a^2 / 2) / nu.
#pragma once
#include "elements/problem.h"

namespace {

template <class T> struct ElementLinear {
  using V = Lanes<T>;
  using P = Pair<T>;
  static constexpr T LEAST_VARIANCE = 1e-4;  // of a prior, for symbols of unit energy

  const ElementProblem<T> &problem;
  V *load, *precision;
  P *inverse;  // of G + diag(load)
  P *pull;     // the load times the prior mean
  P *pulled;   // b + pull
  P *mean, *evidence;

  ElementLinear(const ElementProblem<T> &problem, Arena &arena)
      : problem(problem),
        load(arena.take<V>(problem.users)),
        precision(arena.take<V>(problem.users)),
        inverse(arena.reserve<P>(problem.users * problem.users)),
        pull(arena.take<P>(problem.users)),
        pulled(arena.take<P>(problem.users)),
        mean(arena.take<P>(problem.users)),
        evidence(arena.take<P>(problem.users)) {}

  INLINE V variance(Index k) const { return inverse[k * problem.users + k][RE]; }

  // Stands in for the levels by a Gaussian with no mean.
  NOT_INLINE void assume_uniform() {
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      const T gain = problem.modulations[k].gain;
      load[k] = problem.noise * (problem.job.axes * gain * gain);
      pull[k] = P{};
    });
    invert();
  }

  // Stands in for them by the Gaussian of the prior. A user's axes share their mean variance.
  NOT_INLINE void assume_prior() {
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      const Moments<P> known = problem.prior_of(k);
      const V shared =
          problem.over_axes(known.variance) * (problem.margin * problem.margin / problem.job.axes);
      load[k] = at_least(problem.noise / at_least(shared, splat(LEAST_VARIANCE)), splat(problem.least_load));
      pull[k] = known.mean * load[k];
    });
    invert();
  }

  // Writes the mean, (G + diag(load))^-1 (b + pull), and the evidence.
  NOT_INLINE void solve() {
    with_users<T>(problem.users, [&](auto users) ALWAYS_INLINE {
      each(users, [&](Index k) ALWAYS_INLINE { pulled[k] = problem.b[k] + pull[k]; });
      hermitian_product(inverse, users, pulled, [&](Index k, P entry) ALWAYS_INLINE {
        mean[k] = entry;
        evidence[k] = entry * (precision[k] + load[k]) - pull[k];
      });
    });
  }

  INLINE void demap(Index k, P *llr) const {
    const V curve = precision[k] * problem.over_nu;
    problem.demap(k, evidence[k] * problem.over_nu, {curve, curve}, llr);
  }

 private:
  INLINE void invert() {
    loaded_inverse<T>(problem.gram, load, problem.users, inverse);
    each(problem.users,
         [&](Index k) ALWAYS_INLINE { precision[k] = at_least(1 / variance(k) - load[k], V{}); });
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
      if (problem.job.llr) linear.demap(k, problem.llr + k * MOST_BITS);
      if (!problem.job.x) return;
      problem.x[k] = linear.evidence[k] * (1 / at_least(linear.precision[k], Real<T>::eps * linear.load[k]));
    });
  }
};

}  // namespace
