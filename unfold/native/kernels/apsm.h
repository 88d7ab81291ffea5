// The APSM detectors of a fixed depth: all layers for one tile,
// with the stopping rule and the search among sliced iterates.
#pragma once
#include "../soft.h"
#include "apsm_layer.h"

namespace {

template <class T> struct Apsm {
  using V = Lanes<T>;

  static Index tasks(const Job &job) { return Tile<T>::tasks(job); }

  const Job &job;
  const bool listing;
  Channel<T> channel;
  Tile<T> tile;
  Layer<T> layer;
  TileSoft<T> soft;
  V *x, *previous, *best, *sliced, *costs;

  Apsm(const Job &job, Arena &arena)
      : job(job),
        listing(job.logits || job.llr),
        channel(job, arena),
        tile(job, arena),
        layer(job, arena),
        soft(job, arena),
        x(arena.take<V>(tile.size)),
        previous(arena.take<V>(tile.size)),
        best(arena.take<V>(tile.size)),
        sliced(arena.take<V>(tile.size)),
        costs(arena.take<V>(listing ? tile.size * job.levels : 0)) {}

  void run(Index index) {
    tile.load(index, channel);
    for (Index member = 0; member < job.members; member++) detect(member);
  }

  void detect(Index member) {
    const Index array = job.channels * job.vectors * layer.end;
    const T *c = static_cast<const T *>(job.table) + member * job.layers * COLUMNS;
    for (Index i = 0; i < tile.size; i++) x[i] = previous[i] = V{};
    for (Index i = 0; listing && i < tile.size * job.levels; i++) costs[i] = splat(Real<T>::huge);
    V least = splat(Real<T>::huge), moving = splat(T(1));
    const V *output = x;
    bool examined = false;
    for (Index n = 0; n < job.layers; n++, c += COLUMNS) {
      layer.forward(tile, c, x, previous, previous);
      V *const next = previous;
      previous = x, x = next;
      if (job.tolerance >= 0) moving = hold_stopped(moving);
      const bool last = n == job.layers - 1 || (job.tolerance >= 0 && !job.trace && !total<T>(moving));
      if ((job.best_every || listing) && (last || (n + 1) % at_least(job.best_every, Index(1)) == 0))
        least = examine(least), examined = true;
      output = job.best_every && examined ? best : x;
      if (job.trace) tile.write(output, static_cast<T *>(job.trace) + n * array);
      if (last || (n % 256 == 255 && interrupted(job.watch))) break;
    }
    if (job.x) tile.write(output, static_cast<T *>(job.x) + member * array);
    if (listing) write_soft(output);
  }

  // Undoes the layer in lanes that had stopped. Returns one in the lanes that go on, else zero.
  V hold_stopped(V moving) {
    V distance = {};
    for (Index i = 0; i < layer.end; i++) {
      x[i] = moving > 0 ? x[i] : previous[i];
      distance += (x[i] - previous[i]) * (x[i] - previous[i]);
    }
    return distance <= T(job.tolerance * job.tolerance) ? V{} : moving;
  }

  // Keeps x where its slice has the least residual so far, and returns that residual.
  V examine(V least) {
    const auto nearest = layer.alphabet;
    for (Index i = 0; i < layer.end; i += layer.hop) sliced[i] = nearest(x[i]);
    const V residual = tile.residual(sliced, layer.back).residual;
    const auto worse = residual >= least;
    for (Index i = 0; i < layer.end; i++) best[i] = worse ? best[i] : x[i];
    for (Index i = 0; listing && i < layer.end; i += layer.hop)
      for (Index l = 0; l < job.levels; l++) {  // the residual with entry i moved to level l
        const V move = (2 * l + 1 - job.levels) * layer.margin - sliced[i];
        const V moved = residual + move * (2 * layer.back[i] + move * tile.diagonal[i]);
        costs[i * job.levels + l] = at_most(moved, costs[i * job.levels + l]);
      }
    return worse ? least : residual;
  }

  void write_soft(const V *output) {
    const V factor = -1 / (2 * soft.noise(tile));
    for (Index i = 0; i < layer.end * job.levels; i++) costs[i] *= factor;
    soft.write(tile, costs, output);
  }
};

}  // namespace
