// baselines/kbest.py, and guided/detector.py for few users. Without a prior, both are K-best with the
// look-ahead of LMMSE. K-best searches with a prior, and the guided search uses it only afterwards.
#pragma once
#include "elements/list_readout.h"

namespace {

template <class T> struct ElementSearch {
  using V = Lanes<T>;
  using P = Pair<T>;
  using LookAhead = typename ElementReadout<T>::LookAhead;

  ElementProblem<T> &problem;
  ElementLinear<T> &linear;
  const Job &job;
  const bool informed;  // whether the search sees a prior
  ElementFactor<T> factor;
  ElementTree<T> tree;
  ElementReadout<T> readout;
  P *real_gram, *real_inverse;  // [entries, entries], with no imaginary parts

  ElementSearch(ElementProblem<T> &problem, ElementLinear<T> &linear, Arena &arena)
      : problem(problem),
        linear(linear),
        job(problem.job),
        informed(job.prior && job.kernel == KBEST),
        factor(problem, linear, arena),
        tree(factor, paths(job), arena),
        readout(problem, tree, last_readout<T>(job), arena),
        real_gram(arena.reserve<P>(4 * job.users * job.users)),
        real_inverse(arena.reserve<P>(4 * job.users * job.users)) {}

  void prepare() {
    if (!informed) factor.factorise();
  }

  NOT_INLINE void detect() {
    if (informed) {
      linear.assume_prior();
      factor.factorise();
    }
    linear.solve();
    tree.search(informed);

    if (job.llr && job.prior && !informed) {
      const LookAhead ahead = look_ahead_with_prior();
      readout.write(&ahead);
    } else if (job.llr) {
      readout.write(nullptr);
    } else {
      readout.unpack(1);
    }
    for (Index k = 0; job.x && k < job.users; k++) problem.x[k] = readout.s[k];
  }

 private:
  // With one user, more paths than usual gain nothing.
  static Index paths(const Job &job) {
    const TreeSettings &settings = job.settings.tree;
    return job.kernel == GUIDED && job.users > 2 ? settings.paths_of_few : settings.paths;
  }

  // Multiplies LMMSE's Gaussian by the prior's, over that of uniform levels. A user's two axes then
  // differ, so the system is solved in its real form.
  NOT_INLINE LookAhead look_ahead_with_prior() {
    const Index size = 2 * job.users;
    V loading[TREE_ENTRIES] = {};  // GCC cannot see that `size` is positive, and warns without the zeros.
    V natural_mean[TREE_ENTRIES];
    P right_side[TREE_ENTRIES];
    for (Index i = 0; i < size; i++) {
      const Index k = i / 2;
      const Moments<P> known = problem.prior_of(k);
      const V sharpness = 1 / at_least(known.variance[i % 2], splat(T(LEAST_PRIOR_VARIANCE)));
      const V before = linear.loading[k] * problem.over_nu;
      const V after = at_least(before + sharpness - 1 / problem.modulations[k].energy, before / 2);
      loading[i] = at_least(after * problem.nu, splat(problem.least_loading));
      natural_mean[i] = known.mean[i % 2] * sharpness * problem.nu;
      right_side[i] = {problem.b[k][i % 2] + natural_mean[i], V{}};
      for (Index j = 0; j < size; j++) {
        const P entry = problem.gram[k * job.users + j / 2];
        real_gram[i * size + j] = {i % 2 == j % 2 ? entry[RE] : i % 2 ? entry[IM] : -entry[IM], V{}};
      }
    }

    LookAhead ahead;
    loaded_inverse<T>(real_gram, loading, size, real_inverse);
    hermitian_product(real_inverse, size, right_side, [&](Index i, P mean) ALWAYS_INLINE {
      const V precision = at_least(1 / real_inverse[i * size + i][RE] - loading[i], V{});
      ahead.precision[i / 2][i % 2] = precision;
      ahead.likelihood_slope[i / 2][i % 2] = mean[RE] * (precision + loading[i]) - natural_mean[i];
    });
    return ahead;
  }
};

}  // namespace
