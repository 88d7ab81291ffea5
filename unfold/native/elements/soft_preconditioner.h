// What the soft APSM prepares for each channel, as in detectors/apsm/soft/preconditioner.py.
#pragma once
#include "elements/problem.h"
#include "weights.h"

namespace {

// A whole step from z ends at origin + B z.
template <class T> struct ElementPreconditioner {
  using V = Lanes<T>;
  using P = Pair<T>;

  struct Row {
    V over_gain;            // one over the diagonal of MG
    V noise, precision;     // n and 1 / n
    V reach;                // of the perturbation past the posterior mean
    V most_leak, all_leak;  // the greatest and the sum of the squares in a row of the real B
  };

  const ElementProblem<T> &problem;
  const P *inverse = nullptr;  // M
  P *leak;                     // B
  P *squares;                  // half the sum and half the difference of re(B)^2 and im(B)^2
  Row *rows;

  ElementPreconditioner(const ElementProblem<T> &problem, Arena &arena)
      : problem(problem),
        leak(arena.reserve<P>(problem.users * problem.users)),
        squares(arena.reserve<P>(problem.users * problem.users)),
        rows(arena.reserve<Row>(problem.users)) {}

  // Takes M = (G + diag(loading))^-1. `least` is each entry's error variance if all others were known.
  NOT_INLINE void build(const P *m, const V *loading, const V *least) {
    inverse = m;
    with_users<T>(problem.users, [&](auto users) ALWAYS_INLINE {
      each(users, [&](Index i) ALWAYS_INLINE { build_row(i, users, loading, least[i]); });
    });
  }

  // Writes where a whole step from zero ends.
  NOT_INLINE void find_origin(P *origin) const {
    with_users<T>(problem.users, [&](auto users) ALWAYS_INLINE {
      hermitian_product(inverse, users, problem.b,
                        [&](Index k, P entry) ALWAYS_INLINE { origin[k] = entry * rows[k].over_gain; });
    });
  }

  // Returns the mean and the variance in row i after a whole step from z, whose errors have the variances
  // e. `paired` has the sum and the difference of each user's two.
  template <class Users>
  INLINE Moments<P> whole_step(Index i, Users users, P origin, const P *z, const P *paired) const {
    P sums = {};
    each(users, [&](Index j) ALWAYS_INLINE {
      if (j == i) return;
      origin = plus_product(origin, leak[i * users + j], z[j]);
      sums = sums + squares[i * users + j] * paired[j];
    });
    return {origin, at_least(paired_up(sums), 0)};
  }

  static INLINE P paired_up(P a) { return {a[RE] + a[IM], a[RE] - a[IM]}; }

 private:
  template <class Users> INLINE void build_row(Index i, Users users, const V *loading, V least) {
    // Since MG = I - M diag(loading), B is M diag(loading) over the gain, with no diagonal.
    const V own = inverse[i * users + i][RE];
    const V gain = at_least(1 - loading[i] * own, splat(Real<T>::eps));
    const V over_gain = 1 / gain;
    V passed = own * gain;
    V most = {};
    V all = {};
    each(users, [&](Index j) ALWAYS_INLINE {
      if (j == i) return;
      const P entry = inverse[i * users + j] * (over_gain * loading[j]);
      const P parts = entry * entry;
      leak[i * users + j] = entry;
      squares[i * users + j] = paired_up(parts) * T(0.5);
      passed -= loading[j] * squared_size(inverse[i * users + j]);
      most = at_least(at_least(parts[RE], parts[IM]), most);
      all += parts[RE] + parts[IM];
    });

    // The noise is nu diag(MGM) over the squared gain.
    const V noise = clip(problem.nu * passed * over_gain * over_gain, least, splat(T(MOST_VARIANCE)));
    const T spread = 4 * problem.modulations[i].energy;
    rows[i] = {over_gain, noise, 1 / noise, spread / (spread + noise), most, all};
  }
};

// What the linear estimate with no prior tells of each user, and the loading that follows from it.
template <class T> struct ElementUserFeatures {
  using V = Lanes<T>;

  struct User {
    V precision;                     // one over the variance of that estimate's error
    V lost;                          // the share of that variance which is interference
    V user_features[USER_FEATURES];  // from -1 to 1
  };

  const ElementProblem<T> &problem;
  V *least;  // each entry's error variance if all others were known
  V *loading;
  User *users;

  ElementUserFeatures(const ElementProblem<T> &problem, Arena &arena)
      : problem(problem),
        least(arena.reserve<V>(problem.users)),
        loading(arena.reserve<V>(problem.users)),
        users(arena.reserve<User>(problem.users)) {}

  // Builds the `preconditioner` of LMMSE from its inverse and its loading, and describes the users by it.
  NOT_INLINE void describe(ElementPreconditioner<T> &preconditioner, const Pair<T> *inverse,
                           const V *uniform) {
    const Index count = problem.users;
    each(count, [&](Index k) ALWAYS_INLINE {
      const V diagonal = problem.diagonal(k) + Real<T>::eps * Real<T>::eps;
      least[k] = at_most(problem.nu / diagonal, splat(T(MOST_VARIANCE)));
    });
    preconditioner.build(inverse, uniform, least);

    V sum = {};
    each(count, [&](Index k) ALWAYS_INLINE {
      // Add what the others leak when nothing is known of them.
      V v = preconditioner.rows[k].noise;
      each(count, [&](Index j) ALWAYS_INLINE {
        if (j != k) v += preconditioner.squares[k * count + j][RE] * (2 * problem.modulations[j].energy);
      });

      const Modulation<T> &own = problem.modulations[k];
      User &user = users[k];
      user.precision = 1 / v;
      user.lost = at_least(1 - least[k] * user.precision, V{});
      user.user_features[0] = 2 * user.lost - 1;
      user.user_features[1] = 1 - 2 / (v + 1);
      user.user_features[2] = 1 - 2 * own.energy / (v + own.energy);
      user.user_features[4] = splat(T(4) / own.levels - 1);
      user.user_features[5] = splat(T(16) / (8 + problem.dimension) - 1);
      sum += user.user_features[1];
    });
    each(count, [&](Index k) ALWAYS_INLINE { users[k].user_features[3] = sum * (T(1) / count); });
  }

  // Returns each user's loading, for the 1 + USER_FEATURES weights of a stage.
  NOT_INLINE const V *learned_loading(const T *weights) {
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      V exponent = splat(weights[0]);
      for (Index t = 0; t < USER_FEATURES; t++) exponent += weights[1 + t] * users[k].user_features[t];
      const V factor = exponential(clip(exponent, splat(T(-10)), splat(T(10))));
      loading[k] = at_least(problem.nu * factor, splat(problem.least_loading));
    });
    return loading;
  }
};

}  // namespace
