// The layers of the soft APSM, as in detectors/apsm/soft/layer.py, which has their equations.
#pragma once
#include "elements/layout.h"
#include "elements/soft_preconditioner.h"
#include "kernels/apsm/soft/posterior.h"

namespace {

template <class T> struct ElementLayers {
  using V = Lanes<T>;
  using P = Pair<T>;
  using Preconditioner = ElementPreconditioner<T>;

  struct User {
    P start, start_precision;  // the linear estimate, and one over its error variance
    P x, precision;            // the iterate, and one over its error variance
    P e, p, s;
    P memory;   // x less the z before, for the Onsager term
    P average;  // of the iterates
  };

  const ElementProblem<T> &problem;
  User *users;
  P *origin, *z;
  P *paired;  // the sum and the difference of each user's two e
  V theta = {};

  ElementLayers(const ElementProblem<T> &problem, Arena &arena)
      : problem(problem),
        users(arena.take<User>(problem.users)),
        origin(arena.take<P>(problem.users)),
        z(arena.take<P>(problem.users)),
        paired(arena.take<P>(problem.users)) {}

  // Writes the state before the first layer: a whole step of LMMSE from the mean of the prior.
  NOT_INLINE void begin(const Preconditioner &lmmse, const ElementUserFeatures<T> &user_features) {
    lmmse.find_origin(origin);
    for (Index k = 0; problem.job.prior && k < problem.users; k++) {
      const Moments<P> known = problem.prior_of(k);
      z[k] = known.mean;
      paired[k] = Preconditioner::paired_up(known.variance);
    }
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      User &user = users[k];
      user.start = origin[k];
      user.start_precision = {user_features.users[k].precision, user_features.users[k].precision};
      if (problem.job.prior) {
        const auto [mean, leaked] = lmmse.whole_step(k, problem.users, origin[k], z, paired);
        user.start = mean;
        user.start_precision = 1 / (leaked + lmmse.rows[k].noise);
      }
      user.x = user.start;
      user.precision = user.start_precision;
      user.e = P{};
      user.average = P{};
    });
    each(problem.users, [&](Index k) ALWAYS_INLINE { z[k] = P{}; });
  }

  // Runs a layer. The first has nothing to damp towards, and no Onsager term.
  INLINE void run(const Preconditioner &preconditioner, const T *values, bool first) {
    if (problem.job.prior) perturb<true>(preconditioner, values, first);
    else perturb<false>(preconditioner, values, first);
    if (sizeof(T) == 4 && problem.users == ELEMENT_USERS)
      return step(Constant<ELEMENT_USERS>(), preconditioner, values, first);
    with_users<T>(problem.users,
                  [&](auto known) ALWAYS_INLINE { step(known, preconditioner, values, first); });
  }

 private:
  // Writes z = x + beta (m - x) and e, both damped.
  template <bool PRIOR>
  INLINE void perturb(const Preconditioner &preconditioner, const T *values, bool first) {
    const T sharpness = 1 / (4 * values[SOFT_TAU]);
    const T overshoot = values[SOFT_BETA] - 1;
    const T delta = first ? 0 : values[SOFT_DELTA];
    const T epsilon = first ? 0 : values[SOFT_EPSILON];
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      // Find the mean and the variance of the level.
      User &user = users[k];
      const P *const prior = problem.prior_logits + k * MOST_LEVELS;
      const P curve = sharpness * user.precision;
      Moments<P> level;
      with_levels(problem.modulations[k].levels, [&](auto levels) ALWAYS_INLINE {
        const auto with_prior = [&](Index l, P logit) ALWAYS_INLINE { return logit + prior[l] * T(0.25); };
        if constexpr (PRIOR) level = posterior<levels>(user.x, curve, with_prior);
        else level = posterior<levels>(user.x, curve);
      });

      // Move past the mean, and damp.
      const P perturbed = level.mean + (level.mean - user.x) * (overshoot * preconditioner.rows[k].reach);
      user.memory = user.x - z[k];
      z[k] = perturbed + delta * (z[k] - perturbed);
      user.e = level.variance + epsilon * (user.e - level.variance);
      paired[k] = Preconditioner::paired_up(user.e);
    });
  }

  template <class Users>
  INLINE void step(Users count, const Preconditioner &preconditioner, const T *values, bool first) {
    const T mu = values[SOFT_MU];
    const T rho = values[SOFT_RHO];
    const T omega = first ? 0 : values[SOFT_OMEGA];
    const T phi = values[SOFT_PHI];
    const T share = values[SOFT_SHARE];

    // Find the subgradient p, the interference s that is left, and the cost Theta.
    P cost = {};
    each(count, [&](Index k) ALWAYS_INLINE {
      const auto [p, s] = preconditioner.whole_step(k, count, origin[k] - z[k], z, paired);
      users[k].p = p;
      users[k].s = s;
      cost = cost + p * p * preconditioner.rows[k].precision;
    });
    theta = problem.over_axes(cost) * (T(1) / problem.dimension);
    const V length = mu - mu * rho / at_least(theta, splat(rho));

    // Take the step, and add the new iterate to the average.
    each(count, [&](Index k) ALWAYS_INLINE {
      User &user = users[k];
      const P onsager = omega * at_most(user.s * user.precision, 2);
      const P moved = z[k] + onsager * user.memory + user.p * length;
      const T bound = 2 * problem.modulations[k].levels + 2;
      user.x = at_most(at_least(moved, -bound), bound);
      user.precision = 1 / (user.s + phi * preconditioner.rows[k].noise);
      user.average = user.average + share * user.x;
    });
  }
};

}  // namespace
