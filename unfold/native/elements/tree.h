// K-best on a sorted factor, as in system/tree.py. A path is a whole number. Each step appends a digit, which
// counts the levels from the lowest. A child's rank is 0 for its parent's nearest level, 1 for the second
// nearest, and so on.
#pragma once
#include <limits>

#include "elements/factor.h"
#include "simd/gather.h"
#include "simd/sort_lanes.h"

namespace {

template <class T> struct ElementTree {
  using V = Lanes<T>;
  using Step = typename ElementFactor<T>::Step;
  using Path = Unsigned<T>;
  using Key = Whole<T>;  // a child's cost, with its parent's tag and its digit in the last bits
  static constexpr Index MOST_TAGGED = 16;  // so many last bits leave enough of a cost to sort by
  static constexpr Index BLOCK = 4;         // paths whose estimates are summed together
  static constexpr Index FIXED_ROUNDS = 6;  // of offers in a step, if the time is fixed; more rarely help

  // For each path: its children cost least + curve (digit - point)^2.
  struct Parabolas {
    V *least, *point;
    V *middle[2];  // the nearest digit to the point, and the nearest half between two
  };

  const ElementProblem<T> &problem;
  const ElementFactor<T> &factor;
  const Index k;
  const Index room;          // the sorting networks need a power of two
  const Index levels, bits;  // of a digit
  Path *paths;               // after a search, the best is first
  Path *tags;   // for each path: itself while it is short, and later its place; and room for a digit
  V *cost;      // of each path; infinite if a lane lacks it
  V *centre;    // each path's estimate for the step in hand
  V *gaps;      // for each step: how far the last survivor lay behind the first
  V *children;  // [levels, count]: their costs
  const Parabolas parabolas;
  Key *keys;        // [2, room]: the survivors so far, and the children that are offered
  Index count = 0;  // of the paths

  ElementTree(const ElementFactor<T> &factor, Index k, Arena &arena)
      : problem(factor.problem),
        factor(factor),
        k(k),
        room(index_mask(at_least(k, Index(8))) + 1),
        levels(problem.job.levels),
        bits(__builtin_ctzll(levels)),
        paths(arena.take<Path>(room)),
        tags(arena.take<Path>(room)),
        cost(arena.reserve<V>(room)),
        centre(arena.reserve<V>(room)),
        gaps(arena.reserve<V>(problem.dimension)),
        children(arena.reserve<V>(levels * k)),
        parabolas{
            arena.reserve<V>(room), arena.reserve<V>(room), {arena.reserve<V>(room), arena.reserve<V>(room)}},
        keys(arena.reserve<Key>(2 * room)) {}

  static INLINE V number(Path x) { return __builtin_convertvector(Key(x), V); }

  // Searches from the mean of the factor's Gaussian. A path's prior is part of its cost if it is `informed`.
  NOT_INLINE void search(bool informed) {
    count = 1;
    paths[0] = Path{};
    cost[0] = V{};
    V means[TREE_ENTRIES];
    for (Index t = 0; t < problem.dimension; t++) {
      const Step &step = factor.steps[t];
      means[t] =
          factor.pick(step, problem.users, [&](Index k, Index axis) { return factor.linear.mean[k][axis]; });
      estimate(t, means);

      // While there is room for all children, they need no order.
      const Index offered = count * levels;
      if (offered < k && t + 1 < problem.dimension) keep_all(step, informed);
      else keep_best(step, informed, (t + 1) * bits);
      count = at_most(offered, k);
      gaps[t] = offered < k ? splat(T(INFINITY)) : cost[k - 1];
    }
  }

 private:
  // Calls work(a bundle, first) until all paths are covered. A bundle's paths take each step together.
  template <class Work> INLINE void in_bundles(Work work) const {
    const Index end = count;
    Index p = 0;
#pragma GCC unroll 1
    for (; p + Bundle<V>::SIZE <= end; p += Bundle<V>::SIZE) work(Bundle<V>{}, p);
#pragma GCC unroll 1
    for (; p < end; p++) work(Bundle<V, 1>{}, p);
  }

  // Writes each path's estimate of the entry that step t decides.
  NOT_INLINE void estimate(Index t, const V *means) {
    // A digit is read where it stands, so its weight makes up for its place. The last digit comes first.
    V weights[TREE_ENTRIES];
    V base = means[t];
    T place = 2;
    const T per_digit = T(1) / levels;
    each(t, [&](Index n) ALWAYS_INLINE {
      const V by_level = factor.steps[t].by_level[t - 1 - n];
      weights[n] = by_level * place;
      base -= by_level * (means[t - 1 - n] + T(levels - 1));
      place *= per_digit;
    });

#pragma GCC unroll 1
    for (Index first = 0; first < count; first += BLOCK) {
      V sum[BLOCK] = {base, base, base, base};
      Path digit = Path{} + Element<Path>(levels - 1);
      each(t, [&](Index n) ALWAYS_INLINE {
        unrolled<BLOCK>([&](Index p)
                            ALWAYS_INLINE { sum[p] += weights[n] * number(paths[first + p] & digit); });
        digit <<= bits;
      });

      // With no noise, a singular G can make it overflow.
      unrolled<BLOCK>([&](Index p)
                          ALWAYS_INLINE { centre[first + p] = magnitude(sum[p]) < T(1e9) ? sum[p] : V{}; });
    }
  }

  // Returns what a digit costs whatever the path. The step takes its entry's Gaussian out of the cost again,
  // and a level that the entry lacks costs infinity.
  INLINE V price(const Step &step, Index digit, bool informed) const {
    const T level = 2 * digit + 1 - levels;
    const V uniform = magnitude(level) < step.levels ? step.loading * -(level * level) : splat(T(INFINITY));
    if (!informed) return uniform;
    return uniform + 2 * factor.pick(step, problem.users, [&](Index k, Index axis) {
      const Index own = problem.modulations[k].levels;
      const Index l = clip(digit - (levels - own) / 2, Index(0), own - 1);
      return level * factor.linear.natural_mean[k][axis] -
             problem.nu * problem.prior_logits[k * MOST_LEVELS + l][axis];
    });
  }

  // Writes the costs of all children, and returns the least.
  NOT_INLINE V score_all(const Step &step, bool informed) {
    const V weight = step.weight;
    const V *const before = cost;
    const V *const estimates = centre;
    V best[Bundle<V>::SIZE];
    for (V &part : best) part = splat(T(INFINITY));
    each(levels, [&](Index digit) ALWAYS_INLINE {
      const V level = splat(T(2 * digit + 1 - levels));
      const V own = price(step, digit, informed);
      V *const out = children + digit * count;
      in_bundles([&](auto bundle, Index p) ALWAYS_INLINE {
        using B = decltype(bundle);
        const B error = B::load(estimates, p) - level;
        const B child = B::load(before, p) + own + error * weight * error;
        child.store(out, p);
        unrolled<B::SIZE>([&](Index n) ALWAYS_INLINE { best[n] = at_most(best[n], child[n]); });
      });
    });
    for (const V &part : best) best[0] = at_most(best[0], part);
    return best[0];
  }

  // The first digit comes last, since its children take the places of their parents.
  NOT_INLINE void keep_all(const Step &step, bool informed) {
    score_all(step, informed);
    for (Index digit = levels - 1; digit >= 0; digit--)
      each(count, [&](Index p) ALWAYS_INLINE {
        cost[digit * count + p] = children[digit * count + p];
        paths[digit * count + p] = paths[p] << bits | Element<Path>(digit);
      });
  }

  // What a step's ranks share.
  struct Ranking {
    V curve;      // of all parabolas
    V shift;      // makes the best child cost nothing
    Key of_cost;  // the bits of a key that hold its cost

    // Numbers above zero sort as their bits do.
    INLINE Key key(V cost, Path tag, Key digit) const { return (Key(cost) & of_cost) | (Key(tag) | digit); }
  };

  // With no prior, finds the parabolas, and returns the cost of the best child.
  INLINE V find_parabolas(const Step &step, Ranking &ranking) {
    const V curve = at_least(step.weight - step.loading, Real<T>::eps * step.weight);
    const V unbias = step.weight / curve;
    const V loading = step.loading;
    const V lowest = (T(levels) - step.levels) * T(0.5);
    const V highest = T(levels - 1) - lowest;
    const T origin = T(levels - 1) / 2;
    ranking.curve = 4 * curve;
    const Parabolas out = parabolas;
    V best = splat(T(INFINITY));
    in_bundles([&](auto bundle, Index p) ALWAYS_INLINE {
      using B = decltype(bundle);
      const B estimate = B::load(centre, p);
      const B level = estimate * unbias;
      const B least = B::load(cost, p) - estimate * loading * level;

      // The last bit keeps the point from lying exactly between two digits.
      const B point = (level * T(0.5) + origin).each([](V x, Index) ALWAYS_INLINE { return V(Key(x) | 1); });
      const B nearest =
          point.each([&](V x, Index) ALWAYS_INLINE { return rounded(clip(x, lowest, highest)); });
      const B error = point - nearest;
      const B half = error.each([](V x, Index) ALWAYS_INLINE { return signed_as(splat(T(0.5)), x); });
      const B child = least + error * ranking.curve * error;
      unrolled<B::SIZE>([&](Index n) ALWAYS_INLINE { best = at_most(best, child[n]); });
      least.store(out.least, p);
      point.store(out.point, p);
      nearest.store(out.middle[0], p);
      (nearest + half).store(out.middle[1], p);
    });
    return best;
  }

  // Writes the keys of the children of a rank, and returns the least. The digits up to that rank lie
  // side by side around a middle, and its own is the end that is further from the point.
  INLINE Key offer_rank(const Step &step, Index rank, Ranking ranking, Key *out) const {
    const V reach = splat(T(rank) / 2);
    const V lowest = at_most((T(levels) - step.levels) * T(0.5) + reach, splat(T(levels - 1) / 2));
    const V highest = T(levels - 1) - lowest;
    ranking.shift = T(rank) < step.levels ? ranking.shift : splat(T(INFINITY));
    Key least = ranking.of_cost;
    const Parabolas from = parabolas;
    const V *const middles = parabolas.middle[rank % 2];
    const Path *const tag = tags;
    in_bundles([&](auto bundle, Index p) ALWAYS_INLINE {
      using B = decltype(bundle);
      const B middle =
          B::load(middles, p).each([&](V x, Index) ALWAYS_INLINE { return clip(x, lowest, highest); });
      const B apart = B::load(from.point, p) - middle;
      const B back = apart.each([&](V x, Index) ALWAYS_INLINE { return signed_as(reach, x); });
      const B error = apart + back;
      const B child = B::load(from.least, p) + ranking.shift + error * ranking.curve * error;
      unrolled<B::SIZE>([&](Index n) ALWAYS_INLINE {
        const Key key = ranking.key(child[n], tag[p + n], __builtin_convertvector(middle[n] - back[n], Key));
        out[p + n] = key;
        least = at_most(least, key);
      });
    });
    return least;
  }

  // The same for the scored children with a digit.
  INLINE Key offer_digit(Index digit, Ranking ranking, Key *out) const {
    const V *const scored = children + digit * count;
    const Path *const tag = tags;
    const Key own = Key{} + Element<Key>(digit);
    Key least = ranking.of_cost;
    in_bundles([&](auto bundle, Index p) ALWAYS_INLINE {
      unrolled<decltype(bundle)::SIZE>([&](Index n) ALWAYS_INLINE {
        const Key key = ranking.key(scored[p + n] + ranking.shift, tag[p + n], own);
        out[p + n] = key;
        least = at_most(least, key);
      });
    });
    return least;
  }

  // `length` is the bits of a child's path.
  NOT_INLINE void keep_best(const Step &step, bool informed, Index length) {
    // Tag the parents.
    const bool whole = length <= MOST_TAGGED;
    const Element<Key> number_mask = (whole ? Index(1) << length : room * levels) - 1;
    const Index shift = bits;
    const Path *const from = paths;
    Path *const tag = tags;
    each(count,
         [&](Index p) ALWAYS_INLINE { tag[p] = (whole ? from[p] : Path{} + Element<Path>(p)) << shift; });

    // A prior can favour any level, and of four levels all are mostly needed. Otherwise the nearest come
    // first.
    const bool by_rank = !informed && levels > 4;
    Ranking ranking = {};
    ranking.of_cost = Key{} + (~number_mask & std::numeric_limits<Element<Key>>::max());
    ranking.shift = -(by_rank ? find_parabolas(step, ranking) : score_all(step, informed));
    select(step, by_rank, ranking);

    // Make the survivors the paths.
    const Key *const kept = keys;
    V *const costs = cost;
    each(at_most(count * levels, k), [&](Index n) ALWAYS_INLINE {
      const Key number = kept[n] & number_mask;
      costs[n] = V(kept[n] ^ number);
      tag[n] = Path(number);
      if (!whole)
        tag[n] = from_rows(from, number >> shift) << shift | Path(number ^ number >> shift << shift);
    });
    tags = paths;
    paths = tag;
  }

  // Leaves the keys of the best children in order.
  INLINE void select(const Step &step, bool by_rank, Ranking ranking) {
    const Key no_child =
        Key(splat(T(INFINITY))) | (~ranking.of_cost & std::numeric_limits<Element<Key>>::max());
    const Index rounds = by_rank && problem.job.fixed_time ? FIXED_ROUNDS : levels;
    for (Index rank = 0, round = 0; rank < levels && round < rounds; round++) {
      // Offer as many ranks as there is room for.
      Key *const offered = rank ? keys + room : keys;
      Key least = no_child;
      Index used = 0;
      for (; used + count <= room && rank < levels; used += count, rank++)
        least = at_most(least, by_rank ? offer_rank(step, rank, ranking, offered + used)
                                       : offer_digit(rank, ranking, offered + used));
      for (; used < room; used++) offered[used] = no_child;
      if (offered == keys) {
        sort_lanes(keys, room);
        continue;
      }

      // Once a whole rank misses, so do those after it. That lane then takes no more.
      const Key improves = least < keys[k - 1];
      if (by_rank) ranking.shift = improves ? ranking.shift : splat(T(INFINITY));
      if (any_of(improves)) {
        sort_lanes(offered, room);
        keep_least_of_lanes(keys, offered, room);
      } else if (by_rank) {
        break;
      }
    }
  }
};

}  // namespace
