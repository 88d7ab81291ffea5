// The searching APSM detectors: a start, a layer, a search and a stop, as in detectors/apsm/walk.py.
// Each vector runs on its own for as many layers as it needs.
#pragma once
#include "../branches.h"
#include "../candidates.h"
#include "../receiver.h"

namespace {

// Starts. `prepare` writes the first candidates of a group of vectors, `restart` offers more for one
// of them, and `origin` writes the x from which its layers set out.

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

  template <Index USERS>
  void restart(const Received<T> &received, Index lane, bool first, Candidates<T> &found) {
    if (first) this->begin(lane);
    if (!this->branch(received, lane, s)) return;
    found.template examine<USERS>(received, s, [] {});
    for (Index n = 0; found.listing && n < this->count; n++) this->read(n, s), found.add(received, s);
  }
  void origin(const Candidates<T> &found, V *x) const {
    memcpy(x, found.best, this->system.regs * sizeof(V));
  }
};

// The layer's cost is z.(matrix z - 2 b) + energy - rho * unit, and its metric is diag(weight).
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
  T *matrix, unit = 0;
  Lanes<T> *b;
  Index version = -1;
  Whitened(const Linear<T> &linear, Arena &arena)
      : system(linear.system), linear(linear), matrix(system.matrix(arena)), b(system.vector(arena)) {}

  Quadratic<T> cost(const Received<T> &received) {
    if (version != linear.version) {
      const Job &job = system.job;
      const T shift = T(job.load / (job.margin * job.margin)) * 2 * system.noise;
      version = linear.version, unit = 0;
      system.loaded_inverse(linear.load, shift, matrix);
      for (Index j = 0; j < job.users; j++) unit += matrix[j * (system.stride + 2)] * system.noise * job.axes;
      for (Index i = 0; i < job.users * system.stride; i++) matrix[i] *= -shift;
      for (Index j = 0; j < job.users; j++) matrix[j * (system.stride + 2)] += 1;
    }
    system.times(matrix, received.mean, b);
    return {matrix, b, system.live, system.dot(b, received.mean), unit};
  }
};

// Stops. `surprise` grows with the chance that a better candidate than the best exists.

struct OnResidual {  // in standard deviations of a sent vector's residual
  template <class T>
  static T surprise(const Linear<T> &linear, const Received<T> &, const Candidates<T> &found, T) {
    const T mean = linear.system.job.antennas;
    return (found.least / (2 * linear.system.noise) - mean) / sqrt(mean);
  }
};

struct OnExcess {  // as the log of the odds, for each 32 entries
  template <class T>
  static T surprise(const Linear<T> &linear, const Received<T> &received, const Candidates<T> &found,
                    T untried) {
    return (linear.excess(received, found.best, found.best_q) - untried) /
           at_least(T(linear.system.dimension) / 32, T(1));
  }
};

template <class T, class Start, class Cost, class Stop> struct Walk {
  using V = Lanes<T>;
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  const Job &job;
  Receiver<T> in;
  Start start;
  Cost cost;
  Candidates<T> candidates;
  V *starts, *x, *previous, *z, *q, *s, *spare;

  Walk(const Job &job, Arena &arena)
      : job(job),
        in(job, arena),
        start(in.linear, arena),
        cost(in.linear, arena),
        candidates(in.linear, arena),
        starts(in.system.vector(arena, WIDTH<T>)),
        x(in.system.vector(arena)),
        previous(in.system.vector(arena)),
        z(in.system.vector(arena)),
        q(in.system.vector(arena)),
        s(in.system.vector(arena)),
        spare(in.system.vector(arena)) {}

  void run(Index task) {
    in.each_group(task, [&](Index count) {
      start.prepare(in.received, count, starts);
      for (Index n = 0; n < count; n++) {
        const Received<T> &received = in.received[n];
        start.rounds = 0;
        const Index layers = specialised<T>(job.users, [&](auto known) { return walk<known.users>(n); });
        in.system.write(received, candidates.best, job.x);
        for (Index rest = layers; job.trace && rest < job.depth; rest++) record(received, rest);
        if (job.counts)
          job.counts[2 * received.index] = layers, job.counts[2 * received.index + 1] = start.rounds;
        if (!in.soft.wanted()) continue;
        candidates.add(received, candidates.best);
        in.soft.write(received, candidates.logits(), candidates.best);
      }
    });
  }

 private:
  // Returns the number of layers that it ran. USERS is zero unless it is known when compiling.
  template <Index USERS> Index walk(Index lane) {
    const Received<T> &received = in.received[lane];
    const Index regs = USERS ? registers<T>(USERS) : in.system.regs;
    const V *const first = starts + lane * regs;
    for (Index r = 0; r < regs; r++) s[r] = in.system.alphabet.quickly(first[r]) * in.system.live[r];
    candidates.clear();
    candidates.template examine<USERS>(received, s, [] {});
    const auto surprise = [&] {
      return Stop::surprise(in.linear, received, candidates, start.untried(lane));
    };
    if (!job.least_depth && surprise() <= T(job.gate)) return 0;
    Quadratic<T> quadratic = {};
    for (Index n = 0;;) {
      start.template restart<USERS>(received, lane, n == 0, candidates);
      if (job.trace && n) record(received, n - 1);
      T due = patience(surprise());
      if (!(n < due) || (n && interrupted(job.watch))) return n;
      if (n == 0)
        quadratic = cost.cost(received), start.origin(candidates, x), start.origin(candidates, previous);
      const T *c = static_cast<const T *>(job.table);
      perturb<USERS>(quadratic, c), step<USERS>(quadratic, c);
      for (Index ahead = job.layers - 1; ahead >= 0; ahead--) {
        V *const sliced = s;  // the next layer runs beside its examination, which hides the waits of both
        s = spare, spare = sliced, c += COLUMNS;
        if (ahead) perturb<USERS>(quadratic, c);
        const auto rest = [&]() __attribute__((always_inline)) {
          if (ahead) step<USERS>(quadratic, c);
        };
        if (candidates.template examine<USERS>(received, sliced, rest)) due = patience(surprise());
        if (job.trace) record(received, n);
        if (!(++n < due)) return n;
      }
    }
  }

  // The layer n at which surprise <= offset + slope * log(1 + n) first holds. NaN stops at once.
  T patience(T surprise) const {
    if (surprise != surprise) return 0;
    const T power = clip((surprise - T(job.offset)) / T(job.slope), T(-1), T(30));
    return clip((sizeof(T) == 4 ? expf(power) : T(exp(power))) - 1, T(job.least_depth), T(job.depth));
  }

  // The APSM-plus layer of apsm_layer.h, in two halves. The first writes z, and q = matrix z.
  template <Index USERS> INLINE void perturb(const Quadratic<T> &quadratic, const T *c) {
    const Index users = USERS ? USERS : job.users;
    const Alphabet<T> &alphabet = in.system.alphabet;
    const V tau = splat(c[TAU]), beta = splat(c[BETA]), gamma = splat(c[GAMMA]), *const live = in.system.live;
    const V peak = splat(1 / c[TAPER]), steepness = peak * (2 * alphabet.reciprocal);
    for (Index r = 0; r < registers<T>(users); r++) {
      const V u = x[r] + gamma * (x[r] - previous[r]), d = alphabet.quickly(u) * live[r] - u;
      z[r] = u + beta * clip(d, -tau, tau) * clip(peak - magnitude(d) * steepness, V{}, splat(T(1)));
    }
    product(quadratic.matrix, in.system.stride, z, users, q);
  }

  // The second takes the step, and slices the new iterate into s.
  template <Index USERS> INLINE void step(const Quadratic<T> &quadratic, const T *c) {
    const Index regs = USERS ? registers<T>(USERS) : in.system.regs;
    const Alphabet<T> &alphabet = in.system.alphabet;
    V residual = {}, norm = {};
    for (Index r = 0; r < regs; r++) {
      const V slope = q[r] - quadratic.b[r];
      residual += z[r] * (slope - quadratic.b[r]);
      norm += slope * (q[r] = slope * quadratic.weight[r]);
    }
    const T level = at_least(c[RHO] * quadratic.unit, 8 * Real<T>::eps * quadratic.energy);
    const V theta = at_least(sum_of(residual) + (quadratic.energy - level), V{}),
            bound = splat(alphabet.a_max());
    const V stride =
        c[MU] * at_most(theta / (2 * sum_of(norm) + Real<T>::eps * Real<T>::eps), splat(2 * c[CAP]));
    for (Index r = 0; r < regs; r++) {
      previous[r] = x[r];
      s[r] = alphabet.quickly(x[r] = clip(z[r] - stride * q[r], -bound, bound)) * in.system.live[r];
    }
  }

  void record(const Received<T> &received, Index n) const {
    in.system.write(received, candidates.best,
                    static_cast<T *>(job.trace) + n * job.channels * job.vectors * in.system.end);
  }
};

template <class T> using Search = Walk<T, FromSic<T>, Whitened<T>, OnExcess>;
template <class T> using InverseFreeSearch = Walk<T, FromZero<T>, Plain<T>, OnResidual>;

}  // namespace
