// From y and H to G, b and |y|^2, scaled as in detectors/problem.py.
// Vectors hold (re, im) pairs, padded with zeros to a multiple of BLOCK users. A matrix is its
// columns, one after another.
#pragma once
#include "job.h"
#include "solve.h"
#include "watch.h"

namespace {

constexpr float MOST_CONDITION = 1e4;  // for float32; see detectors/precision.py
constexpr Index BLOCK = 4;  // complex rows of a product that stay in registers

// The matrices of one channel. A thread keeps the last channel that it loaded.
template <class T> struct Channel {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>, SPAN = W < 16 ? 4 : 2;

  const Job &job;
  const Index size, stride;
  Index loaded = -1;
  bool strained = false;  // float32 cannot serve it
  const T *h = nullptr;
  const char *ahead = nullptr;  // the next channel comes in from memory while this G is formed
  T *padded, *gram, *inverse, *matched, scale = 1;

  Channel(const Job &job, Arena &arena)
      : job(job),
        size(2 * round_up(job.users, BLOCK)),
        stride(round_up(size, SPAN * W)),
        padded(arena.take<T>(job.antennas * stride)),
        gram(arena.take<T>(size / 2 * stride)),
        inverse(arena.take<T>(size / 2 * stride)),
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
        const V pairs = exchanged<1>(turned(sum[2 * r][c]) + sum[2 * r + 1][c]);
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
    strained = sizeof(T) == 4 && is_ill_conditioned();
    if (strained) mark_strained(job.watch, channel);
    if (job.metric != GRAM) return;
    memcpy(inverse, gram, users * stride * sizeof(T));
    for (Index j = 0; j < users; j++)
      inverse[j * stride + 2 * j] += T(job.load) * at_least(gram[j * stride + 2 * j], Real<T>::eps);
    invert(inverse, users, stride);
  }

  // Tells whether trace(G) * max diag (G + noise_var I)^-1 passes MOST_CONDITION. At usual SNRs, the noise
  // alone rules that out. A kernel with no inverse looks only at the diagonal of G.
  bool is_ill_conditioned() {
    const T least = job.users / MOST_CONDITION;
    const T noise_var = scale * static_cast<const T *>(job.noise_var)[loaded];
    if (!(noise_var < least && scale > 0)) return false;
    const bool inverts = job.kernel != APSM && job.kernel != STOP && job.kernel != SOFT_INVERSE_FREE;
    memcpy(inverse, gram, job.users * stride * sizeof(T));
    for (Index j = 0; j < job.users; j++) inverse[j * (stride + 2)] += at_least(noise_var, least / 100);
    if (inverts) invert(inverse, job.users, stride);
    for (Index j = 0; j < job.users; j++) {
      const T entry = inverse[j * (stride + 2)];
      if (inverts ? !(magnitude(entry) * least <= 1) : entry < least) return true;
    }
    return false;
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

}  // namespace
