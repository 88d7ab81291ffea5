// A best-first tree search over the sorted factor, as in detectors/search/branches.py.
//
// A path is a whole run of successive cancellation. The first takes the nearest level at every step. Each
// later one leaves its parent at a node: there it takes the second nearest level, and from there on the
// nearest again. A node's metric is that of the path up to it, plus what the later steps should add if it is
// wrong. A round runs the COUNT nodes of least metric, and each new path offers a node at every later step.
//
// For the first paths, a group of vectors lies across the lanes. In a round, one vector's paths do.
#pragma once
#include "kernels/search/heap.h"
#include "system/factor.h"

namespace {

template <class T> struct Branches {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;
  static constexpr Index COUNT = 16;          // paths in a round
  static constexpr Index GROUPS = COUNT / W;  // the registers that they fill

  const System<T> &system;
  Factor<T> factor;
  const Index steps, most_rounds;
  const int32_t mask;  // the last bits of a node's metric, which hold its step
  V *tails, *terms;    // with the steps across the lanes; see update()
  V *errors, *levels;  // [GROUPS, steps]: of the paths of the last round
  V *leaves;           // [GROUPS, steps]: one where a path takes the second nearest level
  V *first;            // [steps]: the metrics of the nodes on the first paths
  V *later;            // [rounds, GROUPS, steps]: those of the nodes on later paths
  V open = {};         // for each vector, the least metric of a node that has not been tried
  V beyond = {};       // and that of a third nearest level, which no path takes
  NodeHeap<T> heap;    // each path's least node that has not been tried
  Node<T> *taken;      // [rounds, COUNT]: the node at which each path leaves its parent
  Index rounds = 0;
  Index count = 0;  // the paths of the last round
  Index version = -1;

  Branches(const Linear<T> &linear, Arena &arena)
      : system(linear.system),
        factor(linear, arena),
        steps(factor.steps),
        most_rounds(system.job.settings.search.restarts),
        mask(index_mask(steps + 1)),
        tails(system.vector(arena)),
        terms(system.vector(arena)),
        errors(arena.take<V>(GROUPS * steps)),
        levels(arena.take<V>(GROUPS * steps)),
        leaves(arena.take<V>(GROUPS * steps)),
        first(arena.take<V>(steps)),
        later(arena.reserve<V>(most_rounds * GROUPS * steps)),
        heap(most_rounds * COUNT + 1, arena),
        taken(arena.reserve<Node<T>>(most_rounds * COUNT)) {}

  // Writes the first paths of up to W vectors to x, and notes their nodes.
  void prepare(const Received<T> *received, Index vectors, V *x) {
    update();
    Path path;
    V least = splat(Real<T>::huge);
    V least_third = least;
    factor.cancel(received, vectors, x, [&](Index t, V centre) ALWAYS_INLINE {
      const V before = path.metric + entries<T>(tails)[t];
      const Decision decision = decide(t, centre, V{}, path);
      const V far = magnitude(decision.error) + system.alphabet.spacing;
      first[t] = decision.node;
      least = at_most(least, decision.node);
      if (system.grid.levels_at(factor.order[t]) > 2)
        least_third = at_most(least_third, before + factor.weight[t] * far * far);
      return decision.level;
    });
    open = least;
    beyond = least_third;
  }

  // The least metric of a node that has not been tried, in noise variances.
  T untried(Index lane) const { return at_most(open[lane], beyond[lane]) / (2 * system.noise); }

  // Turns to the vector in `lane`.
  void begin(Index lane) {
    heap.size = 0;
    heap.push({least_after(-1, lane, -1), -1});
  }

  // Runs a round for it, and writes the best of its paths to x. Returns false if none is left to run.
  bool branch(const Received<T> &received, Index lane, V *x) {
    if (!heap.size || rounds == most_rounds) return false;
    const Index base = rounds * COUNT;
    rounds++;
    V own_step[GROUPS] = {};
    take_nodes(base, lane, own_step);

    // Run the paths side by side. Each offers the nodes after its own.
    V *const nodes = later + base / W * steps;
    const V none = splat(Real<T>::huge);
    Path paths[GROUPS];
    V offers[GROUPS];
    for (V &offer : offers) offer = none;
    for (Index t = 0; t < steps; t++) {
      V centres[GROUPS];
      factor.template moved<GROUPS>(t, splat(entries<T>(received.mean)[factor.order[t]]), errors, centres);
      for (Index g = 0; g < GROUPS; g++) {
        const Index at = g * steps + t;
        const Decision decision = decide(t, centres[g], leaves[at], paths[g]);
        levels[at] = decision.level;
        errors[at] = decision.error;
        nodes[at] = own_step[g] < T(t) ? decision.node : none;
        offers[g] = at_most(offers[g], nodes[at]);
      }
    }

    // Queue each path's least node, and find the best path.
    Index best = 0;
    for (Index n = 0; n < count; n++) {
      heap.push({offers[n / W][n % W], int32_t(base + n)});
      best = paths[n / W].cost[n % W] < paths[best / W].cost[best % W] ? n : best;
    }
    open[lane] = heap.least();
    read(best, x);
    return true;
  }

  // Writes one of the `count` paths of the last round.
  void read(Index n, V *x) const {
    for (Index t = 0; t < steps; t++) entries<T>(x)[factor.order[t]] = levels[n / W * steps + t][n % W];
  }

 private:
  // So far: the loaded metric, and the cost, which is that without the loading.
  struct Path {
    V metric = {};
    V cost = {};
  };

  // Of one step: the level, its error, and the metric of the node that would take the second nearest.
  struct Decision {
    V level, error, node;
  };

  // Follows the factor. tails[t] is what the steps after t should add to a path that has left the true one.
  void update() {
    factor.update();
    if (version == factor.version) return;
    version = factor.version;
    const T half_distance = system.alphabet.half_distance;
    const T unit = T(system.job.settings.search.tail) * 2 * half_distance * half_distance / system.noise;
    T *const tail = entries<T>(tails);
    for (Index t = 0; t < steps; t++) tail[t] = factor.weight[t];
    for (Index r = 0; r < round_up(steps, W) / W; r++)
      terms[r] = system.noise * logarithm(1 + unit * tails[r]);
    T sum = 0;
    for (Index t = steps - 1; t >= 0; t--) {
      tail[t] = sum;
      sum += entries<T>(terms)[t];
    }
  }

  // Takes up to COUNT nodes off the heap as the paths from `base` on, and writes the step of each.
  INLINE void take_nodes(Index base, Index lane, V *own_step) {
    memset(leaves, 0, GROUPS * steps * sizeof(V));
    for (count = 0; count < COUNT && heap.size; count++) {
      // The parent's next node takes the place of this one.
      const Node<T> node = heap.pop();
      heap.push({least_after(node.parent, lane, node.metric), node.parent});
      taken[base + count] = node;
      own_step[count / W][count % W] = step_of(node);

      // The path leaves the nearest level at its own node, and at those of all its ancestors.
      for (Index path = base + count; path >= 0; path = taken[path].parent)
        leaves[count / W * steps + step_of(taken[path])][count % W] = 1;
    }
  }

  // Takes the nearest level, or the second nearest where `leave` is set, and extends the path.
  INLINE Decision decide(Index t, V centre, V leave, Path &path) const {
    // At an outer level, the second nearest lies inwards.
    const Alphabet<T> alphabet = system.alphabet_at(factor.order[t]);
    const V point = centre * factor.unbias[t];
    const V nearest = alphabet.quickly(point);
    const V edge = alphabet.outermost() - alphabet.half_distance;
    const V other =
        clip(point, -edge, edge) < nearest ? nearest - alphabet.spacing : nearest + alphabet.spacing;
    const V node =
        path.metric + factor.weight[t] * (other - centre) * (other - centre) + entries<T>(tails)[t];

    const V level = leave > 0 ? other : nearest;
    const V error = level - centre;
    const V added = factor.weight[t] * error * error;
    const V away = level - entries<T>(factor.linear.prior.mean)[factor.order[t]];
    path.metric += added;
    path.cost += added - factor.load(t) * away * away;
    return {level, error, (V)(((Whole<T>)node & ~mask) | int32_t(t))};
  }

  Index step_of(Node<T> node) const {
    Element<Whole<T>> bits;
    memcpy(&bits, &node.metric, sizeof bits);
    return bits & mask;
  }

  // Returns the least metric above `bound` among a path's nodes. Two minima halve the wait.
  INLINE T least_after(Index path, Index lane, T bound) const {
    const V *const nodes = path < 0 ? first : later + path / W * steps;
    const V none = splat(Real<T>::huge);
    V older = none;
    V newer = none;
#pragma GCC unroll 4
    for (Index t = 0; t < steps; t++) {
      const V least = at_most(older, nodes[t] > bound ? nodes[t] : none);
      older = newer;
      newer = least;
    }
    return at_most(older, newer)[path < 0 ? lane : path % W];
  }
};

}  // namespace
