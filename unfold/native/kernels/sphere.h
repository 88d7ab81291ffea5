// Maximum likelihood by a depth-first search of the sorted factor, nearest level first (Schnorr and
// Euchner, 1994). Adding load * (a_max^2 - s^2) at each step makes the loaded metric exact.
#pragma once
#include "kbest.h"

namespace {

template <class T> struct Sphere {
  using V = Lanes<T>;
  static constexpr Index EASY = 400, SEED_PATHS = 32;  // past EASY nodes, K-best narrows the sphere
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  Receiver<T> in;
  Factor<T> factor;
  Tree<T> tree;
  V *states, *s;
  T *costs, radius = 0;
  Zigzag<T> *zigzags;
  int32_t *tried;

  Sphere(const Job &job, Arena &arena)
      : in(job, arena),
        factor(in.linear, arena),
        tree(factor, SEED_PATHS, arena),
        states(in.system.vector(arena, factor.steps)),
        s(in.system.vector(arena)),
        costs(arena.take<T>(factor.steps)),
        zigzags(arena.take<Zigzag<T>>(factor.steps)),
        tried(arena.take<int32_t>(factor.steps)) {}

  void run(Index task) {
    in.each_group(task, [&](Index count) {
      factor.update(), tree.update();
      for (const Received<T> *each = in.received; each < in.received + count && !interrupted(in.job.watch); each++) {
        const bool finished = detect(*each);
        in.system.write(*each, s, in.job.x);
        if (in.job.counts) in.job.counts[2 * each->index] = !finished;
      }
    });
  }

 private:
  bool detect(const Received<T> &received) {
    radius = INFINITY;
    for (Index t = 0; t < factor.steps; t++)
      entries<T>(states)[t] = entries<T>(received.mean)[factor.order[t]];
    if (search(at_most(in.job.depth, EASY))) return true;
    const T a_max = in.system.alphabet.a_max();
    const Index best = tree.search(received);
    const T seed = entries<T>(tree.cost)[best] + factor.steps * factor.load(0) * a_max * a_max;
    if (seed < radius) radius = seed, tree.read(best, s);
    return search(in.job.depth - EASY);
  }

  // Returns whether the whole sphere was searched within `budget` nodes.
  bool search(Index budget) {
    const Alphabet<T> &alphabet = in.system.alphabet;
    const T spacing = 2 * alphabet.margin, edge = alphabet.levels * alphabet.margin, load = factor.load(0);
    const T top = alphabet.a_max() * alphabet.a_max();
    const Index regs = in.system.regs, last = factor.steps - 1;
    const auto enter = [&](Index t, T centre) {
      const T point = centre * factor.unbias[t], level = alphabet(splat(point))[0];
      zigzags[t] = {level, T(copysign(spacing, point - level))}, tried[t] = 1;
    };
    Index t = 0;
    costs[0] = 0, enter(0, entries<T>(states)[0]);
    while (budget-- > 0) {
      if (budget % 4096 == 4095 && interrupted(in.job.watch)) break;
      const T *const state = entries<T>(states + t * regs), level = zigzags[t].level,
                     error = level - state[t];
      const T cost = costs[t] + factor.weight[t] * error * error + load * (top - level * level);
      if (cost < radius && t < last) {
        enter(t + 1, state[t + 1] + entries<T>(tree.gains + t * regs)[t + 1] * error);
#pragma GCC unroll 1
        for (Index r = (t + 1) / WIDTH<T>; r < regs; r++)
          states[(t + 1) * regs + r] = states[t * regs + r] + error * tree.gains[t * regs + r];
        costs[++t] = cost;
        continue;
      }
      if (cost < radius) {
        radius = cost;
        for (Index u = 0; u <= last; u++) entries<T>(s)[factor.order[u]] = zigzags[u].level;
      }
      do {  // the levels that are left at this step cost more still
        if (--t < 0) return true;
      } while (tried[t]++ == alphabet.levels);
      zigzags[t].advance(spacing, edge);
    }
    return false;
  }
};

}  // namespace
