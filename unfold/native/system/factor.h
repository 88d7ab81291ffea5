// The sorted Cholesky factor of the LMMSE error covariance, as in system/factor.py, and the successive
// cancellation that reads it. A step decides one real entry.
#pragma once
#include "system/linear.h"

namespace {

template <class T, class Gaussian = Linear<T>> struct Factor {
  using V = Lanes<T>;
  static constexpr Index W = WIDTH<T>;

  const System<T> &system;
  const Gaussian &linear;
  const Index steps, regs;
  V *gains;        // [steps] vectors: how an error at step t moves the estimate
  T *lower;        // [steps, steps]: row t has the gains of earlier steps for the entry of step t
  int32_t *order;  // the entry that step t decides
  T *weight;       // of a squared error at step t
  T *variances;    // one over that
  T *unbias;       // gives an estimate a gain of one, but leaves the natural mean of a prior
  V *left;         // each entry's error variance, given the steps so far
  V *key;          // by which the next entry is chosen
  V *errors;       // [steps], with one vector in each lane
  Index version = -1;
  const ChannelCache cache;

  Factor(const Gaussian &linear, Arena &arena)
      : system(linear.system),
        linear(linear),
        steps(system.dimension),
        regs(system.regs),
        gains(system.vector(arena, steps)),
        lower(arena.take<T>(steps * steps)),
        order(arena.take<int32_t>(steps)),
        weight(arena.take<T>(steps)),
        variances(arena.take<T>(steps)),
        unbias(arena.take<T>(steps)),
        left(system.vector(arena)),
        key(system.vector(arena)),
        errors(arena.take<V>(steps)),
        cache(*this, system.job, arena) {}

  template <class Visit> void each_kept(Visit visit) {
    const bool for_tree = system.job.kernel == KBEST || system.job.kernel == GUIDED;
    if (for_tree) visit(gains, steps * regs);
    else visit(lower, steps * steps);
    visit(order, steps);
    visit(weight, steps);
    visit(unbias, steps);
  }

  T load(Index t) const { return entries<T>(linear.loading)[order[t]]; }

  // Follows the linear estimate's inverse.
  void update() {
    if (version == linear.version) return;
    version = linear.version;
    cache.once(*this, linear.channel, !system.job.prior, [&] { factorise(); });
  }

  void factorise() {
    specialised<T>(system.job.users, [&](auto known) { factorise<known>(); });
  }

  // Writes the estimate for step t after each of C sets of earlier errors, `steps` apart.
  template <Index C> INLINE void moved(Index t, V estimate, const V *before, V *out) const {
    const T *const row = lower + t * steps;

    // Add up the older errors in four sums for each set.
    V sum[4 * C];
    unrolled<4 * C>([&](auto n) ALWAYS_INLINE { sum[n] = V{}; });
    Index u = 0;
#pragma GCC unroll 1
    for (; u + 4 < t; u += 4)
      unrolled<4 * C>([&](auto n)
                          ALWAYS_INLINE { sum[n] += row[u + n / C] * before[n % C * steps + u + n / C]; });
    unrolled<C>([&](auto c) ALWAYS_INLINE {
      out[c] = (sum[c] + sum[C + c]) + (sum[2 * C + c] + sum[3 * C + c]) + estimate;
    });

    // The newest come last, since they are the ones that are waited for.
#pragma GCC unroll 1
    for (; u < t; u++) unrolled<C>([&](auto c) ALWAYS_INLINE { out[c] += row[u] * before[c * steps + u]; });
  }

  // Writes the MMSE-SIC decisions of up to W vectors, one in each lane, to `count` vectors at `out`.
  // decide(t, estimate) returns the level of step t.
  template <class Decide>
  INLINE void cancel(const Received<T> *received, Index count, V *out, Decide decide) {
    for (Index t = 0; t < steps; t++)
      for (Index lane = 0; lane < count; lane++) errors[t][lane] = entries<T>(received[lane].mean)[order[t]];
    for (Index t = 0; t < steps; t++) {
      V centre;
      moved<1>(t, errors[t], errors, &centre);
      centre = centre == centre ? centre : V{};  // with no noise, a singular G can make it overflow
      const V level = decide(t, centre);
      errors[t] = level - centre;
      for (Index lane = 0; lane < count; lane++) entries<T>(out + lane * regs)[order[t]] = level[lane];
    }
  }

 private:
  // Each step decides the entry with the least error variance, given those before it.
  template <Index USERS> void factorise() {
    const Index count = USERS ? registers<T>(USERS) : regs;
    const T *const loads = entries<T>(linear.loading);
    const T *const diagonal = entries<T>(system.diagonal);

    // Start from the LMMSE variances. Real parts win their ties, and dead entries are never chosen.
    const V numbers = lane_numbers<T>();
    const V bias = T(1.001) + (exchanged<1>(numbers) - numbers) * T(-0.001);
    for (Index i = 0; i < system.end; i++) entries<T>(left)[i] = linear.variance_at(i);
    for (Index r = 0; r < count; r++) {
      left[r] = system.live[r] > 0 ? left[r] : splat(Real<T>::huge);
      key[r] = left[r] * bias;
    }

    for (Index t = 0; t < steps; t++) {
      // If the keys are NaN, any entry may come out. It must still be one that has a level.
      const Index i = at_most(index_of_least<T>(key, count), system.end - 1) & -system.hop;
      const T reciprocal = at_most(1 / at_least(entries<T>(left)[i], Real<T>::tiny), diagonal[i] + loads[i]);
      order[t] = i;
      weight[t] = reciprocal;
      variances[t] = 1 / reciprocal;
      in_blocks(count,
                [&](auto size, Index r) ALWAYS_INLINE { eliminate<size>(t, i, r, count, reciprocal, bias); });
    }

    for (Index t = 0; t < steps; t++) {
      const T gain = system.grid.gain_at(order[t]);
      const T uniform = system.job.prior ? system.noise * system.job.axes * gain * gain : loads[order[t]];
      unbias[t] = 1 / at_least(1 - at_most(loads[order[t]], uniform) * variances[t], Real<T>::eps);
    }
  }

  // Finds C registers of column i of the covariance, given the steps before t, and takes it out of `left`.
  template <Index C> INLINE void eliminate(Index t, Index i, Index first, Index count, T reciprocal, V bias) {
    V sum[C];
    V odd[C] = {};
    for (Index c = 0; c < C; c++) sum[c] = linear.column(i, first + c);

    // Take off the earlier steps, in two sums that do not wait for each other.
    const T *earlier = entries<T>(gains);
    T *const row = lower + t * steps;
    const auto take_off = [&](V *from, Index u) ALWAYS_INLINE {
      const V gain = splat(earlier[i]);
      const V share = gain * variances[u];
      row[u] = gain[0];
      for (Index c = 0; c < C; c++) from[c] -= share * reinterpret_cast<const V *>(earlier)[first + c];
      earlier += count * W;
    };
#pragma GCC unroll 1
    for (Index u = 0; u + 1 < t; u += 2) {
      take_off(sum, u);
      take_off(odd, u + 1);
    }
    if (t & 1) take_off(sum, t - 1);

    for (Index c = 0; c < C; c++) {
      const Index r = first + c;
      const V entry = sum[c] + odd[c];
      const auto own = lane_numbers<T>() == T(i - r * W);
      const auto undecided = (left[r] < Real<T>::huge) & ~own;
      const V gain = undecided ? entry * reciprocal : V{};
      const V rest = undecided ? left[r] - gain * entry : splat(Real<T>::huge);
      gains[t * count + r] = own ? splat(T(1)) : gain;
      left[r] = rest;
      key[r] = rest * bias;
    }
  }
};

}  // namespace
