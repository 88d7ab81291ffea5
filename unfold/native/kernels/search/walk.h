// The detectors that stop by themselves, as in detectors/search/walk.py. Each vector runs on its own: before
// each cycle of layers its start offers candidates, and each layer's iterate is sliced into one more.
#pragma once
#include <utility>

#include "kernels/apsm/step.h"
#include "kernels/receiver.h"
#include "kernels/search/parts.h"

namespace {

template <class T, class Start, class Cost, class Stop> struct Walk {
  using V = Lanes<T>;
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  const Job &job;
  const SearchSettings &settings;
  Receiver<T> in;
  Start start;
  Cost cost;
  Candidates<T> candidates;
  V *starts;  // the first candidate of each vector in the group
  V *x, *previous, *z, *q;
  V *s, *spare;  // the slice that the next layer writes, and the one that is being examined

  Walk(const Job &job, Arena &arena)
      : job(job),
        settings(job.settings.search),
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
    const auto prepare = [&](Index count) { start.prepare(in.received, count, starts); };
    in.each_vector(task, prepare, [&](Index lane) { detect(lane); });
  }

 private:
  void detect(Index lane) {
    const Received<T> &received = in.received[lane];
    start.rounds = 0;
    const Index layers = specialised<T>(job.users, [&](auto known) { return walk<known>(lane); });
    in.system.write(received, candidates.best, job.x);
    if (job.counts) {
      job.counts[2 * received.index] = layers;
      job.counts[2 * received.index + 1] = start.rounds;
    }
    if (!in.stage.wanted()) return;
    candidates.add(received, candidates.best);
    in.stage.write(received, candidates.logits(), candidates.best);
  }

  // Returns the number of layers that it ran. USERS is zero unless it is known when compiling.
  template <Index USERS> Index walk(Index lane) {
    const Received<T> &received = in.received[lane];
    const Index regs = USERS ? registers<T>(USERS) : in.system.regs;
    const auto statistic = [&] {
      return Stop::statistic(in.linear, received, candidates, start.untried(lane));
    };

    // A first candidate that is good enough ends it.
    for (Index r = 0; r < regs; r++)
      s[r] = in.system.alphabet_of(r).quickly(starts[lane * regs + r]) * in.system.live[r];
    candidates.clear();
    candidates.template examine<USERS>(received, s, [] {});
    if (!settings.least_depth && statistic() <= T(settings.gate)) return 0;

    Quadratic<T> quadratic = {};
    for (Index done = 0;;) {
      // Before each cycle, the start offers more.
      start.template restart<USERS>(received, lane, done == 0, candidates);
      if (job.trace && done) record(received, done - 1);
      T due = last_layer(statistic());
      if (!(done < due) || (done && interrupted(job.flags))) return done;
      if (done == 0) {
        quadratic = cost.cost(received);
        start.origin(candidates, x);
        start.origin(candidates, previous);
      }

      // Each layer runs beside the examination of the one before, which hides the waits of both.
      const T *values = static_cast<const T *>(job.table);
      perturb<USERS>(quadratic, values);
      step<USERS>(quadratic, values);
      for (Index ahead = job.layers - 1; ahead >= 0; ahead--) {
        std::swap(s, spare);
        values += COLUMNS;
        if (ahead) perturb<USERS>(quadratic, values);
        const auto next_step = [&]() ALWAYS_INLINE {
          if (ahead) step<USERS>(quadratic, values);
        };
        if (candidates.template examine<USERS>(received, spare, next_step)) due = last_layer(statistic());
        if (job.trace) record(received, done);
        done++;
        if (!(done < due)) return done;
      }
    }
  }

  // The layer n at which statistic <= offset + slope * log(1 + n) first holds. NaN stops at once.
  T last_layer(T statistic) const {
    if (statistic != statistic) return 0;
    const T power = clip((statistic - T(settings.offset)) / T(settings.slope), T(-1), T(30));
    const T layer = (sizeof(T) == 4 ? expf(power) : T(exp(power))) - 1;
    return clip(layer, T(settings.least_depth), T(settings.depth));
  }

  // The first half of a layer writes z, and q = matrix z.
  template <Index USERS> INLINE void perturb(const Quadratic<T> &quadratic, const T *values) {
    const Index users = USERS ? USERS : job.users;
    const ApsmStep<T> layer(values, in.system.alphabet.half_distance);
    for (Index r = 0; r < registers<T>(users); r++) {
      const V u = layer.pushed(x[r], previous[r]);
      z[r] = layer.perturbed(u, in.system.alphabet_of(r).quickly(u) * in.system.live[r] - u, true);
    }
    product(quadratic.matrix, in.system.stride, z, users, q);
  }

  // The second takes the step, and slices the new iterate into s.
  template <Index USERS> INLINE void step(const Quadratic<T> &quadratic, const T *values) {
    const Index regs = USERS ? registers<T>(USERS) : in.system.regs;
    const ApsmStep<T> layer(values, in.system.alphabet.half_distance);

    // Find the cost, and turn q into the direction.
    V residual = {};
    V norm = {};
    for (Index r = 0; r < regs; r++) {
      const V slope = q[r] - quadratic.b[r];
      q[r] = slope * quadratic.weight[r];
      residual += z[r] * (slope - quadratic.b[r]);
      norm += slope * q[r];
    }

    const V energy = splat(quadratic.energy);
    const V stride =
        layer.mu *
        layer.length(sum_of(residual) + energy, sum_of(norm), splat(quadratic.unit), energy).capped;
    for (Index r = 0; r < regs; r++) {
      const Alphabet<T> alphabet = in.system.alphabet_of(r);
      const V bound = alphabet.outermost();
      const V next = clip(z[r] - stride * q[r], -bound, bound);
      previous[r] = x[r];
      x[r] = next;
      s[r] = alphabet.quickly(next) * in.system.live[r];
    }
  }

  // Writes the best candidate so far to the trace, as that after layer n.
  void record(const Received<T> &received, Index n) const {
    T *const rows = static_cast<T *>(job.trace) + n * job.channels * job.vectors * in.system.end;
    in.system.write(received, candidates.best, rows);
  }
};

template <class T> using Search = Walk<T, FromSic<T>, Whitened<T>, OnMetric>;
template <class T> using InverseFreeSearch = Walk<T, FromZero<T>, Plain<T>, OnResidual>;

}  // namespace
