// Runs a detector that starts from LMMSE, and finds the channels that it cannot serve in one pass.
#pragma once
#include "elements/linear.h"

namespace {

template <class T, class Detector> struct AfterLmmse {
  using V = Lanes<T>;

  ElementProblem<T> &problem;
  ElementLinear<T> linear;
  Detector detector;
  V *sinr;
  V *stand_ins;  // the power that each idle user is given, or zero
  bool has_stand_ins = false;

  AfterLmmse(ElementProblem<T> &problem, Arena &arena)
      : problem(problem),
        linear(problem, arena),
        detector(problem, linear, arena),
        sinr(arena.take<V>(problem.users)),
        stand_ins(arena.take<V>(problem.users)) {}

  // Does all that the vectors of a channel share, and returns whether the feed wants them detected.
  template <class Feed> INLINE bool prepare(Feed &feed) {
    problem.reduce_channel();
    linear.assume_uniform();
    if (sizeof(T) == 8) raise_noise_if_singular();
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      sinr[k] = problem.diagonal(k) == 0 ? V{} : linear.precision[k] / linear.loading[k];
    });
    if (problem.job.fixed_time) stand_in_for_idle_users();
    else if (!feed.accept(may_be_ill_conditioned(), has_idle_users())) return false;
    detector.prepare();
    return true;
  }

  INLINE void detect() {
    problem.reduce_vector();
    for (Index k = 0; has_stand_ins && k < problem.users; k++) problem.b[k] = problem.b[k] + stand_ins[k];
    detector.detect();
    for (Index i = 0; has_stand_ins && i < problem.users * MOST_AXIS_BITS; i++)
      problem.llr[i] = problem.llr[i] * (stand_ins[i / MOST_AXIS_BITS] > 0 ? V{} : splat(T(1)));
  }

 private:
  // A search would fill its paths with the levels of an idle user, and a fixed time allows no second pass
  // without that user. So it counts as one that meets no interference, and has clearly sent the level 1.
  void stand_in_for_idle_users() {
    const Whole<T> some_idle = has_idle_users();
    has_stand_ins = any_of(some_idle);
    if (!has_stand_ins) return;
    for (Index k = 0; k < problem.users; k++) {
      stand_ins[k] = (some_idle & (problem.diagonal(k) == 0)) ? 64 * problem.nu : V{};
      problem.gram[k * problem.users + k][RE] += stand_ins[k];
    }
    linear.assume_uniform();
  }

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

}  // namespace
