// baselines/ml.py: maximum likelihood by a depth-first search of the sorted factor, nearest level first
// (Schnorr and Euchner, 1994). Adding loading * (a_max^2 - s^2) at each step makes the loaded metric exact.
#pragma once
#include "kernels/receiver.h"
#include "system/tree.h"

namespace {

template <class T> struct Sphere {
  using V = Lanes<T>;
  static constexpr Index EASY = 400;  // past this many nodes, K-best narrows the sphere
  static constexpr Index SEED_PATHS = 32;
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  Receiver<T> in;
  Factor<T> factor;
  Tree<T> tree;
  V *gains;   // the factor's, in the sorted order, so that a step needs only their ends
  V *states;  // [steps] vectors: the estimates on entering each step, in the sorted order
  V *s;
  T *costs;  // [steps]: the metric on entering each step
  T radius = 0;
  Zigzag<T> *zigzags;  // [steps]
  int32_t *tried;      // [steps]: how many levels

  Sphere(const Job &job, Arena &arena)
      : in(job, arena, {job.settings.sphere.load, 1e-6}),
        factor(in.linear, arena),
        tree(in.system, SEED_PATHS, arena),
        gains(in.system.vector(arena, factor.steps)),
        states(in.system.vector(arena, factor.steps)),
        s(in.system.vector(arena)),
        costs(arena.take<T>(factor.steps)),
        zigzags(arena.take<Zigzag<T>>(factor.steps)),
        tried(arena.take<int32_t>(factor.steps)) {}

  void run(Index task) {
    const auto prepare = [&](Index) {
      factor.update();
      for (Index t = 0; t < factor.steps; t++)
        for (Index u = 0; u < t; u++)
          entries<T>(gains + u * in.system.regs)[t] = factor.lower[t * factor.steps + u];
    };
    in.each_vector(task, prepare, [&](Index n) {
      const bool finished = detect(in.received[n]);
      in.system.write(in.received[n], s, in.job.x);
      if (in.job.counts) in.job.counts[2 * in.received[n].index] = !finished;
    });
  }

 private:
  // Returns whether s is sure to be the best.
  bool detect(const Received<T> &received) {
    const Index budget = in.job.settings.sphere.depth;
    radius = INFINITY;
    for (Index t = 0; t < factor.steps; t++)
      entries<T>(states)[t] = entries<T>(received.mean)[factor.order[t]];
    if (search(at_most(budget, EASY))) return true;

    // Start again within the radius of K-best's result.
    const T a_max = in.system.alphabet.a_max();
    tree.follow(factor);
    tree.search(received.mean);
    const T seed = tree.least + factor.steps * factor.load(0) * a_max * a_max;
    if (seed < radius) {
      radius = seed;
      memcpy(s, tree.paths, in.system.regs * sizeof(V));
    }
    return search(budget - EASY);
  }

  // Starts step t at the level that is nearest to its estimate.
  INLINE void enter(Index t, T centre, T cost) {
    const T point = centre * factor.unbias[t];
    const T level = in.system.alphabet(splat(point))[0];
    zigzags[t] = {level, T(copysign(2 * in.system.alphabet.half_distance, point - level))};
    tried[t] = 1;
    costs[t] = cost;
  }

  // Returns whether the whole sphere was searched within `budget` nodes.
  bool search(Index budget) {
    const Alphabet<T> &alphabet = in.system.alphabet;
    const T spacing = 2 * alphabet.half_distance;
    const T edge = alphabet.levels * alphabet.half_distance;
    const T loading = factor.load(0);
    const T top = alphabet.a_max() * alphabet.a_max();
    const Index regs = in.system.regs;
    const Index last = factor.steps - 1;
    Index t = 0;
    enter(0, entries<T>(states)[0], 0);
    for (; budget > 0; budget--) {
      if (budget % 4096 == 0 && interrupted(in.job.flags)) break;
      const T *const state = entries<T>(states + t * regs);
      const T level = zigzags[t].level;
      const T error = level - state[t];
      const T cost = costs[t] + factor.weight[t] * error * error + loading * (top - level * level);

      // Inside the sphere, go down a step, or keep the whole path.
      if (cost < radius && t < last) {
        enter(t + 1, state[t + 1] + entries<T>(gains + t * regs)[t + 1] * error, cost);
#pragma GCC unroll 1
        for (Index r = (t + 1) / WIDTH<T>; r < regs; r++)
          states[(t + 1) * regs + r] = states[t * regs + r] + error * gains[t * regs + r];
        t++;
        continue;
      }
      if (cost < radius) {
        radius = cost;
        for (Index u = 0; u <= last; u++) entries<T>(s)[factor.order[u]] = zigzags[u].level;
      }

      // The levels that are left at this step cost more still, so go up to a step that has some left.
      do {
        t--;
        if (t < 0) return true;
      } while (tried[t] == alphabet.levels);
      tried[t]++;
      zigzags[t].advance(spacing, edge);
    }
    return false;
  }
};

}  // namespace
