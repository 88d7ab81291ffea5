// The layout for kernels in which each vector takes its own steps: its entries lie across the lanes as
// (re, im) pairs, in `regs` registers, so no lane waits for another vector.
#pragma once
#include "system/alphabet.h"
#include "system/channel.h"

namespace {

// One received vector: b, |y|^2 and its linear estimate.
template <class T> struct Received {
  Lanes<T> *b, *mean;
  T energy;  // NaN if any input is not finite
  Index index;

  void place(const Job &job, Arena &arena) {
    b = arena.take<Lanes<T>>(registers<T>(job.users));
    mean = arena.take<Lanes<T>>(registers<T>(job.users));
  }
};

// The channel in hand, and what every vector on it shares.
template <class T> struct System {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;
  static constexpr Index RUN = 64;  // a task is up to this many vectors of one channel

  static Index runs(const Job &job) { return round_up(job.vectors, RUN) / RUN; }
  static Index tasks(const Job &job) { return job.channels * runs(job); }

  const Job &job;
  const Alphabet<T> alphabet;
  Channel<T> channel;
  const Grid<T> &grid;
  const Index regs, stride;
  const Index end, hop;   // the entries with a level are 0, hop, ... up to end; BPSK hops by two
  const Index dimension;  // their number
  V *live;                // one in those entries, and zero in the rest
  V *diagonal;
  Index adopted = -1;
  T noise = 0;  // of a real sample, raised to what G's rounding leaves visible

  System(const Job &job, Arena &arena)
      : job(job),
        alphabet(job),
        channel(job, arena),
        grid(channel.grid),
        regs(registers<T>(job.users)),
        stride(channel.stride),
        end(2 * job.users),
        hop(3 - job.axes),
        dimension(job.axes * job.users),
        live(vector(arena)),
        diagonal(vector(arena)) {
    for (Index i = 0; live && i < end; i += hop) entries<T>(live)[i] = 1;
  }

  V *vector(Arena &arena, Index count = 1) const { return arena.take<V>(count * regs); }
  T *matrix(Arena &arena) const { return arena.take<T>(job.users * stride); }
  T least_loading() const { return 2 * dimension * Real<T>::eps; }
  T visible(T noise_var) const { return clip(noise_var * job.axes / 2, least_loading(), T(1e12)) / job.axes; }

  // The levels of the entries in register r, and those of entry i in all lanes.
  INLINE Alphabet<T> alphabet_of(Index r) const { return alphabet.narrowed(grid.levels[r]); }
  INLINE Alphabet<T> alphabet_at(Index i) const { return alphabet.narrowed(splat(grid.levels_at(i))); }

  // The noise variance over each entry's energy, which is the loading of LMMSE.
  INLINE V uniform_loading(Index r) const { return noise * job.axes * grid.gain[r] * grid.gain[r]; }

  // The diagonal of a matrix at entry i.
  T on_diagonal(const T *matrix, Index i) const { return matrix[i / 2 * (stride + 2)]; }

  struct Range {
    Index first, last;
  };
  Range vectors_of(Index task) const {
    const Index base = task / runs(job) * job.vectors;
    const Index first = task % runs(job) * RUN;
    return {base + first, base + at_most(first + RUN, job.vectors)};
  }

  // Takes over a channel whose G is in place.
  void adopt(Index index, T noise_var) {
    adopted = index;
    noise = visible(noise_var);
    for (Index i = 0; i < end; i++) entries<T>(diagonal)[i] = on_diagonal(channel.gram, i);
  }

  // Turns to a channel, and returns whether it is a new one.
  bool select(Index which) {
    if (!channel.load(which)) return false;
    adopt(which, channel.noise_var());
    return true;
  }

  void receive(Index index, Received<T> &out) {
    select(index / job.vectors);
    const T energy = channel.scale * channel.match(static_cast<const T *>(job.y) + index * 2 * job.antennas);
    for (Index r = 0; r < regs; r++)
      out.b[r] = reinterpret_cast<V *>(channel.matched)[r] * channel.scale * live[r];
    out.energy = energy + 0 * (energy + dot(diagonal, live) + noise);
    out.index = index;
  }

  INLINE void times(const T *matrix, const V *z, V *out) const { product(matrix, stride, z, job.users, out); }

  INLINE T dot(const V *a, const V *b) const {
    V sum = {};
    for (Index r = 0; r < regs; r++) sum += a[r] * b[r];
    return sum_of(sum)[0];
  }

  // Writes the inverse of G + diag(loading + extra).
  void loaded_inverse(const V *loading, T extra, T *out, V *pivots = nullptr) const {
    memcpy(out, channel.gram, job.users * stride * sizeof(T));
    for (Index j = 0; j < job.users; j++) out[j * (stride + 2)] += entries<T>(loading)[2 * j] + extra;
    invert(out, job.users, stride, entries<T>(pivots));
  }

  // Moves a matrix's diagonal to both entries of each user, and leaves zeros.
  void take_diagonal(T *matrix, V *out) const {
    const V pairs = lane_numbers<T>() / 2 - T(0.25);
    for (Index r = 0; r < regs; r++) {
      V taken = {};
      for (Index j = r * W / 2; j < at_most((r + 1) * W / 2, job.users); j++) {
        V &part = reinterpret_cast<V *>(matrix + j * stride)[r];
        const auto here = magnitude(pairs - T(j - r * W / 2)) < T(0.5);
        taken = here ? splat(on_diagonal(matrix, 2 * j)) : taken;
        part = here ? V{} : part;
      }
      out[r] = taken;
    }
  }

  // Writes x to the vector's row of a complex [channels, vectors, users] array, if there is one.
  void write(const Received<T> &received, const V *x, void *rows) const {
    if (!rows) return;
    T *const out = static_cast<T *>(rows) + received.index * end;
    const T nan_or_zero = 0 * received.energy;
    for (Index i = 0; i < end; i++) out[i] = entries<T>(x)[i] * grid.gain_at(i) + nan_or_zero;
  }
};

}  // namespace
