// What the kernels that take one vector at a time start from.
#pragma once
#include "llr/stage.h"

namespace {

template <class T> struct Receiver {
  static Index tasks(const Job &job) { return System<T>::tasks(job); }

  const Job &job;
  System<T> system;
  Linear<T> linear;
  LlrStage<T> stage;
  Received<T> received[WIDTH<T>];

  Receiver(const Job &job, Arena &arena, Load loading = {})
      : job(job), system(job, arena), linear(system, arena, loading), stage(linear, arena) {
    for (Received<T> &each : received) each.place(job, arena);
  }

  // For each group of vectors that share an inverse, fills `received` and calls prepare(count). It then
  // calls detect(n) for each of them.
  template <class Prepare, class Detect> INLINE void each_vector(Index task, Prepare prepare, Detect detect) {
    const auto [first, last] = system.vectors_of(task);
    const Index together = job.prior ? 1 : WIDTH<T>;
    for (Index index = first; index < last && !interrupted(job.flags); index += together) {
      const Index count = at_most(last - index, together);
      for (Index n = 0; n < count; n++) {
        system.receive(index + n, received[n]);
        if (!linear.inverse_free || job.llr) linear.estimate(received[n]);
      }
      prepare(count);
      for (Index n = 0; n < count; n++) detect(n);
    }
  }
};

}  // namespace
