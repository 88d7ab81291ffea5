// The guided search for more than FEW_USERS, as in detectors/guided/detector.py.
#pragma once
#include "kernels/guided/gaussian.h"
#include "kernels/guided/guide.h"
#include "kernels/receiver.h"
#include "llr/list_readout.h"

namespace {

template <class T> struct Guided {
  using V = Lanes<T>;
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  const Job &job;
  const Job blind;  // without the prior, which neither the layers nor the search may see
  Receiver<T> in;
  const System<T> &system;
  Guide<T> guide;
  Gaussian<T> ahead;
  Factor<T, Gaussian<T>> factor;
  Tree<T> tree;
  Prior<T> prior;
  ListReadout<T> readout;
  V *precision, *natural_mean;  // of the look-ahead, in half distances
  V *layers_slope, *layers_precision;

  Guided(const Job &job, Arena &arena)
      : job(job),
        blind(without_prior(job)),
        in(blind, arena),
        system(in.system),
        guide(system, arena),
        ahead(system, arena),
        factor(ahead, arena),
        tree(system, job.settings.tree.paths, arena),
        prior(system, arena),
        readout(in.linear, prior, job.prior, tree, guide.loads + GUIDED_WEIGHTS - 2 * LIST_WEIGHTS, arena),
        precision(system.vector(arena)),
        natural_mean(system.vector(arena)),
        layers_slope(system.vector(arena)),
        layers_precision(system.vector(arena)) {}

  void run(Index task) {
    const auto prepare = [&](Index count) { guide.run(in.received, count); };
    in.each_vector(task, prepare, [&](Index n) {
      search(n);
      system.write(in.received[n], tree.paths, job.x);
      if (job.llr) read_out(n);
    });
  }

 private:
  static Job without_prior(Job job) {
    job.prior = nullptr;
    return job;
  }

  void search(Index n) {
    with_levels(job.levels,
                [&](auto levels) { guide.template look_ahead<levels>(n, precision, natural_mean); });
    for (Index r = 0; r < system.regs; r++) ahead.set(r, precision[r], natural_mean[r]);
    ahead.solve(in.received[n]);
    factor.factorise();
    tree.follow(factor);
    tree.search(ahead.mean);
  }

  void read_out(Index n) {
    const Received<T> &received = in.received[n];
    if (job.prior) {
      prior.load(received.index, job.prior);
      with_levels(job.levels, [&](auto levels) { add_prior<levels>(); });
      ahead.solve(received);
    }

    // The layers' estimate is a Gaussian too.
    const T half_distance = system.alphabet.half_distance;
    for (Index r = 0; r < system.regs; r++) {
      layers_precision[r] =
          system.noise / (guide.variance[n * system.regs + r] * (half_distance * half_distance));
      layers_slope[r] = guide.group.average[n * system.regs + r] * half_distance * layers_precision[r];
    }

    const Likelihood<T> lmmse = readout.lmmse(received);
    const Likelihood<T> refined = {ahead.likelihood_slope, ahead.precision};
    const Likelihood<T> layers = {layers_slope, layers_precision};
    readout.write(received, {lmmse, refined, layers});
  }

  // Multiplies the look-ahead by the prior's Gaussian, over that of uniform levels.
  template <Index LEVELS> void add_prior() {
    const T half_distance = system.alphabet.half_distance;
#pragma GCC unroll 1
    for (Index r = 0; r < system.regs; r++) {
      const Moments<V> known = prior_moments<LEVELS, T>(prior.logits + r, system.regs);
      const V sharpness = 1 / at_least(known.variance, splat(T(LEAST_PRIOR_VARIANCE)));
      const V before = ahead.loading[r] * (half_distance * half_distance / system.noise);
      const V after = before + sharpness - 1 / SoftPreconditioner<T>::energy(system, r);
      ahead.set(r, at_least(after, before / 2),
                ahead.natural_mean[r] * (half_distance / system.noise) + known.mean * sharpness);
    }
  }
};

}  // namespace
