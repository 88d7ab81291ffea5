// baselines/kbest.py: K-best with the look-ahead of LMMSE.
#pragma once
#include "kernels/receiver.h"
#include "llr/candidates.h"
#include "llr/list_readout.h"

namespace {

template <class T> struct KBest {
  static Index tasks(const Job &job) { return Receiver<T>::tasks(job); }

  Receiver<T> in;
  Factor<T> factor;
  Tree<T> tree;
  ListReadout<T> readout;
  Candidates<T> candidates;

  KBest(const Job &job, Arena &arena)
      : in(job, arena),
        factor(in.linear, arena),
        tree(in.system, job.settings.tree.paths, arena),
        readout(in.linear, in.linear.prior, job.prior, tree, last_readout<T>(job), arena),
        candidates(in.linear, arena) {}

  void run(Index task) {
    const auto prepare = [&](Index) {
      factor.update();
      tree.follow(factor, in.job.prior ? in.linear.prior.logits : nullptr);
    };
    in.each_vector(task, prepare, [&](Index n) { detect(in.received[n]); });
  }

  void detect(const Received<T> &received) {
    const Job &job = in.job;
    if (interrupted(job.flags)) return;
    tree.search(received.mean);
    in.system.write(received, tree.paths, job.x);

    // The length of the network tells which readout it is for.
    if (job.llr && job.network_size == LIST_WEIGHTS) {
      const Likelihood<T> lmmse = readout.lmmse(received);
      readout.write(received, {lmmse, lmmse, lmmse});
    } else if (in.stage.wanted()) {
      candidates.clear();
      for (Index p = 0; p < tree.count; p++) candidates.add(received, tree.paths + p * in.system.regs);
      in.stage.write(received, candidates.logits(), tree.paths);
    }
  }
};

}  // namespace
