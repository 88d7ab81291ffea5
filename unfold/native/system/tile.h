// The layout for kernels in which all vectors take the same steps: one vector in each lane. An array has a
// register for each real entry, as (re, im) pairs. A matrix is its columns, `size` entries apart.
#pragma once
#include "system/channel.h"

namespace {

// Calls emit(i, entry i of A z). E is T for a matrix that all lanes share, or Lanes<T>.
template <class E, class V, class Emit> INLINE void multiply(const E *a, const V *z, Index users, Emit emit) {
  const Index size = 2 * round_up(users, BLOCK);
  const auto rows = [&](auto count, Index first) ALWAYS_INLINE {
    constexpr Index COUNT = decltype(count)::value;
    V sum[COUNT];
    unrolled<COUNT>([&](auto r) ALWAYS_INLINE { sum[r] = V{}; });
    const E *column = a + first;
#pragma GCC unroll 2
    for (Index j = 0; j < users; j++) {
      const V re = z[2 * j];
      const V im = z[2 * j + 1];
      unrolled<COUNT / 2>([&](auto r) ALWAYS_INLINE {
        const V a_re = in_register(column[2 * r] - V{});
        const V a_im = in_register(column[2 * r + 1] - V{});
        sum[2 * r] = sum[2 * r] + a_re * re - a_im * im;
        sum[2 * r + 1] = sum[2 * r + 1] + a_re * im + a_im * re;
      });
      column += size;
    }
    unrolled<COUNT>([&](auto r) ALWAYS_INLINE { emit(first + r, sum[r]); });
  };

  // More sums at once hide more of each multiply-add's latency, as far as the registers go.
  constexpr Index MOST = SIMD_REGISTERS > 16 ? 4 * BLOCK : 2 * BLOCK;
  Index first = 0;
  for (; first + MOST <= size; first += MOST) rows(Constant<MOST>(), first);
  if (MOST > 2 * BLOCK && first < size) rows(Constant<2 * BLOCK>(), first);
}

// The problems of WIDTH consecutive vectors. Lanes past the last vector repeat it.
template <class T> struct Tile {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;

  static Index tasks(const Job &job) { return round_up(job.channels * job.vectors, W) / W; }

  const Job &job;
  const Index size;
  const T metric_load;  // if above zero, `inverse` is that of G + metric_load * diag(G)
  Index first = 0;
  Index count = 0;
  bool shared = false;  // all lanes lie on one channel, so the matrices hold T and not V
  T *gram, *inverse;
  V *b, *diagonal;
  V *weight;  // one over the diagonal
  V energy = {};
  V noise_var = {};
  V scale = {};

  Tile(const Job &job, Arena &arena, T metric_load = 0)
      : job(job),
        size(2 * round_up(job.users, BLOCK)),
        metric_load(metric_load),
        gram(arena.take<T>(matrix_size())),
        inverse(arena.take<T>(metric_load > 0 ? matrix_size() : 0)),
        b(arena.take<V>(size)),
        diagonal(arena.take<V>(size)),
        weight(arena.take<V>(size)) {}

  Index matrix_size() const { return size / 2 * size * (job.vectors % W ? W : 1); }

  void load(Index index, Channel<T> &channel) {
    first = index * W;
    count = at_most(job.channels * job.vectors - first, W);
    shared = first / job.vectors == (first + count - 1) / job.vectors;
    for (Index lane = 0; lane < W; lane++) {
      // Take the matrices of the lane's channel.
      const Index vector = first + at_most(lane, count - 1);
      if (channel.load(vector / job.vectors) && metric_load > 0) invert_metric(channel);
      if (!shared || lane == 0) {
        copy(channel.gram, channel.stride, gram + lane);
        if (metric_load > 0) copy(channel.scratch, channel.stride, inverse + lane);
      }

      // Take its vector. A noise variance that is NaN spoils it, even for layers that do not read that.
      noise_var[lane] = channel.noise_var();
      const T factor = noise_var[lane] == noise_var[lane] ? channel.scale : T(NAN);
      const T axis[2] = {factor, job.axes == 2 ? factor : 0};
      scale[lane] = factor;
      energy[lane] = factor * channel.match(static_cast<const T *>(job.y) + vector * 2 * job.antennas);
      for (Index i = 0; i < 2 * job.users; i++) b[i][lane] = channel.matched[i] * axis[i & 1];
    }
    for (Index i = 0; i < 2 * job.users; i++) {
      const Index at = i / 2 * (size + 2);
      diagonal[i] = shared ? splat(gram[at]) : reinterpret_cast<V *>(gram)[at];
      weight[i] = 1 / at_least(diagonal[i], splat(Real<T>::eps));
    }
  }

  // Copies a lane's G back into the layout of a Channel.
  void unpack(Index lane, T *to, Index stride) const {
    for (Index j = 0; j < job.users; j++)
      for (Index i = 0; i < size; i++)
        to[j * stride + i] = shared ? gram[j * size + i] : gram[(j * size + i) * W + lane];
  }

  template <class Emit> INLINE void times(const T *matrix, const V *z, Emit emit) const {
    if (shared) multiply(matrix, z, job.users, emit);
    else multiply(reinterpret_cast<const V *>(matrix), z, job.users, emit);
  }

  // Returns |Hz - y|^2 and the squared norm of q = Gz - b, and writes q.
  struct Norms {
    V residual, q_squared;
  };
  INLINE Norms residual(const V *z, V *q) const {
    V sum = energy;
    V squares = {};
    const V *const matched = b;
    times(gram, z, [&](Index i, V gz) ALWAYS_INLINE {
      const V entry = gz - matched[i];
      q[i] = entry;
      sum += z[i] * (entry - matched[i]);
      squares += entry * entry;
    });
    return {sum, squares};
  }

  // Writes M q, for the inverse if there is one, and else for the diagonal metric.
  void precondition(const V *q, V *out) const {
    if (metric_load > 0) return times(inverse, q, [&](Index i, V entry) ALWAYS_INLINE { out[i] = entry; });
    for (Index i = 0; i < size; i++) out[i] = weight[i] * q[i];
  }

  // Moves from the lanes to the rows of a complex [channels, vectors, users] array.
  void write(const V *x, T *rows) const {
    const Index length = 2 * job.users;
    for (Index lane = 0; lane < count; lane++)
      for (Index i = 0; i < length; i++) rows[(first + lane) * length + i] = x[i][lane];
  }

  // And back, but for the imaginary entries of BPSK.
  void read(const T *rows, V *x) const {
    const Index length = 2 * job.users;
    for (Index lane = 0; lane < count; lane++)
      for (Index i = 0; i < length; i += 3 - job.axes) x[i][lane] = rows[(first + lane) * length + i];
  }

 private:
  void invert_metric(Channel<T> &channel) const {
    memcpy(channel.scratch, channel.gram, job.users * channel.stride * sizeof(T));
    for (Index j = 0; j < job.users; j++) {
      const Index at = j * (channel.stride + 2);
      channel.scratch[at] += metric_load * at_least(channel.gram[at], Real<T>::eps);
    }
    invert(channel.scratch, job.users, channel.stride);
  }

  INLINE void copy(const T *from, Index stride, T *to) const {
    for (Index j = 0; j < size / 2; j++) {
      if (shared) memcpy(to + j * size, from + j * stride, size * sizeof(T));
      for (Index i = 0; !shared && i < size; i++) to[(j * size + i) * W] = from[j * stride + i];
    }
  }
};

}  // namespace
