// Takes one register of resource elements after another from a feed, through a detector, and back.
#pragma once
#include "elements/arrays.h"
#include "elements/layout.h"
#include "elements/search.h"
#include "elements/soft.h"
#include "runtime/threads.h"
#include "system/channel.h"

namespace {

template <class T, class Detector, class Feed> struct ElementWorker {
  using V = Lanes<T>;
  static Index tasks(const Job &job) { return Feed::tasks(job); }

  ElementProblem<T> problem;
  ElementLinear<T> linear;
  Detector detector;
  Feed feed;
  V *sinr;

  ElementWorker(const Job &job, Arena &arena)
      : problem(job, arena),
        linear(problem, arena),
        detector(problem, linear, arena),
        feed(problem, arena),
        sinr(arena.take<V>(job.users)) {}

  void run(Index task) {
    // Every detector starts from LMMSE.
    feed.load_channels(task);
    problem.reduce_channel();
    linear.assume_uniform();
    if (sizeof(T) == 8) raise_noise_if_singular();
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      sinr[k] = problem.diagonal(k) == 0 ? V{} : linear.precision[k] / linear.loading[k];
    });
    if (!feed.accept(may_be_ill_conditioned(), has_idle_users())) return;

    detector.prepare();
    for (Index step = 0; step < feed.steps; step++) {
      feed.load_vectors(step);
      problem.reduce_vector();
      detector.detect();
      feed.store(step, sinr);
    }
  }

 private:
  // The rule of Channel::is_singular, for each lane.
  void raise_noise_if_singular() {
    V sum = {};
    for (Index k = 0; k < problem.users; k++) sum += problem.diagonal(k) * magnitude(linear.variance(k));
    const V least = T(LEAST_NOISE) / problem.scale;
    const Whole<T> singular = (problem.noise_var < least) & ~(sum * T(LEAST_NOISE) < 1);
    if (!any_of(singular)) return;
    problem.noise_var = singular ? least : problem.noise_var;
    problem.reduce_channel();
    linear.assume_uniform();
  }

  // The rule of system/channel.h, with room for rounding. The second pass decides.
  INLINE Whole<T> may_be_ill_conditioned() const {
    const T least = problem.users / MOST_CONDITION;
    const Whole<T> quiet = problem.noise_var * problem.scale < least * T(1.1);
    if (sizeof(T) == 8 || !any_of(quiet)) return Whole<T>{};
    Whole<T> large = {};
    for (Index k = 0; k < problem.users; k++) {
      const T gain = problem.modulations[k].gain;
      large |= ~(magnitude(linear.variance(k)) * (gain * gain * least) <= T(0.9));
    }
    return quiet & large;
  }

  // Tells where some columns of H are zero, and others are not. That makes no difference to LMMSE.
  INLINE Whole<T> has_idle_users() const {
    Whole<T> some = {};
    Whole<T> all = ~some;
    if (problem.job.kernel == LMMSE) return some;
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      some |= problem.diagonal(k) == 0;
      all &= problem.diagonal(k) == 0;
    });
    return some & ~all;
  }
};

// Runs a job that `has_element_lanes`. A single user meets no interference, so its LMMSE LLRs are exact.
template <class T, class Feed> Index run_elements(const Job &job) {
  if (job.kernel == LMMSE || (job.users == 1 && !job.x))
    return run_tasks<ElementWorker<T, ElementLmmse<T>, Feed>>(job);
  if (job.kernel == SOFT) return run_tasks<ElementWorker<T, ElementSoft<T>, Feed>>(job);
  return run_tasks<ElementWorker<T, ElementSearch<T>, Feed>>(job);
}

}  // namespace
