// The linear MMSE estimate and what it says of each entry, as in system/linear.py.
// Entry i has the log-likelihood (slope s - precision s^2 / 2) / noise, apart from its prior.
#pragma once
#include "system/prior.h"

namespace {

// Without a prior, the diagonal loading is `share` noise variances, and at least `least`.
struct Load {
  double share = 1;
  double least = 0;
};

template <class T> struct Linear {
  using V = Lanes<T>;
  static constexpr Index STEPS = 6;  // of conjugate gradients, where no inverse is allowed

  System<T> &system;
  const Load rule;
  const bool inverse_free;
  Prior<T> prior;
  T *inverse;                             // of G + diag(loading)
  V *loading, *natural_mean, *precision;  // `natural_mean` is the loading times the prior mean
  V *scratch;                             // three vectors
  T mean_pivot = 1;                       // the geometric mean, if the LLR stage needs it
  Index channel = -1;
  Index version = 0;  // changes whenever the inverse does
  const ChannelCache cache;

  Linear(System<T> &system, Arena &arena, Load rule = {})
      : system(system),
        rule(rule),
        inverse_free(is_inverse_free(system.job)),
        prior(system, arena),
        inverse(system.matrix(arena)),
        loading(system.vector(arena)),
        natural_mean(system.vector(arena)),
        precision(system.vector(arena)),
        scratch(system.vector(arena, 3)),
        cache(*this, system.job, arena) {}

  template <class Visit> void each_kept(Visit visit) {
    visit(inverse, system.job.users * system.stride);
    visit(precision, system.regs);
    visit(&mean_pivot, 1);
  }

  // Writes the vector's `mean`. With a prior, each vector needs an inverse of its own.
  void estimate(Received<T> &received) {
    if (system.job.prior || channel != system.adopted) prepare(received.index);
    for (Index r = 0; r < system.regs; r++) scratch[r] = received.b[r] + natural_mean[r];
    if (inverse_free) conjugate_gradients(received.mean);
    else system.times(inverse, scratch, received.mean);
  }

  // The two that a Factor reads. The column of an imaginary entry is the real one's, times the imaginary
  // unit.
  T variance_at(Index i) const { return system.on_diagonal(inverse, i); }
  INLINE V column(Index i, Index r) const {
    const V of_real = reinterpret_cast<const V *>(inverse + i / 2 * system.stride)[r];
    return splat(T(i & 1)) > 0 ? times_i(of_real) : of_real;
  }

  INLINE V likelihood_slope(const Received<T> &received, Index r) const {
    return received.mean[r] * (precision[r] + loading[r]) - natural_mean[r];
  }

  // Returns the metric of s: its distance from the estimate, in noise variances, given q = Gs - b.
  INLINE T metric(const Received<T> &received, const V *s, const V *q) const {
    V sum = {};
    for (Index r = 0; r < system.regs; r++)
      sum += (s[r] - received.mean[r]) * (q[r] + loading[r] * s[r] - natural_mean[r]);
    return sum_of(sum)[0] / (2 * system.noise);
  }

 private:
  void prepare(Index index) {
    const Job &job = system.job;
    channel = system.adopted;
    version++;

    // Stand in for the levels by a Gaussian.
    if (job.prior) prior.load(index, job.prior);
    for (Index r = 0; r < system.regs; r++) {
      const V plain = at_least(T(rule.share) * system.uniform_loading(r), splat(T(rule.least)));
      const V wanted = job.prior ? system.noise / prior.variance[r] : plain;
      loading[r] = at_least(wanted, splat(system.least_loading()));
      natural_mean[r] = loading[r] * prior.mean[r];
    }
    cache.once(*this, channel, !job.prior, [&] { solve(); });
  }

  // Finds each entry's precision. The pivots, or an estimate of them, go to `scratch`.
  void solve() {
    const Job &job = system.job;
    if (inverse_free) {
      approximate_precision();
      for (Index r = 0; r < system.regs; r++) scratch[r] = precision[r] + loading[r];
    } else {
      system.loaded_inverse(loading, 0, inverse, scratch);
      for (Index i = 0; i < system.end; i++)
        entries<T>(precision)[i] =
            at_least(1 / system.on_diagonal(inverse, i) - entries<T>(loading)[i], T(0));
    }
    if (job.llr && job.network) mean_pivot = geometric_mean(scratch);
  }

  // Of the users' real entries.
  T geometric_mean(const V *x) const {
    const V numbers = lane_numbers<T>();
    V sum = {};
    for (Index r = 0; r < system.regs; r++) {
      const V counted = numbers < exchanged<1>(numbers) ? system.live[r] : V{};
      sum += logarithm(counted > 0 ? at_least(magnitude(x[r]), splat(Real<T>::tiny)) : splat(T(1)));
    }
    return exponential(sum_of(sum) / T(system.job.users))[0];
  }

  // G_ii / (1 + what the other users leak into it), which is exact to first order.
  void approximate_precision() {
    for (Index k = 0; k < system.job.users; k++) {
      const V *column = reinterpret_cast<const V *>(system.channel.gram + k * system.stride);
      V sum = {};
      for (Index r = 0; r < system.regs; r++)
        sum += column[r] * column[r] / (system.diagonal[r] + loading[r]);
      const T own = entries<T>(system.diagonal)[2 * k];
      const T leak = at_least(sum_of(sum)[0] - own * own / (own + entries<T>(loading)[2 * k]), T(0));
      const T value = own * own / (own + leak + Real<T>::tiny);
      entries<T>(precision)[2 * k] = value;
      entries<T>(precision)[2 * k + 1] = value;
    }
  }

  // Solves (G + diag(loading)) x = scratch roughly, with the diagonal as the preconditioner.
  void conjugate_gradients(V *x) {
    const Index regs = system.regs;
    V *const rest = scratch;
    V *const p = scratch + regs;
    V *const ap = scratch + 2 * regs;
    const T tiny = Real<T>::eps * Real<T>::eps;
    T before = 1;
    memset(x, 0, regs * sizeof(V));
    memset(p, 0, regs * sizeof(V));
    for (Index step = 0; step < STEPS; step++) {
      // Choose the direction.
      for (Index r = 0; r < regs; r++) ap[r] = rest[r] / (system.diagonal[r] + loading[r]);
      const T now = system.dot(rest, ap);
      for (Index r = 0; r < regs; r++) p[r] = ap[r] + now / (before + tiny) * p[r];
      before = now;

      // Go to the least cost along it.
      system.times(system.channel.gram, p, ap);
      for (Index r = 0; r < regs; r++) ap[r] += loading[r] * p[r];
      const T length = now / (system.dot(p, ap) + tiny);
      for (Index r = 0; r < regs; r++) {
        x[r] += length * p[r];
        rest[r] -= length * ap[r];
      }
    }
  }
};

}  // namespace
