// From y and H to G, b and |y|^2, scaled as in system/problem.py.
// Vectors hold (re, im) pairs, padded with zeros to a multiple of BLOCK users. A matrix is its
// columns, `stride` numbers apart.
#pragma once
#include "runtime/channel_cache.h"
#include "runtime/call_flags.h"
#include "system/grid.h"
#include "system/precision.h"

namespace {

constexpr Index BLOCK = 4;  // complex rows of a product that stay in registers

inline bool is_inverse_free(const Job &job) {
  return job.kernel == APSM || job.kernel == STOP || job.kernel == SOFT_INVERSE_FREE;
}

// The matrices of one channel. A thread keeps the last channel that it loaded.
template <class T> struct Channel {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;
  static constexpr Index SPAN = W < 16 ? 4 : 2;  // registers of b that are summed together

  const Job &job;
  const Index size, stride;
  Index loaded = -1;
  bool ill_conditioned = false;      // float32 cannot serve it
  T scale = 1;                       // gives G a mean diagonal of one
  T least_noise = fixed_noise(job);  // after that scale
  const T *h = nullptr;              // [antennas, stride]: the job's array, or `padded`
  const char *ahead = nullptr;       // the next channel comes in from memory while this G is formed
  T *padded, *gram, *scratch, *matched;
  const Grid<T> grid;
  const ChannelCache cache;

  Channel(const Job &job, Arena &arena)
      : job(job),
        size(2 * round_up(job.users, BLOCK)),
        stride(round_up(size, SPAN * W)),
        padded(arena.take<T>(job.antennas * stride)),
        gram(arena.take<T>(size / 2 * stride)),
        scratch(arena.take<T>(size / 2 * stride)),
        matched(arena.take<T>(stride)),
        grid(job, arena),
        cache(*this, job, arena) {}

  template <class Visit> void each_kept(Visit visit) {
    visit(gram, job.users * stride);
    visit(&scale, 1);
    if (sizeof(T) == 8) visit(&least_noise, 1);
    visit(&ill_conditioned, 1);
  }

  T given_noise_var() const { return scale * static_cast<const T *>(job.noise_var)[loaded]; }
  T noise_var() const { return given_noise_var() < least_noise ? least_noise : given_noise_var(); }

  // Turns to a channel, and returns whether it is a new one.
  bool load(Index channel) {
    if (channel == loaded) return false;
    loaded = channel;
    const Index row = 2 * job.users;
    h = static_cast<const T *>(job.h) + channel * job.antennas * row;
    ahead = reinterpret_cast<const char *>(h + job.antennas * row);
    if (stride != row) {
      for (Index n = 0; n < job.antennas; n++) memcpy(padded + n * stride, h + n * row, row * sizeof(T));
      h = padded;
    }
    cache.once(*this, channel, true, [&] { form_gram(); });
    if (ill_conditioned) mark_ill_conditioned(job.flags, channel);
    for (Index j = 0; j < job.users; j++)
      if (gram[j * (stride + 2)] == 0) mark_idle(job.flags);
    return true;
  }

  // Leaves H^H y in `matched` and returns |y|^2, both unscaled.
  T match(const T *y) {
    for (Index i = 0; i < size; i += SPAN * W) correlate<1, SPAN>(y, 2, i, matched);
    for (Index r = 0; grid.mixed && r < registers<T>(job.users); r++)
      reinterpret_cast<V *>(matched)[r] *= grid.gain[r];
    V squares = {};
    Index n = 0;
    for (; n + W <= 2 * job.antennas; n += W) squares += unaligned(y + n) * unaligned(y + n);
    T energy = total<T>(squares);
    for (; n < 2 * job.antennas; n++) energy += y[n] * y[n];
    return energy;
  }

 private:
  void form_gram() {
    // Form the lower triangle of G, in blocks.
    for (Index j = 0; j < job.users; j += BLOCK)
      for (Index i = 2 * j / W * W; i < size; i += W)
        correlate<BLOCK, 1>(h + 2 * j, stride, i, gram + j * stride);
    scale_and_mirror();
    ill_conditioned = sizeof(T) == 4 && !job.fixed_time && is_ill_conditioned();
    if (sizeof(T) == 8) least_noise = is_singular() ? LEAST_NOISE : 0;

    // The users' gains come last, since they do not change what rounding has lost.
    for (Index j = 0; grid.mixed && j < job.users; j++)
      for (Index r = 0; r < registers<T>(job.users); r++)
        reinterpret_cast<V *>(gram + j * stride)[r] *= grid.gain[r] * grid.gain_at(2 * j);
  }

  // Writes C registers of H^H a, from entry `first` on, for R adjacent complex columns a whose rows lie
  // `step` apart. Sum i is that of register i % C with the real or imaginary part i / C of those columns.
  template <Index R, Index C> INLINE void correlate(const T *a, Index step, Index first, T *out) {
    V sum[2 * R * C];
    unrolled<2 * R * C>([&](auto i) ALWAYS_INLINE { sum[i] = V{}; });
    const char *next = ahead;
    for (Index n = 0; n < job.antennas; n++) {
      if (R > 1) {
        next += 16;
        __builtin_prefetch(next, 0, 2);
      }
      const T *const row = h + n * stride + first;
      unrolled<2 * R * C>([&](auto i) ALWAYS_INLINE { sum[i] += a[i / C] * unaligned(row + i % C * W); });
      a += step;
    }
    ahead = next;
    unrolled<R * C>([&](auto i) ALWAYS_INLINE {
      constexpr Index by_re = i / C * 2 * C + i % C;
      const V pairs = exchanged<1>(times_i(sum[by_re]) + sum[by_re + C]);
      memcpy(out + i / C * stride + first + i % C * W, &pairs, sizeof pairs);
    });
  }

  // BPSK keeps only the real part of G.
  void scale_and_mirror() {
    const Index users = job.users;
    T power = 0;
    for (Index j = 0; j < users; j++) power += gram[j * (stride + 2)];
    power /= users;
    scale = power < Real<T>::tiny ? 1 : 1 / power;
    const T real = scale;
    const T imaginary = job.axes == 2 ? scale : 0;
    for (Index j = 0; j < users; j++)
      for (Index i = j; i < users; i++) {
        T *const lower = gram + j * stride + 2 * i;
        T *const upper = gram + i * stride + 2 * j;
        const T re = lower[0] * real;
        const T im = i == j ? 0 : lower[1] * imaginary;
        lower[0] = re;
        lower[1] = im;
        upper[0] = re;
        upper[1] = -im;
      }
  }

  // Tells whether trace(G) * max diag (G + noise_var I)^-1 passes MOST_CONDITION. At usual SNRs, the noise
  // alone rules that out. A kernel with no inverse looks only at the diagonal of G.
  bool is_ill_conditioned() {
    const T least = job.users / MOST_CONDITION;
    if (!(noise_var() < least && scale > 0)) return false;
    const bool inverts = !is_inverse_free(job);
    memcpy(scratch, gram, job.users * stride * sizeof(T));
    for (Index j = 0; j < job.users; j++) scratch[j * (stride + 2)] += at_least(noise_var(), least / 100);
    if (inverts) invert(scratch, job.users, stride);
    for (Index j = 0; j < job.users; j++) {
      const T entry = scratch[j * (stride + 2)];
      if (inverts ? !(magnitude(entry) * least <= 1) : entry < least) return true;
    }
    return false;
  }

  // Tells whether the noise is too weak to keep the inverse of G within what double precision resolves.
  bool is_singular() {
    if (!(given_noise_var() < LEAST_NOISE)) return false;
    memcpy(scratch, gram, job.users * stride * sizeof(T));
    for (Index j = 0; j < job.users; j++) scratch[j * (stride + 2)] += at_least(given_noise_var(), T(1e-12));
    invert(scratch, job.users, stride);
    T sum = 0;
    for (Index j = 0; j < job.users; j++) sum += gram[j * (stride + 2)] * scratch[j * (stride + 2)];
    return !(sum * LEAST_NOISE < 1);
  }
};

}  // namespace
