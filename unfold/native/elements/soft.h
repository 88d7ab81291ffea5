// The soft APSM, as in detectors/apsm/soft/detector.py and readout.py.
#pragma once
#include "elements/linear.h"
#include "elements/soft_layers.h"
#include "runtime/call_flags.h"
#include "simd/network.h"

namespace {

template <class T> struct ElementSoft {
  using V = Lanes<T>;
  using P = Pair<T>;
  using Preconditioner = ElementPreconditioner<T>;
  static constexpr Index OF_VECTOR = USER_FEATURES + 2;  // where the network's inputs of each kind begin
  static constexpr Index OF_ENTRY = OF_VECTOR + 3;

  ElementProblem<T> &problem;
  const ElementLinear<T> &linear;
  const Job &job;
  const T *const table;  // [layers, SOFT_COLUMNS]
  const T *const loads;  // the weights of both stages
  const Network<T, SOFT_FEATURES, SOFT_HIDDEN, SOFT_OUTPUTS> network;
  Preconditioner lmmse, stages[2];
  P *inverses;  // of both stages
  ElementUserFeatures<T> user_features;
  ElementLayers<T> layers;
  V *of_channel;  // [users, SOFT_HIDDEN]: what the channel gives each hidden unit

  ElementSoft(ElementProblem<T> &problem, const ElementLinear<T> &linear, Arena &arena)
      : problem(problem),
        linear(linear),
        job(problem.job),
        table(static_cast<const T *>(job.table)),
        loads(static_cast<const T *>(job.network)),
        network{loads + 2 * (1 + USER_FEATURES)},
        lmmse(problem, arena),
        stages{{problem, arena}, {problem, arena}},
        inverses(arena.reserve<P>(2 * job.users * job.users)),
        user_features(problem, arena),
        layers(problem, arena),
        of_channel(arena.reserve<V>(job.users * SOFT_HIDDEN)) {}

  // Does all that the vectors of a channel share.
  NOT_INLINE void prepare() {
    user_features.describe(lmmse, linear.inverse, linear.loading);
    for (Index stage = stage_of(0); stage <= stage_of(job.layers - 1); stage++) {
      const V *const loading = user_features.learned_loading(loads + stage * (1 + USER_FEATURES));
      P *const inverse = inverses + stage * job.users * job.users;
      loaded_inverse<T>(problem.gram, loading, job.users, inverse);
      stages[stage].build(inverse, loading, user_features.least);
    }

    // Give the network its inputs that depend on the channel alone.
    each(job.users, [&](Index k) ALWAYS_INLINE {
      V inputs[OF_VECTOR];
      for (Index t = 0; t < USER_FEATURES; t++) inputs[t] = user_features.users[k].user_features[t];
      inputs[USER_FEATURES] = squashed(2 * last_preconditioner().rows[k].most_leak);
      inputs[USER_FEATURES + 1] = squashed(last_preconditioner().rows[k].all_leak);
      network.begin(of_channel + k * SOFT_HIDDEN);
      network.add(0, inputs, of_channel + k * SOFT_HIDDEN, of_channel + k * SOFT_HIDDEN);
    });
  }

  NOT_INLINE void detect() {
    layers.begin(lmmse, user_features);
#pragma GCC unroll 1
    for (Index layer = 0; layer < job.layers; layer++) {
      const Preconditioner &preconditioner = stages[stage_of(layer)];
      if (layer == 0 || stage_of(layer) != stage_of(layer - 1)) preconditioner.find_origin(layers.origin);
      layers.run(preconditioner, table + layer * SOFT_COLUMNS, layer == 0);
      if (layer % 64 == 63 && interrupted(job.flags)) return;
    }
    read_out();
  }

 private:
  Index stage_of(Index layer) const { return table[layer * SOFT_COLUMNS + SOFT_STAGE] > 0; }
  const Preconditioner &last_preconditioner() const { return stages[stage_of(job.layers - 1)]; }

  // Maps a ratio to the range from -1 to 1.
  template <class X> static INLINE X squashed(X ratio) { return 1 - 2 / (1 + ratio); }
  static INLINE P positive(P raw) {
    return at_most(at_least(raw, -12), 12).each([](V x, Index) ALWAYS_INLINE { return exponential(x); });
  }

  // How far the last iterate lies from the average, against the noise.
  INLINE P unsettled(Index k) const {
    const P apart = layers.users[k].x - layers.users[k].average;
    return apart * apart * (4 * last_preconditioner().rows[k].precision);
  }

  NOT_INLINE void read_out() {
    // Describe the vector as a whole.
    P variances = {};
    P moves = {};
    each(job.users, [&](Index k) ALWAYS_INLINE {
      variances = variances + layers.users[k].e;
      moves = moves + unsettled(k);
    });
    const T per_entry = T(1) / problem.dimension;
    const V of_vector[] = {squashed(layers.theta), squashed(4 * per_entry * problem.over_axes(variances)),
                           squashed(per_entry * problem.over_axes(moves))};
    each(job.users, [&](Index k) ALWAYS_INLINE { read_out(k, of_vector); });
  }

  INLINE void read_out(Index k, const V (&of_vector)[3]) {
    // Finish the network for both axes.
    const auto &user = layers.users[k];
    const auto &row = last_preconditioner().rows[k];
    const P moved = user.average - user.start;
    const P own[] = {squashed(unsettled(k)), squashed(user.s * row.precision),
                     squashed(user.start_precision * row.noise),
                     squashed(moved * moved * user.start_precision)};
    V hidden[SOFT_HIDDEN];
    P raw[SOFT_OUTPUTS];
    network.add(OF_VECTOR, of_vector, of_channel + k * SOFT_HIDDEN, hidden);
    network.finish(
        OF_ENTRY, own, [&](Index unit) ALWAYS_INLINE { return P{hidden[unit], hidden[unit]}; }, raw);

    // Weigh the average of the iterates against the start.
    const P odds = positive(raw[0]);
    const P trust = odds / (1 + odds) * clip(100 * user_features.users[k].lost - T(0.01), V{}, splat(T(1)));
    const P of_layers = trust * positive(raw[1]) / (user.s + row.noise);
    const P of_start = (1 - trust) * user.start_precision;
    const P slope = of_layers * user.average + of_start * user.start;
    const P curve = of_layers + of_start;
    if (job.x) problem.x[k] = slope / curve;
    if (!job.llr) return;

    // The Gaussian has too thin a tail, so large LLRs are softened.
    const P softening = trust * positive(raw[2]);
    P *const llr = problem.llr + k * MOST_AXIS_BITS;
    problem.demap(k, slope, curve, llr);
    each(problem.modulations[k].bits,
         [&](Index bit) ALWAYS_INLINE { llr[bit] = llr[bit] / (1 + softening * magnitude(llr[bit])); });
  }
};

}  // namespace
