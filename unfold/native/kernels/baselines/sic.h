// baselines/sic.py: sorted MMSE successive interference cancellation.
#pragma once
#include "kernels/receiver.h"
#include "llr/candidates.h"
#include "system/factor.h"

namespace {

template <class T> struct Sic {
  using V = Lanes<T>;
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  Receiver<T> in;
  Factor<T> factor;
  Candidates<T> candidates;
  V *decisions;  // a vector for each of the group

  Sic(const Job &job, Arena &arena)
      : in(job, arena),
        factor(in.linear, arena),
        candidates(in.linear, arena),
        decisions(in.system.vector(arena, WIDTH<T>)) {}

  void run(Index task) {
    in.each_vector(task, [&](Index count) { decide(count); }, [&](Index n) { write(n); });
  }

  void decide(Index count) {
    factor.update();
    factor.cancel(in.received, count, decisions, [&](Index t, V centre) ALWAYS_INLINE {
      return in.system.alphabet_at(factor.order[t]).quickly(centre * factor.unbias[t]);
    });
  }

  void write(Index n) {
    const V *const s = decisions + n * in.system.regs;
    in.system.write(in.received[n], s, in.job.x);
    if (!in.stage.wanted()) return;
    candidates.clear();
    candidates.add(in.received[n], s);
    in.stage.write(in.received[n], candidates.logits(), s);
  }
};

}  // namespace
