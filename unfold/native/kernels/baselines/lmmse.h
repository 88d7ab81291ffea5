// baselines/lmmse.py and zf.py: the linear estimate with a gain of one. With a prior it is MMSE-PIC.
#pragma once
#include "kernels/receiver.h"

namespace {

template <class T> struct Lmmse {
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  Receiver<T> in;
  Lanes<T> *x;

  Lmmse(const Job &job, Arena &arena)
      : in(job, arena, {job.kernel == ZF ? 0.0 : 1.0}), x(in.system.vector(arena)) {}

  void run(Index task) {
    in.each_vector(
        task, [](Index) {}, [&](Index n) { detect(in.received[n]); });
  }

  INLINE void detect(const Received<T> &received) {
    const Linear<T> &linear = in.linear;
    for (Index r = 0; r < in.system.regs; r++)
      x[r] = linear.evidence(received, r) / at_least(linear.precision[r], Real<T>::eps * linear.load[r]);
    in.system.write(received, x, in.job.x);
    if (in.job.llr) in.stage.write(received, nullptr, x);
  }
};

}  // namespace
