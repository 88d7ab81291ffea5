// Does some channels again, one at a time: in double precision if float32 cannot serve them, or without their
// idle users, whose columns are zero.
#pragma once
#include "system/channel.h"

namespace {

// Lists the users whose column of the channel is not zero, if there is a list, and returns how many.
template <class T> Index active_users(const Job &job, Index channel, int32_t *users = nullptr) {
  const Index row = 2 * job.users;
  const T *const h = static_cast<const T *>(job.h) + channel * job.antennas * row;
  Index count = 0;
  for (Index k = 0; k < job.users; k++) {
    Index n = 0;
    while (n < job.antennas && h[n * row + 2 * k] == 0 && h[n * row + 2 * k + 1] == 0) n++;
    if (users) users[count] = k;
    count += n < job.antennas;
  }
  return count;
}

// A task is one channel. Its vectors go from the job's type T through buffers of U, up to CHUNK at a time. If
// U is wider, it takes the strained channels, and otherwise those with idle users.
template <class T, class U, Index (*RUN)(const Job &)> struct SecondPass {
  static constexpr Index CHUNK = 64;
  static constexpr bool WIDENS = sizeof(U) > sizeof(T);
  static Index tasks(const Job &job) { return job.channels; }

  const Job &job;
  const Index bits, logits;  // for one user
  Channel<T> channel;
  Job inner;  // for one channel
  U noise_var = 0;
  int32_t *users;  // those of the inner job
  uint8_t *user_bits;
  U *h, *y, *prior, *x, *llr_out, *logits_out, *table, *network;

  SecondPass(const Job &job, Arena &arena)
      : job(job),
        bits(job.axes * __builtin_ctzll(job.levels)),
        logits(job.axes * job.levels),
        channel(job, arena),
        inner(job),
        users(arena.reserve<int32_t>(job.users)),
        user_bits(arena.reserve<uint8_t>(job.users)),
        h(arena.reserve<U>(2 * job.antennas * job.users)),
        y(arena.reserve<U>(CHUNK * 2 * job.antennas)),
        prior(arena.reserve<U>(CHUNK * job.users * bits)),
        x(arena.reserve<U>(CHUNK * 2 * job.users)),
        llr_out(arena.reserve<U>(CHUNK * job.users * bits)),
        logits_out(arena.reserve<U>(job.logits ? CHUNK * job.users * logits : 0)),
        table(arena.reserve<U>(job.table_size)),
        network(arena.reserve<U>(job.network_size)) {
    // Given no room to work in, the kernel says how much it needs.
    inner.is_double = sizeof(U) == sizeof(double);
    inner.h = nullptr;
    inner.channels = 1;
    inner.vectors = 1;
    inner.threads = 1;
    inner.records = nullptr;
    inner.record_bytes = nullptr;
    inner.workspace = this;
    inner.workspace_bytes = 0;
    inner.workspace_bytes = RUN(inner);
    inner.workspace = arena.reserve<char>(inner.workspace_bytes);
    if (!inner.workspace) return;

    // Point the inner job at the buffers.
    inner.noise_var = &noise_var;
    inner.table = copied(job.table, 0, job.table_size, table);
    inner.network = copied(job.network, 0, job.network_size, network);
    inner.user_bits = job.user_bits ? user_bits : nullptr;
    inner.x = job.x ? x : nullptr;
    inner.llr = job.llr ? llr_out : nullptr;
    inner.logits = job.logits ? logits_out : nullptr;
  }

  void run(Index which) {
    if (!choose_users(which)) return;
    for (Index k = 0; job.user_bits && k < inner.users; k++) user_bits[k] = job.user_bits[users[k]];
    inner.h = gathered(job.h, which * job.antennas, job.antennas, 2, h);
    copied(job.noise_var, which, 1, &noise_var);

    for (Index done = 0; done < job.vectors; done += CHUNK) {
      const Index first = which * job.vectors + done;
      inner.vectors = at_most(job.vectors - done, CHUNK);
      inner.y = copied(job.y, first * 2 * job.antennas, inner.vectors * 2 * job.antennas, y);
      inner.prior = gathered(job.prior, first, inner.vectors, bits, prior);
      inner.counts = job.counts ? job.counts + 2 * first : nullptr;
      RUN(inner);
      scatter(x, job.x, first, 2);
      scatter(llr_out, job.llr, first, bits);
      scatter(logits_out, job.logits, first, logits);
    }
  }

 private:
  // Returns whether this pass is for the channel.
  bool choose_users(Index which) {
    if (!WIDENS) {
      inner.users = active_users<T>(job, which, users);
      return inner.users && inner.users < job.users;
    }
    if (!may_be_strained(job.watch, which)) return false;
    for (Index k = 0; k < job.users; k++) users[k] = k;
    channel.load(which);
    return channel.strained;
  }

  // Copies `count` numbers from `first` on, and returns the copy; or nothing, if there is no such array.
  static U *copied(const void *from, Index first, Index count, U *to) {
    for (Index i = 0; from && i < count; i++) to[i] = static_cast<const T *>(from)[first + i];
    return from ? to : nullptr;
  }

  // The same for the inner job's users, of rows that have `each` numbers for a user.
  U *gathered(const void *from, Index first, Index rows, Index each, U *to) const {
    for (Index row = 0; from && row < rows; row++)
      for (Index k = 0; k < inner.users; k++)
        copied(from, ((first + row) * job.users + users[k]) * each, each, to + (row * inner.users + k) * each);
    return from ? to : nullptr;
  }

  // Writes the results back. An idle user gets zeros, or NaN in a vector whose results are NaN.
  void scatter(const U *from, void *array, Index first, Index each) const {
    for (Index row = 0; array && row < inner.vectors; row++) {
      const U *const results = from + row * inner.users * each;
      T *const out = static_cast<T *>(array) + (first + row) * job.users * each;
      for (Index i = 0; i < job.users * each; i++) out[i] = results[0] - results[0];
      for (Index k = 0; k < inner.users; k++)
        for (Index i = 0; i < each; i++) out[users[k] * each + i] = results[k * each + i];
    }
  }
};

}  // namespace
