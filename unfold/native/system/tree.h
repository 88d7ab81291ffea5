// K-best on a sorted factor, as in system/tree.py. Each path is a vector: the estimate, given its decisions
// so far. Its children are scored with the paths across the lanes. A child's rank is 0 for its parent's
// nearest level, 1 for the second nearest, and so on.
#pragma once
#include <limits>

#include "llr/list_network.h"
#include "simd/sort.h"
#include "system/factor.h"

namespace {

template <class T> struct Tree {
  using V = Lanes<T>;
  using Key = Whole<T>;  // a child's cost, with its number in the last bits
  static constexpr Index W = WIDTH<T>;
  static constexpr T NO_GAP = ListNetwork<T>::NO_GAP;
  static constexpr Index FIXED_RANKS = 6;  // of a path's children, if the time is fixed

  // What the search needs to know for deciding one entry.
  struct Step {
    Index entry, next;  // the same in the last step
    Index ranks;
    const V *gain;
    const V *prior;  // the logits, or nothing
    T weight, loading, natural_mean;
    T unbias, shift;  // the best level is the nearest to centre * unbias - shift
    T outermost;
    T third;  // the least by which the third best costs more
  };

  const System<T> &system;
  Step *steps;
  const Index k;
  const Index width;  // the registers that k paths fill
  V *paths, *spare;   // a vector for each path; after a search, its levels, and the best is first
  V *gaps, *weights;  // for each entry: how far the last survivor lay behind; and the factor's weight
  V *cost, *centre;   // each path's cost over the best, and its estimate for the step in hand
  V *child_cost, *child_error;  // [ranks, width]
  Zigzag<V> *zigzags;
  Key *keys;        // [2, width]: the survivors so far, and the rank that is offered
  Index count = 0;  // of the paths
  T least = 0;      // the cost of the best one
  T last_gap = 0;

  Tree(const System<T> &system, Index k, Arena &arena)
      : system(system),
        steps(arena.take<Step>(system.dimension)),
        k(k),
        width(registers_for(k)),
        paths(system.vector(arena, width * W)),
        spare(system.vector(arena, width * W)),
        gaps(system.vector(arena)),
        weights(system.vector(arena)),
        cost(arena.take<V>(width)),
        centre(arena.take<V>(width)),
        child_cost(arena.take<V>(width * system.job.levels)),
        child_error(arena.take<V>(width * system.job.levels)),
        zigzags(arena.take<Zigzag<V>>(width)),
        keys(arena.take<Key>(2 * width)) {}

  // Turns to a factor. `prior` is logits, or nothing.
  template <class Gaussian> void follow(const Factor<T, Gaussian> &factor, const V *prior = nullptr) {
    const T half_distance = system.alphabet.half_distance;
    for (Index t = 0; t < factor.steps; t++) {
      Step &step = steps[t];
      step.entry = factor.order[t];
      step.next = factor.order[at_most(t + 1, factor.steps - 1)];
      step.ranks = system.grid.levels_at(step.entry);
      step.gain = factor.gains + t * system.regs;
      step.prior = prior;
      step.weight = factor.weight[t];
      step.loading = factor.load(t);
      step.natural_mean = entries<T>(factor.linear.natural_mean)[step.entry];

      // A child's cost is a parabola in its level.
      const T curve = at_least(step.weight - step.loading, Real<T>::eps * step.weight);
      step.unbias = step.weight / curve;
      step.shift = step.natural_mean / curve;
      step.outermost = (step.ranks - 1) * half_distance;
      step.third = 4 * half_distance * half_distance * curve;
      entries<T>(weights)[step.entry] = step.weight;
    }
  }

  // Searches from the mean of the factor's Gaussian.
  void search(const V *mean) {
    const Index regs = system.regs;

    // Start with one path, at the mean. Lanes with no path cost infinity.
    memcpy(paths, mean, regs * sizeof(V));
    count = 1;
    least = 0;
    for (Index r = 0; r < width; r++) {
      cost[r] = splat(T(INFINITY));
      centre[r] = splat(entries<T>(mean)[steps[0].entry]);
    }
    cost[0][0] = 0;

    // Decide one entry after another.
    for (Index t = 0; t < system.dimension; t++) advance(steps[t]);

    // Put the gaps in nats.
    for (Index r = 0; r < regs; r++) {
      const V nats = gaps[r] / (2 * system.noise);
      gaps[r] = nats < NO_GAP ? at_least(nats, V{}) : splat(NO_GAP);
    }
    last_gap = entries<T>(gaps)[steps[system.dimension - 1].entry];

    // Each estimate now lies on its level, but for rounding. With no noise, a singular G can make it
    // overflow.
    for (Index r = 0; r < regs; r++) {
      const Alphabet<T> alphabet = system.alphabet_of(r);
      for (V *x = paths + r; x < paths + count * regs; x += regs)
        *x = alphabet(*x == *x ? *x : V{}) * system.live[r];
    }
  }

 private:
  // The sorting network needs a power of two.
  static Index registers_for(Index paths) {
    Index regs = 1;
    while (regs * W < paths) regs *= 2;
    return regs;
  }

  INLINE void advance(const Step &step) {
    // Choose the survivors. The usual widths are known when compiling.
    const Index children = count * step.ranks;
    T best;
    if (children < k && step.entry != step.next) best = keep_all(step);
    else if (width == 1) best = keep_best(step, Constant<1>());
    else if (width == 2) best = keep_best(step, Constant<2>());
    else if (width == 4) best = keep_best(step, Constant<4>());
    else best = keep_best(step, width);
    count = at_most(children, k);
    specialised<T>(system.job.users, [&](auto known) { descend<known>(step, best); });

    // Note what the readout needs to know of this step.
    least += best;
    entries<T>(gaps)[step.entry] = children < k ? T(INFINITY) : entries<T>(cost)[count - 1];
  }

  // Stores the costs of the children with these levels, and returns them.
  INLINE V score(const Step &step, Index rank, Index r, V level, V before) {
    // The step takes its entry's Gaussian out of the cost again.
    const V error = level - centre[r];
    const V total =
        before + level * (2 * step.natural_mean - step.loading * level) + step.weight * error * error;
    child_error[rank * width + r] = error;
    child_cost[rank * width + r] = total;
    return total;
  }

  // Scores each path's two nearest levels, and returns the least costs.
  template <class Count> INLINE V score_nearest(const Step &step, Count regs) {
    const T half_distance = system.alphabet.half_distance;
    const V outermost = splat(step.outermost);
    V lowest = splat(T(INFINITY));
    for (Index r = 0; r < regs; r++) {
      const V point = centre[r] * step.unbias - step.shift;
      const V nearest = system.alphabet.quickly(clip(point, -outermost, outermost));
      const V towards = signed_as(splat(2 * half_distance), point - nearest);
      const V second =
          magnitude(nearest + towards) < outermost + half_distance ? nearest + towards : nearest - towards;
      zigzags[r] = {nearest, towards};
      lowest = at_most(lowest, score(step, 0, r, nearest, cost[r]));
      score(step, 1, r, second, cost[r]);
    }
    return lowest;
  }

  // Scores the later ranks, which must come in turn.
  template <class Count> INLINE void score_next(const Step &step, Index rank, Count regs) {
    const T half_distance = system.alphabet.half_distance;
    for (Index r = 0; r < regs; r++) {
      if (rank == 2) zigzags[r].advance(2 * half_distance, step.ranks * half_distance);
      zigzags[r].advance(2 * half_distance, step.ranks * half_distance);
      score(step, rank, r, zigzags[r].level, cost[r]);
    }
  }

  // Scores all levels, with their numbers as the ranks, and returns the least costs. A prior can favour any.
  NOT_INLINE V score_all(const Step &step) {
    V lowest = splat(T(INFINITY));
    for (Index rank = 0; rank < step.ranks; rank++) {
      const Index l = rank + (system.alphabet.levels - step.ranks) / 2;
      const T logit = step.prior ? entries<T>(step.prior + l * system.regs)[step.entry] : 0;
      const V level = splat(system.alphabet.level(l));
      for (Index r = 0; r < width; r++)
        lowest = at_most(lowest, score(step, rank, r, level, cost[r] - 2 * system.noise * logit));
    }
    return lowest;
  }

  INLINE Element<Key> *numbers() const { return reinterpret_cast<Element<Key> *>(keys); }
  INLINE Element<Key> number_mask() const { return width * W * system.job.levels - 1; }

  // Numbers above zero sort as their bits do.
  template <class Count> INLINE void write_keys(Index rank, V best, Count regs, Key *out) const {
    const Key lanes = __builtin_convertvector(lane_numbers<T>(), Key) + Element<Key>(rank * regs * W);
    const Key of_cost = Key{} + (~number_mask() & std::numeric_limits<Element<Key>>::max());
    for (Index r = 0; r < regs; r++)
      out[r] = (Key(child_cost[rank * regs + r] - best) & of_cost) | (lanes + Element<Key>(r * W));
  }

  // Lists the k best children in `keys`, and returns the least cost.
  template <class Count> NOT_INLINE T keep_best(const Step &step, Count regs) {
    const V best = least_of(step.prior ? score_all(step) : score_nearest(step, regs));
    write_keys(0, best, regs, keys);
    write_keys(1, best, regs, keys + regs);
    sort_halves(keys, regs);
    keep_least(keys, regs);

    // A third level lies a whole spacing further out than the first, which is mostly too far.
    if (!step.prior && numbers()[k - 1] < Key(splat(step.third))[0]) return best[0];

    // Merge in rank after rank. With no prior, once a whole rank misses, so do those after it.
    const Index ranks = system.job.fixed_time && !step.prior ? at_most(step.ranks, FIXED_RANKS) : step.ranks;
    for (Index rank = 2; rank < ranks; rank++) {
      if (!step.prior) score_next(step, rank, regs);
      write_keys(rank, best, regs, keys + regs);
      Key lowest = keys[regs];
      for (Index r = 1; r < regs; r++) lowest = at_most(lowest, keys[regs + r]);
      if (least_of(lowest)[0] < numbers()[k - 1]) {
        sort<false>(keys + regs, regs);
        keep_least(keys, regs);
      } else if (!step.prior) {
        break;
      }
    }
    return best[0];
  }

  // The same while there is room for all children, which then need no order.
  NOT_INLINE T keep_all(const Step &step) {
    for (Index rank = 0; rank < step.ranks; rank++)
      for (Index p = 0; p < count; p++) numbers()[rank * count + p] = rank * width * W + p;
    return least_of(score_all(step))[0];
  }

  // Makes the kept children the paths, and cancels each one's error from its estimate.
  template <Index USERS> NOT_INLINE void descend(const Step &step, T best) {
    const Index regs = USERS ? registers<T>(USERS) : system.regs;
    const Element<Key> *const kept = numbers();
    const uint32_t of_child = number_mask();
    const uint32_t of_parent = width * W - 1;
    const T next_gain = entries<T>(step.gain)[step.next];
    V held[registers<T>(USERS) + 1];
    for (Index r = 0; USERS && r < regs; r++) held[r] = step.gain[r];
    const V *const gain = USERS ? held : step.gain;
    const V *const from = paths;
    V *__restrict const to = spare;
    const T *const errors = entries<T>(child_error);
    const T *const costs = entries<T>(child_cost);
    T *__restrict const new_centre = entries<T>(centre);
    T *__restrict const new_cost = entries<T>(cost);
    const Index found = count;

    // The next step waits for these, so they come first.
    const T *const ahead = entries<T>(from) + step.next;
#pragma GCC unroll 4
    for (Index n = 0; n < found; n++) {
      const uint32_t child = kept[n] & of_child;
      new_centre[n] = ahead[(child & of_parent) * regs * W] + next_gain * errors[child];
      new_cost[n] = costs[child] - best;
    }
#pragma GCC unroll 2
    for (Index n = 0; n < found; n++) {
      const uint32_t child = kept[n] & of_child;
      const V *const parent = from + (child & of_parent) * regs;
      const V error = splat(errors[child]);
#pragma GCC unroll 4
      for (Index r = 0; r < regs; r++) to[n * regs + r] = parent[r] + error * gain[r];
    }
    spare = paths;
    paths = to;
  }
};

}  // namespace
