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
    in.each_vector(task, [](Index) {}, [&](Index n) { detect(in.received[n]); });
  }

  INLINE void detect(const Received<T> &received) {
    const Linear<T> &linear = in.linear;
    for (Index r = 0; r < in.system.regs; r++)
      x[r] = linear.likelihood_slope(received, r) /
             at_least(linear.precision[r], Real<T>::eps * linear.loading[r]);
    in.system.write(received, x, in.job.x);
    for (Index k = 0; in.job.sinr && k < in.job.users; k++) {
      const bool idle = entries<T>(in.system.diagonal)[2 * k] == 0;
      const T sinr = idle ? 0 : entries<T>(linear.precision)[2 * k] / entries<T>(linear.loading)[2 * k];
      static_cast<T *>(in.job.sinr)[received.index * in.job.users + k] = sinr + 0 * received.energy;
    }
    if (in.job.llr) in.stage.write(received, nullptr, x);
  }
};

}  // namespace
