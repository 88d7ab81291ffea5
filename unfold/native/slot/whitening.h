// Makes a channel's noise white, as system/whitening.py does. A whitener is a weight for each antenna, or the
// columns of the covariance's Cholesky factor, with reciprocals on the diagonal. A dead antenna's weight
// is zero.
#pragma once
#include "simd/lanes.h"
#include "unfold.h"

namespace {

// Takes (re, im) times `count` complex numbers at `x` off those at `y`.
template <class T> INLINE void take_off(T *y, const T *x, T re, T im, Index count) {
  Index i = 0;
#pragma GCC unroll 1
  for (; i + WIDTH<T> <= 2 * count; i += WIDTH<T>) {
    const Lanes<T> rest = unaligned(y + i) - re * unaligned(x + i) - im * times_i(unaligned(x + i));
    memcpy(y + i, &rest, sizeof rest);
  }
#pragma GCC unroll 1
  for (; i < 2 * count; i += 2) {
    y[i] -= re * x[i] - im * x[i + 1];
    y[i + 1] -= re * x[i + 1] + im * x[i];
  }
}

struct Whitening {
  Index kind, antennas;

  // Writes the whitener, and returns the variance of the white noise; or NaN, if the noise is unusable.
  float prepare(const float *noise, float *whitener, double *scratch) const {
    if (kind == UNFOLD_VARIANCE) return noise[0] >= 0 && noise[0] < INFINITY ? noise[0] : NAN;

    // The noise becomes that of the quietest antenna, so white noise changes nothing.
    const Index step = kind == UNFOLD_PER_ANTENNA ? 1 : 2 * (antennas + 1);
    float least = INFINITY;
    for (Index n = 0; n < antennas; n++) {
      if (!(noise[n * step] >= 0)) return NAN;
      if (is_alive(noise[n * step])) least = at_most(least, noise[n * step]);
    }
    if (least == INFINITY) return NAN;
    if (kind == UNFOLD_COVARIANCE)
      return factorise(noise, 1 / double(least), scratch, whitener) ? least : NAN;
    for (Index n = 0; n < antennas; n++) whitener[n] = is_alive(noise[n]) ? sqrtf(least / noise[n]) : 0;
    return least;
  }

  // Whitens a matrix of [antennas, users].
  void of_matrix(const float *whitener, float *h, Index users) const {
    for (Index m = 0; m < antennas; m++) {
      const float *const column = whitener + 2 * m * antennas;
      const float weight = kind == UNFOLD_COVARIANCE ? column[2 * m] : whitener[m];
      float *const row = h + 2 * m * users;
      for (Index i = 0; i < 2 * users; i++) row[i] = weighed(row[i], weight);
      for (Index n = m + 1; kind == UNFOLD_COVARIANCE && n < antennas; n++)
        take_off(h + 2 * n * users, row, column[2 * n], column[2 * n + 1], users);
    }
  }

  // Whitens `count` vectors, which follow each other.
  void of_vectors(const float *whitener, float *y, Index count) const {
    for (float *end = y + 2 * count * antennas; y < end; y += 2 * antennas) {
      if (kind == UNFOLD_COVARIANCE) substitute(whitener, y);
      else weigh(whitener, y);
    }
  }

 private:
  static INLINE bool is_alive(float variance) { return variance > 0 && variance < INFINITY; }

  // A dead antenna gives zero, whatever it delivers.
  static INLINE float weighed(float sample, float weight) {
    uint32_t bits;
    memcpy(&bits, &sample, sizeof bits);
    bits &= -uint32_t(weight > 0);
    memcpy(&sample, &bits, sizeof bits);
    return sample * weight;
  }

  INLINE void weigh(const float *__restrict weights, float *__restrict y) const {
    for (Index n = 0; n < antennas; n++) {
      y[2 * n] = weighed(y[2 * n], weights[n]);
      y[2 * n + 1] = weighed(y[2 * n + 1], weights[n]);
    }
  }

  void substitute(const float *factor, float *y) const {
    for (Index m = 0; m < antennas; m++) {
      const float *const column = factor + 2 * m * (antennas + 1);
      y[2 * m] = weighed(y[2 * m], column[0]);
      y[2 * m + 1] = weighed(y[2 * m + 1], column[0]);
      take_off(y + 2 * m + 2, column + 2, y[2 * m], y[2 * m + 1], antennas - m - 1);
    }
  }

  // It works in double precision, which a strong jammer needs. Returns whether the matrix is positive
  // definite.
  bool factorise(const float *covariance, double scale, double *a, float *factor) const {
    // Copy the lower triangle. A dead antenna stands apart, with a variance of one.
    const auto alive = [&](Index n) { return is_alive(covariance[2 * n * (antennas + 1)]); };
    for (Index m = 0; m < antennas; m++)
      for (Index n = m; n < antennas; n++) {
        const bool both = alive(m) && alive(n);
        a[2 * (m * antennas + n)] = both ? scale * covariance[2 * (n * antennas + m)] : m == n;
        a[2 * (m * antennas + n) + 1] = both ? scale * covariance[2 * (n * antennas + m) + 1] : 0;
      }

    for (Index m = 0; m < antennas; m++) {
      // Scale the column from its diagonal on, and store it.
      double *const column = a + 2 * m * (antennas + 1);
      float *const stored = factor + 2 * m * (antennas + 1);
      const Index rest = antennas - m;
      if (!(column[0] > 0 && column[0] < INFINITY)) return false;
      const double reciprocal = 1 / sqrt(column[0]);
      for (Index i = 2; i < 2 * rest; i++) {
        column[i] *= reciprocal;
        stored[i] = column[i];
      }
      stored[0] = alive(m) ? reciprocal : 0;

      // Take it out of the later columns.
      for (Index n = 1; n < rest; n++)
        take_off(column + 2 * n * (antennas + 1), column + 2 * n, column[2 * n], -column[2 * n + 1],
                 rest - n);
    }
    return true;
  }
};

}  // namespace
