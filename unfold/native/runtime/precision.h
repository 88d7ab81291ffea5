// Does again in double precision the channels that float32 cannot serve.
#pragma once
#include "system/channel.h"

namespace {

// A task is one channel. Its vectors go through buffers of doubles, up to CHUNK at a time.
template <int64_t (*ENTRY_POINT)(const Job *)> struct Promotion {
  static constexpr Index CHUNK = 64;
  static Index tasks(const Job &job) { return job.channels; }

  const Job &job;
  const Index llrs, logits;  // for one vector
  Channel<float> channel;
  Job wide;  // for one channel
  double noise_var = 0;
  double *h, *y, *prior, *x, *llr_out, *logits_out, *table, *network;

  Promotion(const Job &job, Arena &arena)
      : job(job),
        llrs(job.users * job.axes * __builtin_ctzll(job.levels)),
        logits(job.users * job.axes * job.levels),
        channel(job, arena),
        wide(job),
        h(arena.reserve<double>(2 * job.antennas * job.users)),
        y(arena.reserve<double>(CHUNK * 2 * job.antennas)),
        prior(arena.reserve<double>(CHUNK * llrs)),
        x(arena.reserve<double>(CHUNK * 2 * job.users)),
        llr_out(arena.reserve<double>(CHUNK * llrs)),
        logits_out(arena.reserve<double>(job.logits ? CHUNK * logits : 0)),
        table(arena.reserve<double>(job.table_size)),
        network(arena.reserve<double>(job.network_size)) {
    // Given no room to work in, the kernel says how much it needs.
    wide.is_double = true;
    wide.channels = 1;
    wide.vectors = 1;
    wide.threads = 1;
    wide.records = nullptr;
    wide.record_bytes = nullptr;
    wide.workspace = this;
    wide.workspace_bytes = 0;
    wide.workspace_bytes = ENTRY_POINT(&wide);
    wide.workspace = arena.reserve<char>(wide.workspace_bytes);
    if (!wide.workspace) return;

    wide.noise_var = &noise_var;
    wide.table = widened(job.table, 0, job.table_size, table);
    wide.network = widened(job.network, 0, job.network_size, network);
    wide.x = job.x ? x : nullptr;
    wide.llr = job.llr ? llr_out : nullptr;
    wide.logits = job.logits ? logits_out : nullptr;
  }

  void run(Index which) {
    if (!may_be_strained(job.watch, which)) return;
    channel.load(which);
    if (!channel.strained) return;
    const Index entries = 2 * job.antennas * job.users;
    wide.h = widened(job.h, which * entries, entries, h);
    widened(job.noise_var, which, 1, &noise_var);

    for (Index done = 0; done < job.vectors; done += CHUNK) {
      const Index first = which * job.vectors + done;
      const Index count = at_most(job.vectors - done, CHUNK);
      wide.vectors = count;
      wide.y = widened(job.y, first * 2 * job.antennas, count * 2 * job.antennas, y);
      wide.prior = widened(job.prior, first * llrs, count * llrs, prior);
      wide.counts = job.counts ? job.counts + 2 * first : nullptr;
      ENTRY_POINT(&wide);
      narrow(x, job.x, first * 2 * job.users, count * 2 * job.users);
      narrow(llr_out, job.llr, first * llrs, count * llrs);
      narrow(logits_out, job.logits, first * logits, count * logits);
    }
  }

 private:
  // Copies `count` floats from `first` on, and returns the copy; or nothing, if there is no such array.
  static double *widened(const void *floats, Index first, Index count, double *to) {
    for (Index i = 0; floats && i < count; i++) to[i] = static_cast<const float *>(floats)[first + i];
    return floats ? to : nullptr;
  }

  static void narrow(const double *from, void *floats, Index first, Index count) {
    for (Index i = 0; floats && i < count; i++) static_cast<float *>(floats)[first + i] = float(from[i]);
  }
};

}  // namespace
