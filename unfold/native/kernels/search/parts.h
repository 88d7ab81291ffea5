// The parts from which walk.h builds a search, as in detectors/search/detector.py and stop.py.
#pragma once
#include "kernels/search/branches.h"
#include "llr/candidates.h"

namespace {

// Starts. `prepare` writes the first candidates of a group of vectors. For one of them, `restart` offers
// more candidates, and `origin` writes the x from which its layers set out.

template <class T> struct FromZero {
  using V = Lanes<T>;
  const Index regs;
  Index rounds = 0;

  FromZero(const Linear<T> &linear, Arena &) : regs(linear.system.regs) {}
  void prepare(const Received<T> *, Index, V *) {}
  template <Index USERS> void restart(const Received<T> &, Index, bool, Candidates<T> &) {}
  void origin(const Candidates<T> &, V *x) const { memset(x, 0, regs * sizeof(V)); }
  T untried(Index) const { return 0; }
};

template <class T> struct FromSic : Branches<T> {
  using V = Lanes<T>;
  V *s;

  FromSic(const Linear<T> &linear, Arena &arena)
      : Branches<T>(linear, arena), s(linear.system.vector(arena)) {}

  // Examines the best path of a round. The LLRs need all of them.
  template <Index USERS>
  void restart(const Received<T> &received, Index lane, bool first, Candidates<T> &found) {
    if (first) this->begin(lane);
    if (!this->branch(received, lane, s)) return;
    found.template examine<USERS>(received, s, [] {});
    for (Index n = 0; found.listing && n < this->count; n++) {
      this->read(n, s);
      found.add(received, s);
    }
  }

  void origin(const Candidates<T> &found, V *x) const {
    memcpy(x, found.best, this->system.regs * sizeof(V));
  }
};

// Costs. That of the layers is z.(matrix z - 2 b) + energy - rho * unit, and their metric is diag(weight).

template <class T> struct Quadratic {
  const T *matrix;
  const Lanes<T> *b, *weight;
  T energy, unit;
};

// |Hz - y|^2, with the diagonal metric.
template <class T> struct Plain {
  const System<T> &system;
  Lanes<T> *weight;

  Plain(const Linear<T> &linear, Arena &arena) : system(linear.system), weight(system.vector(arena)) {}

  Quadratic<T> cost(const Received<T> &received) {
    for (Index r = 0; r < system.regs; r++) weight[r] = 1 / at_least(system.diagonal[r], splat(Real<T>::eps));
    return {system.channel.gram, received.b, weight, received.energy, 2 * system.noise * system.job.antennas};
  }
};

// The distance from the linear estimate under G'(G' + shift)^-1, whose gradient is M g in one product.
template <class T> struct Whitened {
  const System<T> &system;
  const Linear<T> &linear;
  T *matrix;
  Lanes<T> *b;
  T unit = 0;
  Index version = -1;
  const ChannelCache cache;

  Whitened(const Linear<T> &linear, Arena &arena)
      : system(linear.system),
        linear(linear),
        matrix(system.matrix(arena)),
        b(system.vector(arena)),
        cache(*this, system.job, arena) {}

  template <class Visit> void each_kept(Visit visit) {
    visit(matrix, system.job.users * system.stride);
    visit(&unit, 1);
  }

  Quadratic<T> cost(const Received<T> &received) {
    if (version != linear.version) cache.once(*this, linear.channel, !system.job.prior, [&] { update(); });
    version = linear.version;
    system.times(matrix, received.mean, b);
    return {matrix, b, system.live, system.dot(b, received.mean), unit};
  }

  // The matrix is I - shift M, and the unit is the cost's mean for the vector sent.
  void update() {
    const Job &job = system.job;
    const T shift = T(job.settings.search.load / (job.margin * job.margin)) * 2 * system.noise;
    system.loaded_inverse(linear.loading, shift, matrix);
    unit = 0;
    for (Index j = 0; j < job.users; j++) unit += system.on_diagonal(matrix, 2 * j) * system.noise * job.axes;
    for (Index i = 0; i < job.users * system.stride; i++) matrix[i] *= -shift;
    for (Index j = 0; j < job.users; j++) matrix[j * (system.stride + 2)] += 1;
  }
};

// Stops. `statistic` grows with the chance that a better candidate than the best exists.

// The residual, in standard deviations of that of a vector sent.
struct OnResidual {
  template <class T>
  static T statistic(const Linear<T> &linear, const Received<T> &, const Candidates<T> &found, T) {
    const T mean = linear.system.job.antennas;
    return (found.least / (2 * linear.system.noise) - mean) / sqrt(mean);
  }
};

// The best candidate's metric less that of the best untried node, for each 32 entries.
struct OnMetric {
  template <class T>
  static T statistic(const Linear<T> &linear, const Received<T> &received, const Candidates<T> &found,
                     T untried) {
    const T size = at_least(T(linear.system.dimension) / 32, T(1));
    return (linear.metric(received, found.best, found.best_q) - untried) / size;
  }
};

}  // namespace
