// What the soft APSM prepares once for each channel, as in detectors/apsm/soft/preconditioner.py. The unit is
// the half distance. Vectors and matrices are laid out as in solve.h.
#pragma once
#include <initializer_list>

#include "simd/functions.h"
#include "system/products.h"
#include "system/system.h"
#include "weights.h"

namespace {

// A whole step from z ends at origin + B z, with origin = B (before * b) + beside * b.
template <class T> struct SoftPreconditioner {
  using V = Lanes<T>;

  const System<T> &system;
  T *leak;     // B
  T *squares;  // half the sum and half the difference of re(B)^2 and im(B)^2
  V *before, *beside;
  V *noise, *precision;     // n and 1 / n
  V *reach;                 // of the perturbation past the posterior mean
  V *most_leak, *all_leak;  // the greatest and the sum of the squares in a row of the real B

  SoftPreconditioner(const System<T> &system, Arena &arena)
      : system(system),
        leak(system.matrix(arena)),
        squares(system.matrix(arena)),
        before(system.vector(arena)),
        beside(system.vector(arena)),
        noise(system.vector(arena)),
        precision(system.vector(arena)),
        reach(system.vector(arena)),
        most_leak(system.vector(arena)),
        all_leak(system.vector(arena)) {}

  // Lists the arrays that the layers read, for the channel cache.
  template <class Visit> void each_kept(Visit visit) {
    for (T *matrix : {leak, squares}) visit(matrix, system.job.users * system.stride);
    for (V *vector : {before, beside, noise, precision, reach}) visit(vector, system.regs);
  }

  static T nu(const System<T> &system) {
    return system.noise / (system.alphabet.half_distance * system.alphabet.half_distance);
  }
  static V energy(const System<T> &system, Index r) {
    return (system.grid.levels[r] * system.grid.levels[r] - 1) / 3;
  }

  // The error variance of an entry if all others were known.
  static V least_variance(const System<T> &system, Index r) {
    const T tiny = Real<T>::eps * Real<T>::eps;
    return at_most(nu(system) / (system.diagonal[r] + tiny), splat(T(MOST_VARIANCE)));
  }

  // The variance that B leaks into register r when nothing is known of the other entries.
  V leaked(Index r) const {
    if (!system.grid.mixed) return energy(system, r) * all_leak[r];
    V sum = {};
    for (Index j = 0; j < system.job.users; j++) {
      const T levels = system.grid.levels_at(2 * j);
      sum += reinterpret_cast<const V *>(squares + j * system.stride)[r] * (levels * levels - 1);
    }
    // The even lanes have half the sum of both squares.
    const T of_even[2] = {T(2) / 3, 0};
    return sum_and_difference(sum * splat_pair(of_even));
  }

  // Builds the preconditioner M = (G + diag(loading))^-1.
  void loaded(const V *loading) {
    system.loaded_inverse(loading, 0, leak);
    system.take_diagonal(leak, beside);
    for (Index r = 0; r < system.regs; r++) before[r] = 1 / loading[r];
    for (Index r = 0; r < system.regs; r++) {
      const V own = beside[r];
      const V reciprocal = 1 / at_least(1 - loading[r] * own, splat(Real<T>::eps));
      const V unloaded = scale_rows(r, reciprocal, entries<T>(loading), entries<T>(before));
      const V passed = nu(system) * (own * reciprocal - unloaded);
      set_noise(r, clip(passed, least_variance(system, r), splat(T(MOST_VARIANCE))));
      beside[r] = own * reciprocal;
    }
  }

  // Builds the preconditioner M = I.
  void diagonal() {
    memcpy(leak, system.channel.gram, system.job.users * system.stride * sizeof(T));
    system.take_diagonal(leak, beside);
    for (Index r = 0; r < system.regs; r++) {
      beside[r] = 1 / (system.diagonal[r] + Real<T>::eps * Real<T>::eps);
      scale_rows(r, -beside[r], entries<T>(system.live), entries<T>(system.live));
      set_noise(r, least_variance(system, r));
    }
  }

 private:
  // Multiplies register r of each column by `rows` and by the column's factor, and writes its squares.
  // Returns their sum over the columns, each times its weight.
  INLINE V scale_rows(Index r, V rows, const T *factors, const T *weights) {
    const Index pitch = system.stride / WIDTH<T>;
    V *const entry = reinterpret_cast<V *>(leak) + r;
    V *const square = reinterpret_cast<V *>(squares) + r;
    V most = {};
    V all = {};
    V weighted = {};
    for (Index j = 0; j < system.job.users; j++) {
      const V scaled = entry[j * pitch] * rows * factors[2 * j];
      const V parts = scaled * scaled;
      const V whole = parts + exchanged<1>(parts);
      entry[j * pitch] = scaled;
      square[j * pitch] = sum_and_difference(parts) / 2;
      most = at_least(parts, most);
      all += whole;
      weighted += whole * weights[2 * j];
    }
    most_leak[r] = at_least(most, exchanged<1>(most));
    all_leak[r] = all;
    return weighted;
  }

  INLINE void set_noise(Index r, V n) {
    noise[r] = n;
    precision[r] = 1 / n;
    reach[r] = 1 / (1 + n / (4 * energy(system, r)));
  }
};

// What the linear estimate with no prior tells of each user, and the loading that follows from it.
template <class T> struct UserFeatures {
  using V = Lanes<T>;
  using Preconditioner = SoftPreconditioner<T>;

  const System<T> &system;
  V *variance;  // of that estimate's error
  V *features;  // [USER_FEATURES] vectors, from -1 to 1
  V *lost;      // the first user feature, from 0 to 1
  V *loading;

  UserFeatures(const System<T> &system, Arena &arena)
      : system(system),
        variance(system.vector(arena)),
        features(system.vector(arena, USER_FEATURES)),
        lost(system.vector(arena)),
        loading(system.vector(arena)) {}

  const V *lmmse_loading() {
    for (Index r = 0; r < system.regs; r++) loading[r] = system.uniform_loading(r);
    return loading;
  }

  // Returns each user's loading, for the 1 + USER_FEATURES weights of a stage.
  const V *learned_loading(const T *weights) {
    for (Index r = 0; r < system.regs; r++) {
      V exponent = splat(weights[0]);
      for (Index t = 0; t < USER_FEATURES; t++) exponent += weights[1 + t] * features[t * system.regs + r];
      const V factor = exponential(clip(exponent, splat(T(-10)), splat(T(10))));
      loading[r] = at_least(Preconditioner::nu(system) * factor, splat(system.least_loading()));
    }
    return loading;
  }

  // `preconditioner` is that of the linear estimate.
  void describe(const Preconditioner &preconditioner) {
    const Index regs = system.regs;
    V sum = {};
    for (Index r = 0; r < regs; r++) {
      const V v = preconditioner.noise[r] + preconditioner.leaked(r);
      variance[r] = v;
      lost[r] = at_least(1 - Preconditioner::least_variance(system, r) / v, V{});
      features[r] = 2 * lost[r] - 1;
      features[regs + r] = 2 * v / (v + 1) - 1;
      features[2 * regs + r] = 2 * v / (v + Preconditioner::energy(system, r)) - 1;
      sum += features[regs + r] * system.live[r];
    }
    for (Index r = 0; r < regs; r++) {
      features[3 * regs + r] = sum_of(sum) / T(system.dimension);
      features[4 * regs + r] = 4 / system.grid.levels[r] - 1;
      features[5 * regs + r] = splat(T(16) / (8 + system.dimension) - 1);
    }
  }
};

}  // namespace
