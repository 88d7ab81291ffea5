// The layers and the network that choose each vector's look-ahead, as in detectors/guided/look_ahead.py. The
// unit is the half distance.
#pragma once
#include "kernels/apsm/soft/layer.h"
#include "simd/network.h"

namespace {

template <class T> struct Guide {
  using V = Lanes<T>;
  static constexpr T LEAST_VARIANCE = 0.15;

  const Job &job;
  const System<T> &system;
  const T *const loads;
  const Network<T, GUIDE_FEATURES, GUIDE_HIDDEN, GUIDE_OUTPUTS> network;
  SoftPreconditioner<T> linear, preconditioner;  // of the start, and of the layers
  UserFeatures<T> users;
  SoftGroup<T> group;
  V *variance;    // the average of the layers', for each vector of the group
  V *of_channel;  // [regs, GUIDE_HIDDEN]: what the user features give each hidden unit
  Index channel = -1;
  const ChannelCache cache;

  Guide(const System<T> &system, Arena &arena)
      : job(system.job),
        system(system),
        loads(static_cast<const T *>(job.network)),
        network{loads + 1 + USER_FEATURES},
        linear(system, arena),
        preconditioner(system, arena),
        users(system, arena),
        group(system, arena),
        variance(system.vector(arena, group.SIZE)),
        of_channel(system.vector(arena, GUIDE_HIDDEN)),
        cache(*this, job, arena) {}

  template <class Visit> void each_kept(Visit visit) {
    linear.each_kept(visit);
    preconditioner.each_kept(visit);
    visit(users.variance, system.regs);
    visit(of_channel, GUIDE_HIDDEN * system.regs);
  }

  // Runs the layers on `count` vectors of the channel in hand.
  void run(const Received<T> *received, Index count) {
    const Index regs = system.regs;
    if (channel != system.adopted) cache.once(*this, system.adopted, true, [&] { prepare(); });
    channel = system.adopted;

    // Start from LMMSE.
    group.count = count;
    for (Index n = 0; n < count; n++)
      for (Index r = 0; r < regs; r++)
        group.b[n * regs + r] = received[n].b[r] / system.alphabet.half_distance;
    group.set_origin(linear);
    group.begin(linear, users.variance);
    group.set_origin(preconditioner);
    group.adopt(preconditioner);
    memset(variance, 0, count * regs * sizeof(V));

    for (Index layer = 0; layer < job.layers; layer++) {
      const T *const values = static_cast<const T *>(job.table) + layer * SOFT_COLUMNS;
      group.perturb(values, layer == 0);
      group.multiply(preconditioner);
      group.step(preconditioner, values, layer == 0);
      for (Index i = 0; i < count * regs; i++) variance[i] += values[SOFT_SHARE] / group.precision[i];
    }
  }

  // For vector n of the group, writes each entry's precision and natural mean.
  template <Index LEVELS> void look_ahead(Index n, V *precision, V *natural_mean) const {
    const Index regs = system.regs;
    V unsure = {};
    for (Index r = 0; r < regs; r++) unsure += group.e[n * regs + r] * system.live[r];
    unsure = 4 * sum_of(unsure) / T(system.dimension);

#pragma GCC unroll 1
    for (Index r = 0; r < regs; r++) {
      // Run the guide network on each entry's features.
      const V point = group.average[n * regs + r];
      const V energy = SoftPreconditioner<T>::energy(system, r);
      V out[GUIDE_OUTPUTS];
      ask(n, r, unsure, out);
      const V sharpness = 1 / (variance[n * regs + r] * exponential(out[0]) + LEAST_VARIANCE);
      const V share = 1 / (1 + exponential(-out[1]));
      const V strength = exponential(out[2]);
      const V lean = out[3] * clip(point, splat(T(-1)), splat(T(1))) * root(5 / energy);

      // Find the level's moments, given the layers' estimate with its variance widened.
      V logits[LEVELS];
      V top = splat(-Real<T>::huge);
      UNROLLED for (Index l = 0; l < LEVELS; l++) {
        const T level = 2 * l + 1 - LEVELS;
        logits[l] = level * sharpness * (point - level / 2) + system.grid.invalid_levels[l * regs + r];
        top = at_least(logits[l], top);
      }
      UNROLLED for (Index l = 0; l < LEVELS; l++)
        logits[l] -= top;
      const Moments<V> level = prior_moments<LEVELS, T>(logits, 1);

      // Mix EP's site with the Gaussian of uniform levels.
      const V site =
          at_least(1 / at_least(level.variance, splat(LEAST_VARIANCE)) - sharpness, T(0.5) / energy);
      const V site_mean = level.mean * site + (level.mean - point) * sharpness;
      precision[r] = strength * (share * site + (1 - share) / energy);
      natural_mean[r] = strength * (share * site_mean + lean);
    }
  }

 private:
  // Does all that the vectors of a channel share.
  void prepare() {
    linear.loaded(users.lmmse_loading());
    users.describe(linear);
    preconditioner.loaded(users.learned_loading(loads));
    for (Index r = 0; r < system.regs; r++) {
      V features[USER_FEATURES];
      V *const hidden = of_channel + r * GUIDE_HIDDEN;
      for (Index t = 0; t < USER_FEATURES; t++) features[t] = users.features[t * system.regs + r];
      network.begin(hidden);
      network.add(0, features, hidden, hidden);
    }
  }

  // Writes the network's outputs for register r of vector n.
  NOT_INLINE void ask(Index n, Index r, V unsure, V *out) const {
    const auto squashed = [](V x) { return (x - 1) / (x + 1); };
    const Index i = n * system.regs + r;
    const T half_distance = system.alphabet.half_distance;
    const V point = group.average[i];
    const V moved = point - group.start[i];
    const V outside = magnitude(point) - (system.grid.levels[r] - 1);
    const V inputs[] = {
        squashed(group.theta[n]),
        squashed(unsure),
        squashed(variance[i]),
        squashed(variance[i] / SoftPreconditioner<T>::energy(system, r)),
        squashed(moved * moved * group.start_precision[i]),
        squashed(magnitude(point - system.alphabet_of(r)(point * half_distance) / half_distance)),
        clip(outside / 2, splat(T(-1)), splat(T(1))),
    };
    network.finish(
        USER_FEATURES, inputs, [&](Index unit) { return of_channel[r * GUIDE_HIDDEN + unit]; }, out);
    for (Index o = 0; o < GUIDE_OUTPUTS; o++) out[o] = clip(out[o], splat(T(-6)), splat(T(6)));
  }
};

}  // namespace
