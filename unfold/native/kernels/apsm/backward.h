// The backward pass of the APSM of a fixed depth. It runs the layers again to record their inputs. Then all
// tiles step back one layer at a time, because the cut of the backward signal depends on the whole batch.
#pragma once
#include "kernels/apsm/layer.h"
#include "runtime/threads.h"
#include "simd/functions.h"

namespace {

// The record of one tile.
template <class T> struct Tape {
  using V = Lanes<T>;

  const Job &job;
  Tile<T> tile;
  V *signal, *carry;
  V norm = {};        // of the signal
  double *norm_sums;  // [layers + 1]: of the signal for each iterate
  double *grads;      // [layers, COLUMNS]
  V *iterates;        // [layers + 1, size]: zero twice, then the output of all layers but the last

  Tape(const Job &job, Arena &arena)
      : job(job),
        tile(apsm_tile<T>(job, arena)),
        signal(arena.take<V>(tile.size)),
        carry(arena.take<V>(tile.size)),
        norm_sums(arena.take<double>(job.layers + 1)),
        grads(arena.take<double>(job.layers * COLUMNS)),
        iterates(arena.take<V>((job.layers + 1) * tile.size)) {}

  const T *values(Index n) const { return static_cast<const T *>(job.table) + n * COLUMNS; }
  V *input(Index n) const { return iterates + (n + 1) * tile.size; }

  void record(Index index, Channel<T> &channel, Layer<T> &layer) {
    tile.load(index, channel);
    for (Index n = 0; n + 1 < job.layers; n++)
      layer.forward(tile, values(n), input(n), input(n - 1), input(n + 1));
    tile.read(static_cast<const T *>(job.settings.apsm.x_grad), signal);
    measure(job.layers);
  }

  void step_back(Index n, double mean_norm, Layer<T> &layer) {
    if (job.settings.apsm.signal_clip > 0) {
      const V bound = splat(T(job.settings.apsm.signal_clip * mean_norm));
      const V factor = norm > bound ? bound / norm : splat(T(1));
      for (Index i = 0; i < tile.size; i++) signal[i] *= factor;
    }
    layer.backward(tile, values(n), input(n), input(n - 1), signal, carry, grads + n * COLUMNS);
    measure(n);
  }

  void measure(Index n) {
    V re = {};
    V im = {};
    for (Index i = 0; i < tile.size; i += 2) {
      re += signal[i] * signal[i];
      im += signal[i + 1] * signal[i + 1];
    }
    norm = root(re + im);
    norm_sums[n] = total<T>(norm);
  }
};

// Adds the gradient to the job's `table_grad`. Returns zero, or the bytes that were missing.
template <class T> Index backward(const Job &job) {
  const Index tiles = Tile<T>::tasks(job);
  const int threads = at_most(job.threads, tiles);
  const Pool<Channel<T>> channels(job, threads);
  const Pool<Layer<T>> layers(job, threads);
  const Pool<Tape<T>> tapes(job, tiles);
  if (!channels || !layers || !tapes) return tapes.bytes;
#pragma omp parallel num_threads(threads)
  {
    Channel<T> &channel = channels.create(job, thread_number());
    Layer<T> &layer = layers.create(job, thread_number());
#pragma omp for schedule(static)
    for (Index t = 0; t < tiles; t++) {
      Tape<T> &tape = tapes.create(job, t);
      if (!interrupted(job.flags)) tape.record(t, channel, layer);
    }
    for (Index n = job.layers - 1; n >= 0; n--) {
      double sum = 0;
      for (Index t = 0; t < tiles; t++) sum += tapes[t].norm_sums[n + 1];
#pragma omp for schedule(static)
      for (Index t = 0; t < tiles; t++)
        if (!interrupted(job.flags)) tapes[t].step_back(n, sum / (job.channels * job.vectors), layer);
    }
  }
  for (Index t = 0; t < tiles; t++)
    for (Index i = 0; i < job.layers * COLUMNS; i++) job.settings.apsm.table_grad[i] += tapes[t].grads[i];
  return 0;
}

}  // namespace
