// From the survivors of a tree search to calibrated LLRs, as in llr/list_readout.py.
#pragma once
#include "simd/network.h"
#include "system/products.h"
#include "system/tree.h"
#include "weights.h"

namespace {

// What a Gaussian says of each entry s: the log-likelihood (evidence s - precision s^2 / 2) / noise.
template <class T> struct Likelihood {
  const Lanes<T> *evidence, *precision;
};

template <class T> struct ListReadout {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;
  static constexpr T FLAT = 3;   // the temperature of the second vote
  static constexpr T SCALE = 8;  // an LLR L enters as L / (|L| + SCALE)

  const System<T> &system;
  const Linear<T> &linear;
  const Prior<T> &prior;
  const bool has_prior;
  const Tree<T> &tree;
  const Network<T, LIST_FEATURES, LIST_HIDDEN, LIST_SOURCES> network;
  V *q;                  // Gs - b of each path
  V *charged;            // the prior's logit of each path's levels
  V *unaided, *score;    // a number for each path: its logit without the prior, and with it
  V *sharp, *flat;       // and its weight in each vote
  V *evidence, *result;  // of LMMSE; and [bits] vectors

  ListReadout(const Linear<T> &linear, const Prior<T> &prior, bool has_prior, const Tree<T> &tree,
              const T *weights, Arena &arena)
      : system(linear.system),
        linear(linear),
        prior(prior),
        has_prior(has_prior),
        tree(tree),
        network{weights},
        q(system.vector(arena, tree.room * W)),
        charged(system.vector(arena, tree.room * W)),
        unaided(arena.take<V>(tree.room)),
        score(arena.take<V>(tree.room)),
        sharp(arena.take<V>(tree.room)),
        flat(arena.take<V>(tree.room)),
        evidence(system.vector(arena)),
        result(system.vector(arena, system.alphabet.bits)) {}

  // Returns what LMMSE says of a vector.
  Likelihood<T> lmmse(const Received<T> &received) {
    for (Index r = 0; r < system.regs; r++) evidence[r] = linear.evidence(received, r);
    return {evidence, linear.precision};
  }

  // Writes the LLRs, from the tree's paths and from LMMSE, the look-ahead and the layers.
  void write(const Received<T> &received, const Likelihood<T> (&gaussians)[3]) {
    V of_vector[LIST_HIDDEN];
    specialised<T>(system.job.users, [&](auto known) { score_paths<known>(received); });
    describe_vector(received, of_vector);
    with_levels(system.alphabet.levels, [&](auto levels) {
#pragma GCC unroll 1
      for (Index r = 0; r < system.regs; r++) read_out<levels>(r, gaussians, of_vector);
      for (Index i = 0; i < system.alphabet.bits * system.regs; i++) result[i] += 0 * received.energy;
      write_llrs<levels>(system, received.index, result);
    });
  }

 private:
  static INLINE V squashed(V llr) { return llr / (magnitude(llr) + SCALE); }
  static INLINE V ratio(V x, T knee) { return x / (x + knee); }
  INLINE V where_live(Index r, V x) const { return system.live[r] > 0 ? x : V{}; }
  INLINE V snr(V precision) const {
    return ratio(precision * (system.alphabet.margin * system.alphabet.margin / system.noise), 4);
  }

  template <Index USERS> void score_paths(const Received<T> &received) {
    const Index regs = USERS ? registers<T>(USERS) : system.regs;
    const V *const s = tree.paths;
    const Matrix<T> gram = {system.channel.gram, system.job.users, system.stride, regs};
    products(gram, Vectors<T>{entries<T>(s), tree.count, regs * W},
             [&](Index p, Index r, V product) ALWAYS_INLINE { q[p * regs + r] = product - received.b[r]; });

    // Measure each path against the first, which loses less to rounding.
    const T unit = -1 / (2 * system.noise);
    for (Index p = 0; p < tree.count; p++) {
      V sum = {};
      for (Index r = 0; r < regs; r++) sum += (s[p * regs + r] - s[r]) * (q[p * regs + r] + q[r]);
      entries<T>(unaided)[p] = sum_of(sum)[0] * unit;
      entries<T>(score)[p] = entries<T>(unaided)[p] + (has_prior ? charge(p) : 0);
    }
  }

  // Writes the prior's logit for each level of a path, and returns their sum.
  T charge(Index p) {
    const Index regs = system.regs;
    V sum = {};
    for (Index r = 0; r < regs; r++) {
      V own = {};
      for (Index l = 0; l < system.alphabet.levels; l++)
        own = tree.paths[p * regs + r] == system.alphabet.level(l) ? prior.logits[l * regs + r] : own;
      charged[p * regs + r] = own;
      sum += own;
    }
    return sum_of(sum)[0];
  }

  // Writes the paths' weights, and returns the sum of their squares.
  NOT_INLINE V softmax(const V *logits, T temperature, V *weights) const {
    const Index regs = round_up(tree.count, W) / W;
    const auto exists = [&](Index r) { return lane_numbers<T>() < T(tree.count - r * W); };
    V top = splat(-Real<T>::huge);
    for (Index r = 0; r < regs; r++) top = exists(r) ? at_least(logits[r], top) : top;
    top = most_of(top);
    V mass = {};
    V squares = {};
    for (Index r = 0; r < regs; r++) {
      weights[r] = exists(r) ? exponential(at_most(logits[r] - top, V{}) / temperature) : V{};
      mass += weights[r];
      squares += weights[r] * weights[r];
    }
    const V reciprocal = 1 / sum_of(mass);
    for (Index r = 0; r < regs; r++) weights[r] *= reciprocal;
    return sum_of(squares) * reciprocal * reciprocal;
  }

  // Weighs the paths, and writes what the vector as a whole gives each hidden unit.
  void describe_vector(const Received<T> &received, V *hidden) {
    const V concentration = softmax(unaided, 1, sharp);
    if (has_prior) softmax(score, 1, sharp);
    softmax(score, FLAT, flat);

    // Add up over the entries.
    V dropped = {};
    V dropped_flat = {};
    V log_pivots = {};
    V snrs = {};
    V informed = {};
    for (Index r = 0; r < system.regs; r++) {
      const V gap = tree.gaps[r];
      dropped += where_live(r, exponential(-gap));
      dropped_flat += where_live(r, exponential(-gap / FLAT));
      log_pivots += where_live(r, logarithm(at_least(tree.weights[r], splat(Real<T>::tiny))));
      snrs += where_live(r, snr(linear.precision[r]));
      for (Index bit = 0; has_prior && bit < system.alphabet.bits; bit++)
        informed += ratio(magnitude(prior.llr[bit * system.regs + r]), 4);
    }

    const T size = system.dimension;
    const T margin = system.alphabet.margin;
    const V inputs[] = {
        ratio(splat(at_least(linear.metric(received, tree.paths, q), T(0))), size / 2),
        ratio(sum_of(dropped), 1),
        ratio(sum_of(dropped_flat), 1),
        concentration,
        ratio(splat(tree.last_gap), 8),
        ratio(system.noise / (exponential(sum_of(log_pivots) / size) * (margin * margin)), T(0.3)),
        sum_of(snrs) / size,
        sum_of(informed) / T(system.grid.bits),
        splat(8 / (8 + size)),
        splat(T(1 / sqrt(tree.k))),
    };
    network.begin(hidden);
    network.add(LIST_OF_BIT + LIST_OF_ENTRY, inputs, hidden, hidden);
  }

  // For register r, writes each level's max-log logit among the paths and their neighbours.
  template <Index LEVELS> INLINE void list(Index r, V *logits) const {
    const Index regs = system.regs;
    const T sharpness = 1 / system.noise;
    const V curve = system.diagonal[r] * (sharpness / 2);
    const auto level = [&](Index l) ALWAYS_INLINE { return (2 * l + 1 - LEVELS) * system.alphabet.margin; };

    // As a path's entry moves to the level a, its logit becomes offset - slope a - curve a^2.
    V top[LEVELS];
    unrolled<LEVELS>([&](auto l) ALWAYS_INLINE { top[l] = splat(-Real<T>::huge); });
#pragma GCC unroll 1
    for (Index p = 0; p < tree.count; p++) {
      const V s = tree.paths[p * regs + r];
      const V halfway = q[p * regs + r] * sharpness - s * curve;
      const V slope = halfway - s * curve;
      const V offset = entries<T>(score)[p] - charged[p * regs + r] + s * halfway;
      unrolled<LEVELS>([&](auto l) ALWAYS_INLINE { top[l] = at_least(offset - slope * level(l), top[l]); });
    }
    unrolled<LEVELS>([&](auto l) ALWAYS_INLINE {
      logits[l] = top[l] - curve * level(l) * level(l) + prior.logits[l * regs + r];
    });
  }

  // For register r, writes each bit's mean sign among the paths, for both of their weights.
  template <Index LEVELS> INLINE void vote(Index r, V *sharp_signs, V *flat_signs) const {
    const Index regs = system.regs;
    V sharp_mass[LEVELS];
    V flat_mass[LEVELS];
    unrolled<LEVELS>([&](auto l) ALWAYS_INLINE {
      sharp_mass[l] = system.grid.barred[l * regs + r] < 0 ? V{} : splat(T(1e-25));
      flat_mass[l] = sharp_mass[l];
    });
#pragma GCC unroll 1
    for (Index p = 0; p < tree.count; p++) {
      const V s = tree.paths[p * regs + r];
      unrolled<LEVELS>([&](auto l) ALWAYS_INLINE {
        const V chosen = s == (2 * l + 1 - LEVELS) * system.alphabet.margin ? splat(T(1)) : V{};
        sharp_mass[l] += chosen * entries<T>(sharp)[p];
        flat_mass[l] += chosen * entries<T>(flat)[p];
      });
    }
    mean_signs<LEVELS>(r, sharp_mass, 1, sharp_signs);
    mean_signs<LEVELS>(r, flat_mass, FLAT, flat_signs);
  }

  // From the masses of the levels, without each bit's own prior.
  template <Index LEVELS> INLINE void mean_signs(Index r, const V *mass, T temperature, V *signs) const {
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
      V with[2] = {};
      UNROLLED for (Index l = 0; l < LEVELS; l++)
        with[bit_of<LEVELS>(l, bit)] += mass[l];
      if (has_prior) with[0] *= exponential(prior.llr[bit * system.regs + r] / temperature);
      signs[bit] = (with[1] - with[0]) / (with[1] + with[0]);
    }
  }

  // For register r, writes each bit's extrinsic LLR under a Gaussian.
  template <Index LEVELS> NOT_INLINE void demap(Index r, Likelihood<T> gaussian, V *llrs) const {
    const V slope = gaussian.evidence[r] / system.noise;
    const V curve = gaussian.precision[r] / (2 * system.noise);
    V logits[LEVELS];
    UNROLLED for (Index l = 0; l < LEVELS; l++) {
      const T level = (2 * l + 1 - LEVELS) * system.alphabet.margin;
      logits[l] = level * (slope - curve * level) + prior.logits[l * system.regs + r];
    }
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++)
      llrs[bit] = exact_llr<LEVELS, T>(logits, bit) - prior.llr[bit * system.regs + r];
  }

  // What the network is told of the bits of one register.
  struct Opinions {
    V listed[4], gaussian[3][4], sharp[4], flat[4];
  };

  template <Index LEVELS> void read_out(Index r, const Likelihood<T> (&gaussians)[3], const V *of_vector) {
    // Ask the list.
    Opinions told;
    V logits[LEVELS];
    list<LEVELS>(r, logits);
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
      V top[2];
      told.listed[bit] = max_log_llr<LEVELS, T>(logits, bit, top) - prior.llr[bit * system.regs + r];
    }
    vote<LEVELS>(r, told.sharp, told.flat);

    // Ask each Gaussian that is not LMMSE again.
    for (Index n = 0; n < 3; n++) {
      if (n == 0 || gaussians[n].evidence != gaussians[0].evidence)
        demap<LEVELS>(r, gaussians[n], told.gaussian[n]);
      else memcpy(told.gaussian[n], told.gaussian[0], BITS_OF<LEVELS> * sizeof(V));
    }
    weigh(r, told, gaussians[1].precision[r], of_vector);
  }

  NOT_INLINE void weigh(Index r, const Opinions &told, V precision_ahead, const V *of_vector) {
    // Add what the channel does to each entry.
    const T margin = system.alphabet.margin;
    const V strength = system.diagonal[r] + system.noise / 100;
    const V lost = at_least(system.diagonal[r] - linear.precision[r], V{}) / strength;
    const V alone = root(system.diagonal[r] * (margin * margin / system.noise) + 1);
    const V inputs[] = {lost,
                        snr(linear.precision[r]),
                        snr(precision_ahead),
                        precision_ahead / strength,
                        2 / system.grid.levels[r],
                        ratio(alone, 8)};
    V of_entry[LIST_HIDDEN];
    network.add(LIST_OF_BIT, inputs, of_vector, of_entry);

    // Finish the network for each bit. A user that meets no interference keeps the exact LMMSE LLR.
    const V trust = at_most(100 * lost, splat(T(1)));
#pragma GCC unroll 1
    for (Index bit = 0; bit < system.alphabet.bits; bit++) {
      const V own = squashed(told.listed[bit]);
      const V plain = squashed(told.gaussian[0][bit]);
      const V refined = squashed(told.gaussian[1][bit]);
      const V layers = squashed(told.gaussian[2][bit]);
      const V voted = told.flat[bit];
      const V of_bit[] = {magnitude(own),        magnitude(plain), magnitude(refined), magnitude(voted),
                          refined * layers,      own * plain,      own * refined,      own * layers,
                          own * told.sharp[bit], own * voted};
      V w[LIST_SOURCES];
      network.finish(0, of_bit, of_entry, w);
      const V mixed = w[0] * own + w[1] * plain + w[2] * refined + w[3] * layers + w[4] * voted;
      result[bit * system.regs + r] = (1 - trust) * told.gaussian[0][bit] + trust * SCALE * mixed;
    }
  }
};

}  // namespace
