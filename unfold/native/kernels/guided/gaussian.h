// The linear estimate for a Gaussian prior in which each real entry has a variance of its own, as Linear.of
// in system/linear.py. G + diag(loading) is then no complex matrix, so its inverse has a row for each entry.
#pragma once
#include "system/system.h"
#include "simd/functions.h"

namespace {

template <class T> struct Gaussian {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;

  const System<T> &system;
  V *loading, *natural_mean;  // the caller's
  V *inverse;                 // of G + diag(loading)
  V *variance;                // its diagonal
  V *mean, *likelihood_slope, *precision;
  V *scale;
  V *pivots, *shares;  // two rows each

  Gaussian(const System<T> &system, Arena &arena)
      : system(system),
        loading(system.vector(arena)),
        natural_mean(system.vector(arena)),
        inverse(system.vector(arena, system.end)),
        variance(system.vector(arena)),
        mean(system.vector(arena)),
        likelihood_slope(system.vector(arena)),
        precision(system.vector(arena)),
        scale(system.vector(arena)),
        pivots(system.vector(arena, 2)),
        shares(system.vector(arena, 2)) {}

  // The two that a Factor reads.
  T variance_at(Index i) const { return entries<T>(variance)[i]; }
  INLINE V column(Index i, Index r) const { return inverse[i * system.regs + r]; }

  // Sets register r from a precision and a natural mean, both in half distances.
  INLINE void set(Index r, V wanted, V wanted_mean) {
    const T half_distance = system.alphabet.half_distance;
    const V clamped =
        at_least(wanted * (system.noise / (half_distance * half_distance)), splat(system.least_loading()));
    loading[r] = system.live[r] > 0 ? clamped : splat(T(1));
    natural_mean[r] = system.live[r] > 0 ? wanted_mean * (system.noise / half_distance) : V{};
  }

  void solve(const Received<T> &received) {
    specialised<T>(system.job.users, [&](auto known) { solve<known>(received); });
  }

 private:
  template <Index USERS> void solve(const Received<T> &received) {
    const Index regs = USERS ? registers<T>(USERS) : system.regs;
    const Index rows = system.end;
    const T *const scales = entries<T>(scale);

    // Write the real matrix, scaled to a diagonal of ones. An imaginary entry's row is the real one's,
    // times i.
    for (Index r = 0; r < regs; r++) scale[r] = 1 / root(system.diagonal[r] + loading[r]);
    for (Index i = 0; i < rows; i += 2) {
      const V *const complex = reinterpret_cast<const V *>(system.channel.gram + i / 2 * system.stride);
      for (Index r = 0; r < regs; r++) {
        inverse[i * regs + r] = complex[r] * scale[r] * scales[i];
        inverse[(i + 1) * regs + r] = times_i(complex[r]) * scale[r] * scales[i + 1];
      }
    }
    for (Index i = 0; i < rows; i++) entries<T>(inverse + i * regs)[i] = 1;

    // Sweeping on all entries leaves 2 I less the inverse.
    for (Index k = 0; k < rows; k += 2) sweep(k, rows, regs);
    for (Index i = 0; i < rows; i++) {
      T &own = entries<T>(inverse + i * regs)[i];
      own -= 2;
      entries<T>(variance)[i] = -own * scales[i] * scales[i];
    }

    // Undo the scaling, and multiply by b + natural_mean on the way.
    for (Index r = 0; r < regs; r++) likelihood_slope[r] = received.b[r] + natural_mean[r];
    in_blocks(regs, [&](auto size, Index first) ALWAYS_INLINE {
      V sum[size] = {};
      for (Index i = 0; i < rows; i++)
        for (Index c = 0; c < size; c++) {
          V &entry = inverse[i * regs + first + c];
          entry *= scale[first + c] * -scales[i];
          sum[c] += entry * entries<T>(likelihood_slope)[i];
        }
      for (Index c = 0; c < size; c++) mean[first + c] = sum[c];
    });

    // Take each entry's own prior out.
    for (Index r = 0; r < regs; r++) {
      precision[r] = system.live[r] > 0 ? at_least(1 / variance[r] - loading[r], V{}) : V{};
      likelihood_slope[r] = mean[r] * (precision[r] + loading[r]) - natural_mean[r];
    }
  }

  // The sweep operator (Goodnight, 1979) on the entries k and k + 1. With one taken off the pivot's own place
  // in its row, a sweep is the same update for all rows and columns, but for a 2 on the diagonal.
  INLINE void sweep(Index k, Index rows, Index regs) {
    const V *const first = inverse + k * regs;
    const V *const second = first + regs;
    const T between = entries<T>(first)[k + 1];
    const T of_first = 1 / at_least(entries<T>(first)[k], Real<T>::eps);
    const T of_second = 1 / at_least(entries<T>(second)[k + 1] - between * between * of_first, Real<T>::eps);

    // Prepare both rows. The second is already swept on the first.
    for (Index r = 0; r < regs; r++) {
      const V place = lane_numbers<T>() - T(k - r * W);
      const V one = place == 0 ? first[r] - 1 : first[r];
      const V swept = second[r] - between * of_first * one;
      const V other = place == 1 ? swept - 1 : swept;
      pivots[r] = one;
      pivots[regs + r] = other;
      shares[r] = one * of_first;
      shares[regs + r] = other * of_second;
    }

    // Take them off all rows.
    const T *const share = entries<T>(shares);
    in_blocks(regs, [&](auto size, Index from) ALWAYS_INLINE {
      V one[size];
      V other[size];
      for (Index c = 0; c < size; c++) {
        one[c] = pivots[from + c];
        other[c] = pivots[regs + from + c];
      }
      V *row = inverse + from;
#pragma GCC unroll 2
      for (Index i = 0; i < rows; i++) {
        const V a = splat(share[i]);
        const V b = splat(share[regs * W + i]);
        for (Index c = 0; c < size; c++) row[c] = row[c] - a * one[c] - b * other[c];
        row += regs;
      }
    });
  }
};

}  // namespace
