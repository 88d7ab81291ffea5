// From the survivors of a tree search to calibrated LLRs, as in llr/list_readout.py.
#pragma once
#include "elements/tree.h"
#include "llr/list_network.h"

namespace {

template <class T> struct ElementReadout {
  using V = Lanes<T>;
  using P = Pair<T>;
  using Net = ListNetwork<T>;
  using Tree = ElementTree<T>;
  using OfBit = typename Net::template OfBit<P>;

  // A look-ahead other than LMMSE. A level a has the log-likelihood (slope a - precision a^2 / 2) / nu.
  struct LookAhead {
    P likelihood_slope[FEW_USERS], precision[FEW_USERS];
  };

  ElementProblem<T> &problem;
  const ElementLinear<T> &linear;
  const Tree &tree;
  const Net network;
  const Index users;
  P *s, *q;            // [paths, users]: the levels, and (Gs - b) / nu
  P *charged;          // and the prior's logit of those levels
  V *unaided, *score;  // each path's logit without the prior, and with it
  V *sharp, *flat;     // and its weight in each vote

  ElementReadout(ElementProblem<T> &problem, const Tree &tree, const T *weights, Arena &arena)
      : problem(problem),
        linear(tree.factor.linear),
        tree(tree),
        network(weights, arena),
        users(problem.users),
        s(arena.reserve<P>(tree.k * users)),
        q(arena.reserve<P>(tree.k * users)),
        charged(arena.reserve<P>(tree.k * users)),
        unaided(arena.reserve<V>(tree.k)),
        score(arena.reserve<V>(tree.k)),
        sharp(arena.reserve<V>(tree.k)),
        flat(arena.reserve<V>(tree.k)) {}

  // Writes the levels of the first `count` paths to s.
  NOT_INLINE void unpack(Index count) {
    for (Index i = 0; i < 2 * users; i++) {
      // Find where each lane has the entry's digit.
      Unsigned<T> place = {};
      each(problem.dimension, [&](Index t) ALWAYS_INLINE {
        const uint32_t later = tree.bits * (problem.dimension - 1 - t);
        place = tree.factor.steps[t].chosen[i] ? Unsigned<T>{} + later : place;
      });

      // BPSK has no imaginary parts.
      const uint32_t most = i % 2 < problem.job.axes ? tree.levels - 1 : 0;
      const Unsigned<T> *const paths = tree.paths;
      V *const out = &s[i / 2][i % 2];
      const Index pitch = 2 * users;
      each(count, [&](Index p) ALWAYS_INLINE {
        out[p * pitch] = 2 * Tree::number(paths[p] >> place & most) - T(most);
      });
    }
  }

  // Writes the LLRs. With no look-ahead of its own, the search had that of LMMSE.
  NOT_INLINE void write(const LookAhead *ahead) {
    unpack(tree.count);
    with_users<T>(users, [&](auto known) ALWAYS_INLINE { score_paths(known); });
    if (problem.job.prior) charge();
    V of_vector[LIST_HIDDEN];
    describe_vector(of_vector);
    each(users, [&](Index k) ALWAYS_INLINE { read_out(k, ahead, of_vector); });
  }

 private:
  // Measures each path against the first, which loses less to rounding.
  template <class Users> INLINE void score_paths(Users users) {
    const V over_nu = problem.over_nu;
    each(tree.count, [&](Index p) ALWAYS_INLINE {
      P sum = {};
      hermitian_product(problem.gram, users, s + p * users, [&](Index k, P product) ALWAYS_INLINE {
        q[p * users + k] = (product - problem.b[k]) * over_nu;
        sum = sum + (s[p * users + k] - s[k]) * (q[p * users + k] + q[k]);
      });
      const V logit = (sum[RE] + sum[IM]) * T(-0.5);
      unaided[p] = p == 0 || tree.cost[p] < T(INFINITY) ? logit : splat(T(-INFINITY));
      score[p] = unaided[p];
    });
  }

  // Adds the prior's logit of each path's levels to its score.
  NOT_INLINE void charge() {
    for (Index p = 0; p < tree.count; p++)
      for (Index k = 0; k < users; k++) {
        const Index levels = problem.modulations[k].levels;
        P own = {};
        each(levels, [&](Index l) ALWAYS_INLINE {
          own = own.each([&](V before, Index axis) ALWAYS_INLINE {
            const auto here = s[p * users + k][axis] == T(2 * l + 1 - levels);
            return here ? problem.prior_logits[k * MOST_LEVELS + l][axis] : before;
          });
        });
        charged[p * users + k] = own;
        score[p] += problem.over_axes(own);
      }
  }

  // Writes the paths' weights in both votes, and returns the sum of the squares of the sharp ones.
  NOT_INLINE V weigh_paths(const V *logits) {
    V top = logits[0];
    each(tree.count, [&](Index p) ALWAYS_INLINE { top = at_least(logits[p], top); });

    // The cube of a flat weight is the sharp one. It must not become denormal, which is slow.
    static_assert(Net::FLAT == 3);
    V sharp_mass = {};
    V flat_mass = {};
    V squares = {};
    each(tree.count, [&](Index p) ALWAYS_INLINE {
      const V weight = exponential((logits[p] - top) * (1 / Net::FLAT));
      const V limited = sizeof(T) == 4 ? at_least(weight, splat(T(1e-6))) : weight;
      flat[p] = weight;
      sharp[p] = limited * limited * limited;
      flat_mass += flat[p];
      sharp_mass += sharp[p];
      squares += sharp[p] * sharp[p];
    });
    const V per_sharp = 1 / sharp_mass;
    const V per_flat = 1 / flat_mass;
    each(tree.count, [&](Index p) ALWAYS_INLINE {
      sharp[p] *= per_sharp;
      flat[p] *= per_flat;
    });
    return squares * per_sharp * per_sharp;
  }

  // Weighs the paths, and writes what the vector as a whole gives each hidden unit.
  NOT_INLINE void describe_vector(V *hidden) {
    typename Net::OfVector sums = {};
    sums.concentration = weigh_paths(unaided);
    if (problem.job.prior) weigh_paths(score);

    // Add up over the steps. The gaps go into nats.
    const V to_nats = problem.over_nu * T(0.5);
    each(problem.dimension, [&](Index t) ALWAYS_INLINE {
      const V gap = tree.gaps[t] * to_nats;
      sums.last_gap = gap < Net::NO_GAP ? gap : splat(Net::NO_GAP);
      sums.dropped += exponential(-sums.last_gap);
      sums.dropped_flat += exponential(sums.last_gap * (-1 / Net::FLAT));
      sums.log_pivots += logarithm(at_least(tree.factor.steps[t].weight, splat(Real<T>::tiny)));
    });

    // Add up the same over the users.
    Index bits = 0;
    each(users, [&](Index k) ALWAYS_INLINE {
      const P slope = q[k] + (s[k] * linear.loading[k] - linear.natural_mean[k]) * problem.over_nu;
      sums.excess_residual += problem.over_axes((s[k] - linear.mean[k]) * slope) * T(0.5);
      sums.snrs += Net::snr(linear.precision[k], problem.over_nu) * T(problem.job.axes);
      bits += problem.job.axes * problem.modulations[k].bits;
      for (Index bit = 0; problem.job.prior && bit < problem.modulations[k].bits; bit++)
        for (Index axis = 0; axis < problem.job.axes; axis++)
          sums.informed += Net::informed(problem.prior[k * MOST_AXIS_BITS + bit][axis]);
    });
    network.describe_vector(sums, problem.nu, problem.dimension, bits, tree.k, hidden);
  }

  // Writes an entry's max-log LLRs, among the paths and their neighbours.
  template <Index LEVELS> INLINE void list(Index k, Index axis, OfBit *told) const {
    const V curve = problem.diagonal(k) * (problem.over_nu / 2);

    // As a path's entry moves to the level a, its logit becomes offset - slope a - curve a^2.
    V top[LEVELS];
    unrolled<LEVELS>([&](Index l) ALWAYS_INLINE { top[l] = splat(-Real<T>::huge); });
    each(tree.count, [&](Index p) ALWAYS_INLINE {
      const V own = s[p * users + k][axis];
      const V halfway = q[p * users + k][axis] - own * curve;
      const V slope = halfway - own * curve;
      const V offset =
          (problem.job.prior ? score[p] - charged[p * users + k][axis] : score[p]) + own * halfway;
      unrolled<LEVELS>(
          [&](Index l) ALWAYS_INLINE { top[l] = at_least(offset - slope * T(2 * l + 1 - LEVELS), top[l]); });
    });
    unrolled<LEVELS>([&](Index l) ALWAYS_INLINE {
      const T level = 2 * l + 1 - LEVELS;
      top[l] -= curve * (level * level);
      if (problem.job.prior) top[l] += problem.prior_logits[k * MOST_LEVELS + l][axis];
    });
    unrolled<BITS_OF<LEVELS>>([&](Index bit) ALWAYS_INLINE {
      V both[2];
      told[bit].listed[axis] =
          max_log_llr<LEVELS, T>(top, bit, both) - problem.prior[k * MOST_AXIS_BITS + bit][axis];
    });
  }

  // Calls take(path, bit, number) for each bit of an entry. The bit is one where the number is negative: the
  // Gray code folds the axis once for each bit.
  template <Index LEVELS, class Take> INLINE void each_bit(Index k, Index axis, Take take) const {
    each(tree.count, [&](Index p) ALWAYS_INLINE {
      V folded = s[p * users + k][axis];
      unrolled<BITS_OF<LEVELS>>([&](auto bit) ALWAYS_INLINE {
        take(p, bit, folded);
        folded = T(LEVELS >> (bit + 1)) - signed_as(folded, folded);
      });
    });
  }

  // Writes the mean sign of each of an entry's bits among the paths, for both of their weights.
  template <Index LEVELS> INLINE void vote(Index k, Index axis, OfBit *told) const {
    V sharp_sum[BITS_OF<LEVELS>] = {};
    V flat_sum[BITS_OF<LEVELS>] = {};
    each_bit<LEVELS>(k, axis, [&](Index p, auto bit, V folded) ALWAYS_INLINE {
      sharp_sum[bit] -= signed_as(sharp[p], folded);
      flat_sum[bit] -= signed_as(flat[p], folded);
    });
    unrolled<BITS_OF<LEVELS>>([&](Index bit) ALWAYS_INLINE {
      told[bit].sharp[axis] = sharp_sum[bit];
      told[bit].flat[axis] = flat_sum[bit];
    });
  }

  // The same without each bit's own prior. That can outweigh a tiny mass, so both masses are summed.
  template <Index LEVELS>
  INLINE V extrinsic_vote(Index k, Index axis, Index bit, const V *weights, T temperature) const {
    V mass[2] = {splat(T(1e-25 * LEVELS / 2)), splat(T(1e-25 * LEVELS / 2))};
    each_bit<LEVELS>(k, axis, [&](Index p, Index which, V folded) ALWAYS_INLINE {
      if (which != bit) return;
      mass[0] += folded < 0 ? V{} : weights[p];
      mass[1] += folded < 0 ? weights[p] : V{};
    });
    return Net::mean_sign(mass, &problem.prior[k * MOST_AXIS_BITS + bit][axis], temperature);
  }

  NOT_INLINE void ask_paths(Index k, Index axis, OfBit *told) const {
    with_levels(problem.modulations[k].levels, [&](auto levels) ALWAYS_INLINE {
      list<levels>(k, axis, told);
      if (!problem.job.prior) return vote<levels>(k, axis, told);
      each(BITS_OF<levels>, [&](Index bit) ALWAYS_INLINE {
        told[bit].sharp[axis] = extrinsic_vote<levels>(k, axis, bit, sharp, 1);
        told[bit].flat[axis] = extrinsic_vote<levels>(k, axis, bit, flat, Net::FLAT);
      });
    });
  }

  INLINE void read_out(Index k, const LookAhead *ahead, const V *of_vector) {
    // Work out the LLRs of the Gaussian estimates.
    P plain[MOST_AXIS_BITS];
    P refined[MOST_AXIS_BITS];
    linear.demap(k, plain);
    if (ahead)
      problem.demap(k, ahead->likelihood_slope[k] * problem.over_nu, ahead->precision[k] * problem.over_nu,
                    refined);

    // Add what the channel does to each entry. With LMMSE's look-ahead, that is the same for both axes.
    V of_entry[2][LIST_HIDDEN];
    V trust = {};
    each(Index(ahead ? 2 : 1), [&](Index axis) ALWAYS_INLINE {
      const V precision = linear.precision[k];
      const V levels = splat(T(problem.modulations[k].levels));
      const typename Net::OfEntry entry = {problem.diagonal(k), precision,
                                           ahead ? ahead->precision[k][axis] : precision, levels};
      trust = network.describe_entry(entry, problem.noise, problem.over_nu, of_vector, of_entry[axis]);
    });
    const V *const of_imaginary = of_entry[ahead ? IM : RE];
    const auto before = [&](Index unit) ALWAYS_INLINE { return P{of_entry[RE][unit], of_imaginary[unit]}; };

    // Ask the paths, and weigh all answers.
    OfBit told[MOST_AXIS_BITS];
    each(Index(2), [&](Index axis) ALWAYS_INLINE { ask_paths(k, axis, told); });
    each(problem.modulations[k].bits, [&](Index bit) ALWAYS_INLINE {
      told[bit].plain = plain[bit];
      told[bit].layers = plain[bit];
      if (ahead) told[bit].refined = refined[bit];
      P &llr = problem.llr[k * MOST_AXIS_BITS + bit];
      llr = ahead ? network.llr(told[bit], before, trust) : network.folded_llr(told[bit], before, trust);
    });
  }
};

}  // namespace
