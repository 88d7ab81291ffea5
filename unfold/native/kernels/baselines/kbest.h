// baselines/kbest.py: K-best on the sorted factor. Children are scored with the paths across the lanes.
// A child's rank is 0 for its parent's nearest level, 1 for the second nearest, and so on.
#pragma once
#include "kernels/receiver.h"
#include "llr/candidates.h"
#include "system/factor.h"

namespace {

// Returns a bound that k of the finite values meet, or more if there are ties.
template <class T> INLINE T cut(const Lanes<T> *values, Index regs, Index k) {
  using V = Lanes<T>;

  // For few values, counting the smaller ones has no branch to miss.
  if (regs * WIDTH<T> <= 48) {
    V bound = splat(-Real<T>::huge);
    for (Index r = 0; r < regs; r++) {
      Whole<T> smaller = {};
      for (Index other = 0; other < regs; other++)
        for (Index l = 0; l < WIDTH<T>; l++) smaller -= entries<T>(values + other)[l] < values[r];
      bound = smaller < int32_t(k) ? at_least(bound, values[r]) : bound;
    }
    return most_of(bound)[0];
  }

  // For more, bisect their range.
  V least = values[0];
  V most = splat(-Real<T>::huge);
  for (Index r = 0; r < regs; r++) {
    least = at_most(least, values[r]);
    most = values[r] < Real<T>::huge ? at_least(most, values[r]) : most;
  }
  T low = least_of(least)[0];
  T high = most_of(most)[0];
  for (T middle = low + (high - low) / 4; low < middle && middle < high; middle = (low + high) / 2) {
    Whole<T> within = {};
    for (Index r = 0; r < regs; r++) within -= values[r] <= middle;
    const Index count = sum_of(within)[0];
    if (count == k) return middle;
    high = count > k ? middle : high;
    low = count > k ? low : middle;
  }
  return high;
}

template <class T> struct Tree {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;

  const System<T> &system;
  const Linear<T> &linear;
  const Factor<T> &factor;
  const Index k, width;         // paths, and the registers that they fill
  V *gains;                     // the factor's, in the sorted order, so that a path needs only their ends
  V *states, *next;             // [k] vectors of each path's estimates, in the sorted order
  V *cost, *centre;             // [width]: each path's metric, and its estimate for the step in hand
  V *child_cost, *child_level;  // [ranks, registers in use]
  Zigzag<V> *zigzags;           // [width]
  int32_t *kept;                // the children that survive, as path * MOST_LEVELS + rank
  int32_t *parents;             // [steps, k]
  T *levels;                    // [steps, k]
  Index count = 0;
  Index version = -1;

  Tree(const Factor<T> &factor, Index k, Arena &arena)
      : system(factor.system),
        linear(factor.linear),
        factor(factor),
        k(k),
        width(round_up(k, W) / W),
        gains(system.vector(arena, factor.steps)),
        states(system.vector(arena, k)),
        next(system.vector(arena, k)),
        cost(arena.take<V>(width)),
        centre(arena.take<V>(width)),
        child_cost(arena.take<V>(width * system.job.levels)),
        child_level(arena.take<V>(width * system.job.levels)),
        zigzags(arena.take<Zigzag<V>>(width)),
        kept(arena.take<int32_t>(width * W * system.job.levels + 1)),
        parents(arena.take<int32_t>(factor.steps * k)),
        levels(arena.take<T>(factor.steps * k)) {}

  void update() {
    if (version == factor.version) return;
    version = factor.version;
    for (Index t = 0; t < factor.steps; t++)
      for (Index u = 0; u < t; u++)
        entries<T>(gains + u * system.regs)[t] = factor.lower[t * factor.steps + u];
  }

  // Leaves `count` paths, and returns the best.
  Index search(const Received<T> &received) {
    return specialised<T>(system.job.users, [&](auto known) { return search<known>(received); });
  }

  template <Index USERS> Index search(const Received<T> &received) {
    // Start with one path, at the linear estimate.
    for (Index t = 0; t < factor.steps; t++)
      entries<T>(states)[t] = entries<T>(received.mean)[factor.order[t]];
    count = 1;
    cost[0] = V{};
    centre[0] = splat(entries<T>(states)[0]);

    for (Index t = 0; t < factor.steps; t++) {
      const Index regs = round_up(count, W) / W;
      T bound = Real<T>::huge;
      const Index ranks = system.job.prior ? branch_with_prior(t, regs, bound) : branch(t, regs, bound);
      descend<USERS>(t, select(regs, ranks, bound), regs);
    }
    Index best = 0;
    for (Index p = 1; p < count; p++) best = entries<T>(cost)[p] < entries<T>(cost)[best] ? p : best;
    return best;
  }

  // Writes a path's levels to their entries.
  void read(Index path, V *s) const {
    for (Index t = factor.steps - 1; t >= 0; t--) {
      entries<T>(s)[factor.order[t]] = levels[t * k + path];
      path = parents[t * k + path];
    }
  }

 private:
  // Stores the children of register r with this rank, and returns their costs. Lanes past the last path
  // get infinity.
  INLINE V score(Index t, Index at, Index r, V level, V beside) {
    const V error = level - centre[r];
    const V total = cost[r] + factor.weight[t] * error * error + beside;
    const V scored = lane_numbers<T>() < T(count - r * W) ? total : splat(T(INFINITY));
    child_level[at] = level;
    child_cost[at] = scored;
    return scored;
  }

  // Scores rank after rank, until a whole rank misses the bound. Returns the ranks that count.
  INLINE Index branch(Index t, Index regs, T &bound) {
    const Alphabet<T> alphabet = system.alphabet_at(factor.order[t]);
    const Index ranks = system.grid.levels_at(factor.order[t]);
    const T spacing = 2 * alphabet.margin;
    const T edge = ranks * alphabet.margin;
    const T load = factor.load(t);
    for (Index rank = 0; rank < ranks; rank++) {
      V least = splat(T(INFINITY));
      for (Index r = 0; r < regs; r++) {
        if (rank == 0) {
          const V point = centre[r] * factor.unbias[t];
          const V nearest = alphabet.quickly(point);
          zigzags[r] = {nearest, point < nearest ? splat(-spacing) : splat(spacing)};
        } else {
          zigzags[r].advance(spacing, edge);
        }
        const V level = zigzags[r].level;
        least = at_most(least, score(t, rank * regs + r, r, level, -load * level * level));
      }
      if (rank > 1 && !(least_of(least)[0] < bound)) return rank;
      if (rank > 0 && (rank + 1) * count > k) bound = cut<T>(child_cost, (rank + 1) * regs, k);
    }
    return ranks;
  }

  // A prior can favour any level, so all are scored.
  Index branch_with_prior(Index t, Index regs, T &bound) {
    const Index i = factor.order[t];
    const Index ranks = system.grid.levels_at(i);
    for (Index rank = 0; rank < ranks; rank++) {
      const Index l = rank + (system.alphabet.levels - ranks) / 2;
      const T level = system.alphabet.level(l);
      const T away = level - entries<T>(linear.prior.mean)[i];
      const T logit = entries<T>(linear.prior.logits + l * system.regs)[i];
      const T beside = -factor.load(t) * away * away - 2 * system.noise * logit;
      for (Index r = 0; r < regs; r++) score(t, rank * regs + r, r, splat(level), splat(beside));
    }
    if (ranks * count > k) bound = cut<T>(child_cost, ranks * regs, k);
    return ranks;
  }

  // Lists the children within the bound in `kept`, and returns how many.
  INLINE Index select(Index regs, Index ranks, T bound) {
    Index found = 0;
    for (Index rank = 0; rank < ranks; rank++) {
      const T *const costs = entries<T>(child_cost + rank * regs);
      for (Index p = 0; p < count; p++) {
        kept[found] = p * MOST_LEVELS + rank;
        found += costs[p] <= bound;
      }
    }

    // Drop ties at the bound until k are left.
    for (Index n = found - 1; found > k && n >= 0; n--)
      if (entries<T>(child_cost + kept[n] % MOST_LEVELS * regs)[kept[n] / MOST_LEVELS] == bound) {
        found--;
        kept[n] = kept[found];
      }
    if (!found) kept[0] = 0;  // every cost is NaN
    return clip(found, Index(1), k);
  }

  // Makes the kept children the paths, and cancels each one's error from its later estimates.
  template <Index USERS> INLINE void descend(Index t, Index found, Index regs) {
    const Index length = USERS ? registers<T>(USERS) : system.regs;
    const Index ahead = at_most(t + 1, factor.steps - 1);
    const Index first = USERS ? 0 : ahead / W;
    const V *const row = gains + t * length;
    const V *const from = states;
    const T *const costs = entries<T>(child_cost);
    const T *const offered = entries<T>(child_level);
    const T gain = entries<T>(row)[ahead];
    V *const to = next;
#pragma GCC unroll 1
    for (Index n = 0; n < found; n++) {
      const Index parent = uint32_t(kept[n]) / MOST_LEVELS;
      const Index child = uint32_t(kept[n]) % MOST_LEVELS * regs * W + parent;
      const T *const old = entries<T>(from + parent * length);
      const T level = offered[child];
      const T error = level - old[t];
      entries<T>(centre)[n] = old[ahead] + gain * error;
      entries<T>(cost)[n] = costs[child];
      parents[t * k + n] = parent;
      levels[t * k + n] = level;
#pragma GCC unroll 4
      for (Index r = first; r < length; r++) to[n * length + r] = from[parent * length + r] + error * row[r];
    }
    next = states;
    states = to;
    count = found;
  }
};

template <class T> struct KBest {
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  Receiver<T> in;
  Factor<T> factor;
  Tree<T> tree;
  Candidates<T> candidates;
  Lanes<T> *s, *other;

  KBest(const Job &job, Arena &arena)
      : in(job, arena),
        factor(in.linear, arena),
        tree(factor, job.settings.kbest.paths, arena),
        candidates(in.linear, arena),
        s(in.system.vector(arena)),
        other(in.system.vector(arena)) {}

  void run(Index task) {
    const auto prepare = [&](Index) {
      factor.update();
      tree.update();
    };
    in.each_vector(task, prepare, [&](Index n) { detect(in.received[n]); });
  }

  void detect(const Received<T> &received) {
    if (interrupted(in.job.watch)) return;
    tree.read(tree.search(received), s);
    in.system.write(received, s, in.job.x);
    if (!in.stage.wanted()) return;

    // The LLRs come from all paths.
    candidates.clear();
    for (Index path = 0; path < tree.count; path++) {
      tree.read(path, other);
      candidates.add(received, other);
    }
    in.stage.write(received, candidates.logits(), s);
  }
};

}  // namespace
