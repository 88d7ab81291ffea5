// From y and H to G, b and |y|^2, scaled as in detectors/problem.py.
// Vectors hold (re, im) pairs, padded with zeros to a multiple of BLOCK users. A matrix is its
// columns, one after another.
#pragma once
#include "job.h"
#include "lanes.h"

namespace {

constexpr Index BLOCK = 4;  // complex rows of a product that stay in registers

// Calls emit(i, entry i of A z). E is T for a matrix that all lanes share, or Lanes<T>.
template <class E, class V, class Emit>
INLINE void multiply(const E *a, const V *z, Index users, Emit emit) {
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

// The matrices of one channel. A thread keeps the last channel that it loaded.
template <class T> struct Channel {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>, SPAN = W < 16 ? 4 : 2;

  const Job &job;
  const Index size, stride;
  Index loaded = -1;
  const T *h = nullptr;
  const char *ahead = nullptr;  // the next channel comes in from memory while this G is formed
  T *padded, *gram, *inverse, *matched, scale = 1;

  Channel(const Job &job, Arena &arena)
      : job(job), size(2 * round_up(job.users, BLOCK)), stride(round_up(size, SPAN * W)),
        padded(arena.take<T>(job.antennas * stride)), gram(arena.take<T>(size / 2 * stride)),
        inverse(arena.take<T>(job.metric == GRAM ? size / 2 * stride : 0)),
        matched(arena.take<T>(stride)) {}

  // Writes C SIMD vectors of H^H a, from entry `first` on, for R adjacent complex columns a.
  template <Index R, Index C> INLINE void correlate(const T *a, Index step, Index first, T *out) {
    V sum[2 * R][C] = {};
    const char *next = ahead;
    for (Index n = 0; n < job.antennas; n++, a += step) {
      if (R > 1) __builtin_prefetch(next += 16, 0, 2);
#pragma GCC unroll 8
      for (Index c = 0; c < C; c++) {
        V row;
        memcpy(&row, h + n * stride + first + c * W, sizeof row);
#pragma GCC unroll 8
        for (Index r = 0; r < 2 * R; r++) sum[r][c] += a[r] * row;
      }
    }
    ahead = next;
    for (Index r = 0; r < R; r++)
      for (Index c = 0; c < C; c++) {
        V swapped, sign;
        for (Index l = 0; l < W; l++) swapped[l] = sum[2 * r + 1][c][l ^ 1], sign[l] = l & 1 ? -1 : 1;
        const V pairs = sign * sum[2 * r][c] + swapped;
        memcpy(out + r * stride + first + c * W, &pairs, sizeof pairs);
      }
  }

  void load(Index channel) {
    if (channel == loaded) return;
    loaded = channel;
    const Index users = job.users;
    h = static_cast<const T *>(job.h) + channel * job.antennas * 2 * users;
    ahead = reinterpret_cast<const char *>(h + job.antennas * 2 * users);
    if (stride != 2 * users) {
      for (Index n = 0; n < job.antennas; n++)
        memcpy(padded + n * stride, h + n * 2 * users, 2 * users * sizeof(T));
      h = padded;
    }
    for (Index j = 0; j < users; j += BLOCK)  // the lower triangle, in blocks
      for (Index i = 2 * j / W * W; i < size; i += W)
        correlate<BLOCK, 1>(h + 2 * j, stride, i, gram + j * stride);
    T power = 0;
    for (Index j = 0; j < users; j++) power += gram[j * stride + 2 * j];
    power /= users;
    scale = power < Real<T>::tiny ? 1 : 1 / power;
    const T imaginary = job.axes == 2 ? scale : 0;
    for (Index j = 0; j < users; j++)
      for (Index i = j; i < users; i++) {
        T *lower = gram + j * stride + 2 * i, *upper = gram + i * stride + 2 * j;
        const T re = lower[0] * scale, im = i == j ? 0 : lower[1] * imaginary;
        lower[0] = upper[0] = re, lower[1] = im, upper[1] = -im;
      }
    if (job.metric == GRAM) invert();
  }

  // Gauss-Jordan elimination of G + load diag(G), which is positive definite and needs no pivoting.
  void invert() {
    memcpy(inverse, gram, size / 2 * stride * sizeof(T));
    for (Index j = 0; j < job.users; j++)
      inverse[j * stride + 2 * j] += T(job.load) * at_least(gram[j * stride + 2 * j], Real<T>::eps);
    for (Index k = 0; k < job.users; k++) {
      T *pivot = inverse + k * stride;
      const T reciprocal = 1 / pivot[2 * k];
      pivot[2 * k] = 1, pivot[2 * k + 1] = 0;
      for (Index i = 0; i < size; i++) pivot[i] *= reciprocal;
      for (Index j = 0; j < job.users; j++) {
        if (j == k) continue;
        T *other = inverse + j * stride;
        const T re = other[2 * k], im = other[2 * k + 1];
        other[2 * k] = other[2 * k + 1] = 0;
        for (Index i = 0; i < size; i += 2) {
          other[i] -= re * pivot[i] - im * pivot[i + 1];
          other[i + 1] -= re * pivot[i + 1] + im * pivot[i];
        }
      }
    }
  }

  // Leaves H^H y in `matched` and returns |y|^2, both unscaled.
  T match(const T *y) {
    for (Index i = 0; i < size; i += SPAN * W) correlate<1, SPAN>(y, 2, i, matched);
    V squares = {}, part;
    Index n = 0;
    for (; n + W <= 2 * job.antennas; n += W) memcpy(&part, y + n, sizeof part), squares += part * part;
    T energy = total<T>(squares);
    for (; n < 2 * job.antennas; n++) energy += y[n] * y[n];
    return energy;
  }
};

// The problems of WIDTH consecutive vectors. Lanes past the last vector repeat it.
template <class T> struct Tile {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;

  const Job &job;
  const Index size;
  Index first = 0, count = 0;
  bool shared = false;  // all lanes lie on one channel, so the matrices hold T and not V
  T *gram, *inverse;
  V *b, *diagonal, *weight;
  V energy = {}, noise_var = {}, rho_unit = {};

  Tile(const Job &job, Arena &arena)
      : job(job), size(2 * round_up(job.users, BLOCK)), gram(arena.take<T>(matrix_size())),
        inverse(arena.take<T>(job.metric == GRAM ? matrix_size() : 0)), b(arena.take<V>(size)),
        diagonal(arena.take<V>(size)), weight(arena.take<V>(size)) {}

  Index matrix_size() const { return job.users * size * (job.vectors % W ? W : 1); }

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
      const T scale = channel.scale, axis[2] = {scale, job.axes == 2 ? scale : 0};
      energy[lane] = scale * channel.match(static_cast<const T *>(job.y) + vector * 2 * job.antennas);
      for (Index i = 0; i < 2 * job.users; i++) b[i][lane] = channel.matched[i] * axis[i & 1];
      noise_var[lane] = scale * static_cast<const T *>(job.noise_var)[channel.loaded];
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
    for (Index j = 0; j < job.users; j++) {
      if (shared) memcpy(to + j * size, from + j * stride, size * sizeof(T));
      else for (Index i = 0; i < size; i++) to[(j * size + i) * W] = from[j * stride + i];
    }
  }

  template <class Emit> INLINE void times(const T *matrix, const V *z, Emit emit) const {
    if (shared) multiply(matrix, z, job.users, emit);
    else multiply(reinterpret_cast<const V *>(matrix), z, job.users, emit);
  }

  // Returns |Hz - y|^2 and the squared norm of q = Gz - b, and writes q.
  struct Norms { V residual, q_squared; };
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
    else for (Index i = 0; i < size; i++) out[i] = weight[i] * q[i];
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
