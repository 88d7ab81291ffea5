// From the survivors of a tree search to calibrated LLRs, as in llr/list_readout.py.
#pragma once
#include <initializer_list>

#include "llr/list_network.h"
#include "system/products.h"
#include "system/tree.h"

namespace {

// What a Gaussian says of each entry s: the log-likelihood (slope s - precision s^2 / 2) / noise.
template <class T> struct Likelihood {
  const Lanes<T> *likelihood_slope, *precision;
};

template <class T> struct ListReadout {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;
  using Net = ListNetwork<T>;

  const System<T> &system;
  const Linear<T> &linear;
  const Prior<T> &prior;
  const bool has_prior;
  const Tree<T> &tree;
  const Net network;
  V *q;                          // Gs - b of each path
  V *charged;                    // the prior's logit of each path's levels
  V *unaided, *score;            // a number for each path: its logit without the prior, and with it
  V *sharp, *flat;               // and its weight in each vote
  V *likelihood_slope, *result;  // of LMMSE; and [bits] vectors

  ListReadout(const Linear<T> &linear, const Prior<T> &prior, bool has_prior, const Tree<T> &tree,
              const T *weights, Arena &arena)
      : system(linear.system),
        linear(linear),
        prior(prior),
        has_prior(has_prior),
        tree(tree),
        network(weights, arena),
        q(system.vector(arena, tree.width * W)),
        charged(system.vector(arena, tree.width * W)),
        unaided(arena.take<V>(tree.width)),
        score(arena.take<V>(tree.width)),
        sharp(arena.take<V>(tree.width)),
        flat(arena.take<V>(tree.width)),
        likelihood_slope(system.vector(arena)),
        result(system.vector(arena, system.alphabet.bits)) {}

  // Returns what LMMSE says of a vector.
  Likelihood<T> lmmse(const Received<T> &received) {
    for (Index r = 0; r < system.regs; r++) likelihood_slope[r] = linear.likelihood_slope(received, r);
    return {likelihood_slope, linear.precision};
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
  INLINE V where_live(Index r, V x) const { return system.live[r] > 0 ? x : V{}; }
  INLINE V over_nu() const {
    return splat(system.alphabet.half_distance * system.alphabet.half_distance / system.noise);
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
    typename Net::OfVector sums = {};
    sums.concentration = softmax(unaided, 1, sharp);
    if (has_prior) softmax(score, 1, sharp);
    softmax(score, Net::FLAT, flat);
    sums.excess_residual = splat(linear.metric(received, tree.paths, q));
    sums.last_gap = splat(tree.last_gap);

    // Add up over the entries.
    for (Index r = 0; r < system.regs; r++) {
      const V gap = tree.gaps[r];
      sums.dropped += where_live(r, exponential(-gap));
      sums.dropped_flat += where_live(r, exponential(-gap / Net::FLAT));
      sums.log_pivots += where_live(r, logarithm(at_least(tree.weights[r], splat(Real<T>::tiny))));
      sums.snrs += where_live(r, Net::snr(linear.precision[r], over_nu()));
      for (Index bit = 0; has_prior && bit < system.alphabet.bits; bit++)
        sums.informed += Net::informed(prior.llr[bit * system.regs + r]);
    }
    for (V *sum : {&sums.dropped, &sums.dropped_flat, &sums.log_pivots, &sums.snrs, &sums.informed})
      *sum = sum_of(*sum);
    network.describe_vector(sums, 1 / over_nu(), system.dimension, system.grid.bits, tree.k, hidden);
  }

  // For register r, writes each level's max-log logit among the paths and their neighbours.
  template <Index LEVELS> INLINE void list(Index r, V *logits) const {
    const Index regs = system.regs;
    const T sharpness = 1 / system.noise;
    const V curve = system.diagonal[r] * (sharpness / 2);
    const auto level = [&](Index l)
                           ALWAYS_INLINE { return (2 * l + 1 - LEVELS) * system.alphabet.half_distance; };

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
      sharp_mass[l] = system.grid.invalid_levels[l * regs + r] < 0 ? V{} : splat(T(1e-25));
      flat_mass[l] = sharp_mass[l];
    });
#pragma GCC unroll 1
    for (Index p = 0; p < tree.count; p++) {
      const V s = tree.paths[p * regs + r];
      unrolled<LEVELS>([&](auto l) ALWAYS_INLINE {
        const V chosen = s == (2 * l + 1 - LEVELS) * system.alphabet.half_distance ? splat(T(1)) : V{};
        sharp_mass[l] += chosen * entries<T>(sharp)[p];
        flat_mass[l] += chosen * entries<T>(flat)[p];
      });
    }
    mean_signs<LEVELS>(r, sharp_mass, 1, sharp_signs);
    mean_signs<LEVELS>(r, flat_mass, Net::FLAT, flat_signs);
  }

  // From the masses of the levels, without each bit's own prior.
  template <Index LEVELS> INLINE void mean_signs(Index r, const V *mass, T temperature, V *signs) const {
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
      V with[2] = {};
      UNROLLED for (Index l = 0; l < LEVELS; l++)
        with[bit_of<LEVELS>(l, bit)] += mass[l];
      signs[bit] = Net::mean_sign(with, has_prior ? prior.llr + bit * system.regs + r : nullptr, temperature);
    }
  }

  // What the network is told of the bits of one register.
  struct Opinions {
    V listed[4], gaussian[3][4], sharp[4], flat[4];
  };

  template <Index LEVELS> void read_out(Index r, const Likelihood<T> (&gaussians)[3], const V *of_vector) {
    // Work out the LLRs that the list of paths gives.
    Opinions told;
    V logits[LEVELS];
    list<LEVELS>(r, logits);
    UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
      V top[2];
      told.listed[bit] = max_log_llr<LEVELS, T>(logits, bit, top) - prior.llr[bit * system.regs + r];
    }
    vote<LEVELS>(r, told.sharp, told.flat);

    // Ask the Gaussians. Plain K-best has only LMMSE.
    const bool guided = gaussians[1].likelihood_slope != gaussians[0].likelihood_slope;
    for (Index n = 0; n < (guided ? 3 : 1); n++)
      prior.template demap<LEVELS>(r, gaussians[n].likelihood_slope[r], gaussians[n].precision[r],
                                   told.gaussian[n], 1);
    weigh(r, told, guided, gaussians[1].precision[r], of_vector);
  }

  NOT_INLINE void weigh(Index r, const Opinions &told, bool guided, V precision_ahead, const V *of_vector) {
    // Add what the channel does to each entry.
    const typename Net::OfEntry entry = {system.diagonal[r], linear.precision[r], precision_ahead,
                                         system.grid.levels[r]};
    V of_entry[LIST_HIDDEN];
    const V trust = network.describe_entry(entry, splat(system.noise), over_nu(), of_vector, of_entry);

    // Finish the network for each bit.
    const auto before = [&](Index unit) ALWAYS_INLINE { return of_entry[unit]; };
#pragma GCC unroll 1
    for (Index bit = 0; bit < system.alphabet.bits; bit++) {
      const typename Net::template OfBit<V> of_bit = {told.listed[bit],
                                                      told.gaussian[0][bit],
                                                      told.gaussian[guided ? 1 : 0][bit],
                                                      told.gaussian[guided ? 2 : 0][bit],
                                                      told.sharp[bit],
                                                      told.flat[bit]};
      result[bit * system.regs + r] =
          guided ? network.llr(of_bit, before, trust) : network.folded_llr(of_bit, before, trust);
    }
  }
};

}  // namespace
