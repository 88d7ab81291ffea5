// The APSM detectors of a fixed depth: all layers for one tile, with the stopping rule and the choice among
// sliced iterates.
#pragma once
#include <utility>

#include "kernels/apsm/layer.h"
#include "llr/stage.h"

namespace {

template <class T> struct Apsm {
  using V = Lanes<T>;

  static Index tasks(const Job &job) { return Tile<T>::tasks(job); }

  const Job &job;
  const ApsmSettings &settings;
  const bool listing;  // whether LLRs are wanted
  Channel<T> channel;
  Tile<T> tile;
  Layer<T> layer;
  TileLlrStage<T> out;
  V *x, *previous, *best, *sliced;
  V *costs;  // [entries, levels]: the least residual with each level in each entry

  Apsm(const Job &job, Arena &arena)
      : job(job),
        settings(job.settings.apsm),
        listing(job.logits || job.llr),
        channel(job, arena),
        tile(apsm_tile<T>(job, arena)),
        layer(job, arena),
        out(job, arena),
        x(arena.take<V>(tile.size)),
        previous(arena.take<V>(tile.size)),
        best(arena.take<V>(tile.size)),
        sliced(arena.take<V>(tile.size)),
        costs(arena.take<V>(listing ? tile.size * job.levels : 0)) {}

  void run(Index index) {
    tile.load(index, channel);
    for (Index member = 0; member < at_least(settings.members, Index(1)); member++) detect(member);
  }

 private:
  void detect(Index member) {
    const Index array = job.channels * job.vectors * layer.end;
    const T *const table = static_cast<const T *>(job.table) + member * job.layers * COLUMNS;
    const bool may_stop = settings.tolerance >= 0;
    const Index every = at_least(settings.best_every, Index(1));
    memset(x, 0, tile.size * sizeof(V));
    memset(previous, 0, tile.size * sizeof(V));
    for (Index i = 0; listing && i < tile.size * job.levels; i++) costs[i] = splat(Real<T>::huge);
    V least = splat(Real<T>::huge);
    V moving = splat(T(1));
    const V *output = x;

    for (Index n = 0; n < job.layers; n++) {
      // The new iterate takes the place of the older of the last two.
      layer.forward(tile, table + n * COLUMNS, x, previous, previous);
      std::swap(x, previous);
      if (may_stop) moving = hold_stopped(moving);

      // The output is the iterate, until one has been chosen as the best.
      const bool last = n == job.layers - 1 || (may_stop && !job.trace && !total<T>(moving));
      const bool examined = (settings.best_every || listing) && (last || (n + 1) % every == 0);
      if (examined) least = examine(least);
      output = output == best || (examined && settings.best_every) ? best : x;
      if (job.trace) tile.write(output, static_cast<T *>(job.trace) + n * array);
      if (last || (n % 256 == 255 && interrupted(job.flags))) break;
    }
    if (job.x) tile.write(output, static_cast<T *>(job.x) + member * array);
    if (listing) write_llrs(output);
  }

  // Undoes the layer in lanes that had stopped. Returns one in the lanes that go on, else zero.
  V hold_stopped(V moving) {
    V distance = {};
    for (Index i = 0; i < layer.end; i++) {
      x[i] = moving > 0 ? x[i] : previous[i];
      distance += (x[i] - previous[i]) * (x[i] - previous[i]);
    }
    return distance <= T(settings.tolerance * settings.tolerance) ? V{} : moving;
  }

  // Keeps x where its slice has the least residual so far, and returns that residual.
  V examine(V least) {
    const Alphabet<T> nearest = layer.alphabet;
    for (Index i = 0; i < layer.end; i += layer.hop) sliced[i] = nearest(x[i]);
    const V residual = tile.residual(sliced, layer.back).residual;
    const auto worse = residual >= least;
    for (Index i = 0; i < layer.end; i++) best[i] = worse ? best[i] : x[i];

    // List the residual with entry i moved to level l.
    for (Index i = 0; listing && i < layer.end; i += layer.hop)
      for (Index l = 0; l < job.levels; l++) {
        const V move = nearest.level(l) - sliced[i];
        const V moved = residual + move * (2 * layer.back[i] + move * tile.diagonal[i]);
        costs[i * job.levels + l] = at_most(moved, costs[i * job.levels + l]);
      }
    return worse ? least : residual;
  }

  void write_llrs(const V *output) {
    const V factor = -1 / (2 * out.noise(tile));
    for (Index i = 0; i < layer.end * job.levels; i++) costs[i] *= factor;
    out.write(tile, costs, output);
  }
};

}  // namespace
