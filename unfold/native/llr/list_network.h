// The network that weighs a bit's LLRs in llr/list_readout.py, and its inputs. Each lane is a case of its
// own.
#pragma once
#include "runtime/memory.h"
#include "simd/bundle.h"
#include "simd/functions.h"
#include "simd/network.h"
#include "weights.h"

namespace {

// Returns the network for a list that a job's weights end with, if there is one.
template <class T> const T *last_readout(const Job &job) {
  if (job.network_size < LIST_WEIGHTS) return nullptr;
  return static_cast<const T *>(job.network) + job.network_size - LIST_WEIGHTS;
}

template <class T> struct ListNetwork {
  using V = Lanes<T>;
  static constexpr T FLAT = 3;      // the temperature of the second vote
  static constexpr T SCALE = 8;     // an LLR L enters as L / (|L| + SCALE)
  static constexpr T NO_GAP = 1e6;  // stands for the gap of a step that drops nothing

  // How well the search went. The last five are sums over the entries.
  struct OfVector {
    V excess_residual;  // of the best path's cost over that of the linear estimate
    V concentration;    // the sum of the squares of the paths' weights
    V last_gap;
    V dropped, dropped_flat;
    V log_pivots, snrs, informed;
  };

  // What the channel does to an entry.
  struct OfEntry {
    V diagonal, precision, precision_ahead, levels;
  };

  // A bit's LLRs from the list and from three Gaussians, and its mean sign in both votes.
  template <class X> struct OfBit {
    X listed, plain, refined, layers, sharp, flat;
  };

  const Network<T, LIST_FEATURES, LIST_HIDDEN, LIST_SOURCES> network;
  const Network<T, 7, LIST_HIDDEN, 3> folded;  // its part for a bit, where all three Gaussians are LMMSE

  // With no weights, it must not be used.
  ListNetwork(const T *weights, Arena &arena)
      : network{weights}, folded{fold(weights, arena.take<T>(LIST_HIDDEN * decltype(folded)::PITCH + 3))} {}

  // nu is the variance of a real noise sample, in half distances.
  static INLINE V snr(V precision, V over_nu) { return ratio(precision * over_nu, 4); }
  static INLINE V informed(V prior) { return ratio(magnitude(prior), 4); }

  // From the masses of the paths with a zero and with a one, less the bit's own prior if there is one.
  static INLINE V mean_sign(const V *mass, const V *prior, T temperature) {
    const V zero = prior ? mass[0] * exponential(*prior / temperature) : mass[0];
    return (mass[1] - zero) / (mass[1] + zero);
  }

  // Writes what the vector as a whole gives each hidden unit.
  INLINE void describe_vector(const OfVector &sums, V nu, T dimension, T bits, T paths, V *hidden) const {
    const V inputs[] = {
        ratio(at_least(sums.excess_residual, V{}), dimension / 2),
        ratio(sums.dropped, 1),
        ratio(sums.dropped_flat, 1),
        sums.concentration,
        ratio(sums.last_gap, 8),
        ratio(nu / exponential(sums.log_pivots / dimension), T(0.3)),
        sums.snrs / dimension,
        sums.informed / bits,
        splat(8 / (8 + dimension)),
        splat(T(1 / sqrt(paths))),
    };
    network.begin(hidden);
    network.add(LIST_OF_BIT + LIST_OF_ENTRY, inputs, hidden, hidden);
  }

  // Adds what the entry gives each hidden unit, and returns how far to trust the network. A user that meets
  // no interference keeps the exact LMMSE LLR.
  NOT_INLINE V describe_entry(const OfEntry &entry, V noise, V over_nu, const V *before, V *hidden) const {
    const V strength = entry.diagonal + noise * T(0.01);
    const V lost = at_least(entry.diagonal - entry.precision, V{}) / strength;
    const V inputs[] = {lost,
                        snr(entry.precision, over_nu),
                        snr(entry.precision_ahead, over_nu),
                        entry.precision_ahead / strength,
                        2 / entry.levels,
                        ratio(root(entry.diagonal * over_nu + 1), 8)};
    network.add(LIST_OF_BIT, inputs, before, hidden);
    return at_most(100 * lost, splat(T(1)));
  }

  // Finishes the network for a bit, and returns the weighted sum of its LLRs. X is a register, or a bundle.
  template <class X, class Before> NOT_INLINE X llr(const OfBit<X> &told, Before before, V trust) const {
    const X own = squashed(told.listed);
    const X plain = squashed(told.plain);
    const X refined = squashed(told.refined);
    const X layers = squashed(told.layers);
    const X inputs[] = {magnitude(own),   magnitude(plain), magnitude(refined), magnitude(told.flat),
                        refined * layers, own * plain,      own * refined,      own * layers,
                        own * told.sharp, own * told.flat};
    X w[LIST_SOURCES];
    network.finish(0, inputs, before, w);
    const X mixed = w[0] * own + w[1] * plain + w[2] * refined + w[3] * layers + w[4] * told.flat;
    return told.plain * (1 - trust) + mixed * (trust * SCALE);
  }

  // The same with a third less work, where `refined` and `layers` are `plain`.
  template <class X, class Before>
  NOT_INLINE X folded_llr(const OfBit<X> &told, Before before, V trust) const {
    const X own = squashed(told.listed);
    const X plain = squashed(told.plain);
    const X inputs[] = {magnitude(own), magnitude(plain), magnitude(told.flat), plain * plain,
                        own * plain,    own * told.sharp, own * told.flat};
    X w[3];
    folded.finish(0, inputs, before, w);
    const X mixed = w[0] * own + w[1] * plain + w[2] * told.flat;
    return told.plain * (1 - trust) + mixed * (trust * SCALE);
  }

 private:
  // Adds up the weights of the inputs that are then equal, and likewise those of the outputs.
  static const T *fold(const T *weights, T *sums) {
    constexpr Index PITCH = decltype(network)::PITCH;
    constexpr Index FOLDED = decltype(folded)::PITCH;
    constexpr Index INPUT[LIST_OF_BIT] = {0, 1, 1, 2, 3, 4, 4, 4, 5, 6};
    constexpr Index OUTPUT[LIST_SOURCES] = {0, 1, 1, 1, 2};
    if (!weights || !sums) return sums;
    for (Index u = 0; u < LIST_HIDDEN; u++) {
      for (Index i = 0; i < LIST_OF_BIT; i++) sums[u * FOLDED + INPUT[i]] += weights[u * PITCH + i];
      for (Index o = 0; o < LIST_SOURCES; o++)
        sums[(u + 1) * FOLDED - 3 + OUTPUT[o]] += weights[u * PITCH + LIST_FEATURES + 1 + o];
    }
    for (Index o = 0; o < LIST_SOURCES; o++)
      sums[LIST_HIDDEN * FOLDED + OUTPUT[o]] += weights[LIST_HIDDEN * PITCH + o];
    return sums;
  }

  template <class X> static INLINE X squashed(X llr) { return llr / (magnitude(llr) + SCALE); }
  static INLINE V ratio(V x, T knee) { return x / (x + knee); }
};

}  // namespace
