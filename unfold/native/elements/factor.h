// The sorted Cholesky factor of the LMMSE error covariance, as in system/factor.py. A step decides one real
// entry, and each lane has its own order. Entry i is axis i % 2 of user i / 2.
#pragma once
#include "elements/linear.h"
#include "weights.h"

namespace {

constexpr Index TREE_ENTRIES = 2 * FEW_USERS;

template <class T> struct ElementFactor {
  using V = Lanes<T>;
  using Mask = decltype(V{} < V{});

  struct Step {
    Mask chosen[TREE_ENTRIES];  // the lanes in which it decides each entry
    V gain[TREE_ENTRIES];       // how its error moves the estimate of each entry
    V by_level[TREE_ENTRIES];   // how the level of each earlier step moves its own estimate
    V variance, weight;         // of its error, and one over that
    V loading, levels;
  };

  const ElementProblem<T> &problem;
  const ElementLinear<T> &linear;
  Step *steps;

  ElementFactor(const ElementProblem<T> &problem, const ElementLinear<T> &linear, Arena &arena)
      : problem(problem), linear(linear), steps(arena.take<Step>(problem.dimension)) {}

  // Returns value(user, axis) for the entry that a step decides.
  template <class Users, class Value> static INLINE V pick(const Step &step, Users users, Value value) {
    V picked = {};
    each(users, [&](Index k) ALWAYS_INLINE {
      picked = step.chosen[2 * k] ? value(k, RE) : picked;
      picked = step.chosen[2 * k + 1] ? value(k, IM) : picked;
    });
    return picked;
  }

  // Follows the linear estimate's inverse.
  NOT_INLINE void factorise() {
    // Start from the LMMSE variances. An entry that is decided, or that BPSK lacks, has an infinite one.
    V left[TREE_ENTRIES];
    for (Index i = 0; i < 2 * problem.users; i++) {
      const V variance = linear.variance(i / 2);
      const V finite = magnitude(variance) < T(1e30) ? variance : splat(T(1e30));
      left[i] = i % 2 < problem.job.axes ? finite : splat(T(INFINITY));
    }
    with_users<T>(problem.users, [&](auto users) ALWAYS_INLINE {
      each(problem.dimension, [&](Index t) ALWAYS_INLINE {
        choose(steps[t], users, left);
        eliminate(t, users, left);
      });
    });
  }

 private:
  // Takes the entry with the least error variance. Real parts win their ties.
  template <class Users> INLINE void choose(Step &step, Users users, const V *left) {
    V least = splat(T(INFINITY));
    V best = {};
    each(users, [&](Index k) ALWAYS_INLINE {
      unrolled<2>([&](Index axis) ALWAYS_INLINE {
        const V key = left[2 * k + axis] * T(axis == RE ? 1 : 1.002);
        best = key < least ? splat(T(2 * k + axis)) : best;
        least = at_most(least, key);
      });
    });
    each(users, [&](Index k) ALWAYS_INLINE {
      step.chosen[2 * k] = best == T(2 * k);
      step.chosen[2 * k + 1] = best == T(2 * k + 1);
    });

    // Note what the search needs to know of it.
    const V variance = pick(step, users, [&](Index k, Index axis) { return left[2 * k + axis]; });
    const V diagonal = pick(step, users, [&](Index k, Index) { return problem.diagonal(k); });
    step.loading = pick(step, users, [&](Index k, Index) { return linear.loading[k]; });
    step.levels = pick(step, users, [&](Index k, Index) { return splat(T(problem.modulations[k].levels)); });
    step.weight = at_most(1 / at_least(variance, splat(Real<T>::tiny)), diagonal + step.loading);
    step.variance = 1 / step.weight;
  }

  // Finds the chosen column of the covariance, given the steps before t, and takes it out of `left`.
  template <class Users> INLINE void eliminate(Index t, Users users, V *left) {
    // The column of an imaginary entry is the real one's, times the imaginary unit.
    Step &step = steps[t];
    V column[TREE_ENTRIES];
    each(users, [&](Index j) ALWAYS_INLINE {
      const Pair<T> *const row = linear.inverse + j * users;
      column[2 * j] = pick(step, users, [&](Index k, Index axis) { return axis ? -row[k][IM] : row[k][RE]; });
      column[2 * j + 1] =
          pick(step, users, [&](Index k, Index axis) { return axis ? row[k][RE] : row[k][IM]; });
    });

    each(t, [&](Index u) ALWAYS_INLINE {
      // Take off an earlier step.
      const Step &earlier = steps[u];
      const V gain = pick(step, users, [&](Index k, Index axis) { return earlier.gain[2 * k + axis]; });
      const V share = gain * earlier.variance;
      each(users, [&](Index j) ALWAYS_INLINE {
        column[2 * j] -= share * earlier.gain[2 * j];
        column[2 * j + 1] -= share * earlier.gain[2 * j + 1];
      });

      // Its error is its level less its estimate, which depends on the levels before it.
      step.by_level[u] = gain;
      each(u, [&](Index v) ALWAYS_INLINE { step.by_level[v] -= gain * earlier.by_level[v]; });
    });

    // With no noise, a singular G can make the numbers overflow. The order must stay whole even then.
    each(users, [&](Index j) ALWAYS_INLINE {
      unrolled<2>([&](Index axis) ALWAYS_INLINE {
        const Index i = 2 * j + axis;
        const Mask undecided = (left[i] < T(INFINITY)) & ~step.chosen[i];
        step.gain[i] = undecided ? column[i] * step.weight : V{};
        const V rest = left[i] - step.gain[i] * column[i];
        left[i] = undecided ? (magnitude(rest) < T(1e30) ? rest : V{}) : splat(T(INFINITY));
      });
    });
  }
};

}  // namespace
