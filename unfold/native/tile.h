// The layout for kernels in which all vectors take the same steps: one vector in each lane.
#pragma once
#include "gram.h"

namespace {

// Calls emit(i, entry i of A z). E is T for a matrix that all lanes share, or Lanes<T>.
template <class E, class V, class Emit> INLINE void multiply(const E *a, const V *z, Index users, Emit emit) {
  const Index size = 2 * round_up(users, BLOCK);
  for (Index i = 0; i < size; i += 2 * BLOCK) {
    V sum[2 * BLOCK] = {};
    const E *column = a + i;
    for (Index j = 0; j < users; j++, column += size) {
      const V re = z[2 * j], im = z[2 * j + 1];
#pragma GCC unroll 8
      for (Index r = 0; r < 2 * BLOCK; r += 2) {
        sum[r] = sum[r] + column[r] * re - column[r + 1] * im;
        sum[r + 1] = sum[r + 1] + column[r] * im + column[r + 1] * re;
      }
    }
#pragma GCC unroll 8
    for (Index r = 0; r < 2 * BLOCK; r++) emit(i + r, sum[r]);
  }
}

// The problems of WIDTH consecutive vectors. Lanes past the last vector repeat it.
template <class T> struct Tile {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;

  static Index tasks(const Job &job) { return round_up(job.channels * job.vectors, W) / W; }

  const Job &job;
  const Index size;
  Index first = 0, count = 0;
  bool shared = false;  // all lanes lie on one channel, so the matrices hold T and not V
  T *gram, *inverse;
  V *b, *diagonal, *weight;
  V energy = {}, noise_var = {}, rho_unit = {};

  Tile(const Job &job, Arena &arena)
      : job(job),
        size(2 * round_up(job.users, BLOCK)),
        gram(arena.take<T>(matrix_size())),
        inverse(arena.take<T>(job.metric == GRAM ? matrix_size() : 0)),
        b(arena.take<V>(size)),
        diagonal(arena.take<V>(size)),
        weight(arena.take<V>(size)) {}

  Index matrix_size() const { return size / 2 * size * (job.vectors % W ? W : 1); }

  void load(Index index, Channel<T> &channel) {
    first = index * W;
    count = at_most(job.channels * job.vectors - first, W);
    shared = first / job.vectors == (first + count - 1) / job.vectors;
    for (Index lane = 0; lane < W; lane++) {
      const Index vector = first + at_most(lane, count - 1);
      channel.load(vector / job.vectors);
      if (!shared || lane == 0) {
        copy(channel.gram, channel.stride, gram + lane);
        if (job.metric == GRAM) copy(channel.inverse, channel.stride, inverse + lane);
      }
      // A noise variance that is NaN spoils the vector, even for layers that do not read it.
      const T given = static_cast<const T *>(job.noise_var)[channel.loaded];
      const T scale = given == given ? channel.scale : given;
      const T axis[2] = {scale, job.axes == 2 ? scale : 0};
      energy[lane] = scale * channel.match(static_cast<const T *>(job.y) + vector * 2 * job.antennas);
      for (Index i = 0; i < 2 * job.users; i++) b[i][lane] = channel.matched[i] * axis[i & 1];
      noise_var[lane] = scale * given;
      rho_unit[lane] = job.rho_in_noise ? job.antennas * noise_var[lane] : scale;
    }
    for (Index j = 0; j < job.users; j++) {
      const Index at = j * size + 2 * j;
      const V entry = shared ? splat(gram[at]) : reinterpret_cast<V *>(gram)[at];
      diagonal[2 * j] = diagonal[2 * j + 1] = entry;
      weight[2 * j] = weight[2 * j + 1] = 1 / at_least(entry, splat(Real<T>::eps));
    }
  }

  INLINE void copy(const T *from, Index stride, T *to) const {
    for (Index j = 0; j < size / 2; j++) {
      if (shared) memcpy(to + j * size, from + j * stride, size * sizeof(T));
      else
        for (Index i = 0; i < size; i++) to[(j * size + i) * W] = from[j * stride + i];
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
    V sum = energy, squares = {};
    const V *matched = b;
    times(gram, z, [&](Index i, V gz) __attribute__((always_inline)) {
      const V entry = q[i] = gz - matched[i];
      sum += z[i] * (entry - matched[i]);
      squares += entry * entry;
    });
    return {sum, squares};
  }

  // Writes M q, for the DIAGONAL or the GRAM metric.
  void precondition(const V *q, V *out) const {
    if (job.metric == GRAM) times(inverse, q, [&](Index i, V entry) { out[i] = entry; });
    else
      for (Index i = 0; i < size; i++) out[i] = weight[i] * q[i];
  }

  // Moves between lanes and the rows of a complex [channels, vectors, users] array.
  void write(const V *x, T *rows) const {
    const Index length = 2 * job.users;
    for (Index lane = 0; lane < count; lane++)
      for (Index i = 0; i < length; i++) rows[(first + lane) * length + i] = x[i][lane];
  }
  void read(const T *rows, V *x) const {
    const Index length = 2 * job.users;
    for (Index lane = 0; lane < count; lane++)
      for (Index i = 0; i < length; i += 3 - job.axes) x[i][lane] = rows[(first + lane) * length + i];
  }
};

}  // namespace
