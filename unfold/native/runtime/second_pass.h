// Does some channels again: in double precision if float32 cannot serve them, or without their
// idle users, whose columns are zero.
#pragma once
#include "elements/layout.h"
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

// Vectors go from the job's type T through buffers of U, up to CHUNK at a time. If U is wider, it takes the
// ill-conditioned channels, and otherwise those with idle users.
template <class T, class U, Index (*RUN)(const Job &)> struct SecondPass {
  static constexpr Index CHUNK = 64;
  static constexpr bool WIDENS = sizeof(U) > sizeof(T);

  // A task is so many channels. Those with few users go through the kernel together, to fill its lanes.
  static Index task_size(const Job &job) { return job.users <= ELEMENT_USERS && !job.counts ? CHUNK : 1; }
  static Index tasks(const Job &job) { return parts(job.channels, task_size(job)); }

  const Job &job;
  const Index bits, logits;  // for one user
  Channel<T> channel;
  const Index most_channels;
  Job inner;
  Index waiting[CHUNK];  // its channels
  U noise_var[CHUNK];
  int32_t *users;  // its users
  int32_t *found;  // and those of the next channel
  uint8_t *user_bits;
  U *h, *y, *prior, *x, *sinr, *llr_out, *logits_out, *table, *network;

  SecondPass(const Job &job, Arena &arena)
      : job(job),
        bits(job.axes * __builtin_ctzll(job.levels)),
        logits(job.axes * job.levels),
        channel(job, arena),
        most_channels(at_most(task_size(job), Index(16))),
        inner(job),
        users(arena.reserve<int32_t>(job.users)),
        found(arena.reserve<int32_t>(job.users)),
        user_bits(arena.reserve<uint8_t>(job.users)),
        h(arena.reserve<U>(most_channels * 2 * job.antennas * job.users)),
        y(arena.reserve<U>(CHUNK * 2 * job.antennas)),
        prior(arena.reserve<U>(CHUNK * job.users * bits)),
        x(arena.reserve<U>(CHUNK * 2 * job.users)),
        sinr(arena.reserve<U>(CHUNK * job.users)),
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
    Index most = RUN(inner);

    // With fewer users it may have another layout.
    for (Index fewer : LAYOUT_LIMITS) {
      inner.users = fewer;
      if (!WIDENS && fewer < job.users) most = at_least(RUN(inner), most);
    }
    inner.workspace_bytes = most;
    inner.workspace = arena.reserve<char>(inner.workspace_bytes);
    if (!inner.workspace) return;

    // Point the inner job at the buffers.
    inner.channels = 0;
    inner.h = h;
    inner.y = y;
    inner.prior = job.prior ? prior : nullptr;
    inner.noise_var = noise_var;
    inner.table = copied(job.table, 0, job.table_size, table);
    inner.network = copied(job.network, 0, job.network_size, network);
    inner.user_bits = job.user_bits ? user_bits : nullptr;
    inner.x = job.x ? x : nullptr;
    inner.sinr = job.sinr ? sinr : nullptr;
    inner.llr = job.llr ? llr_out : nullptr;
    inner.logits = job.logits ? logits_out : nullptr;
  }

  void run(Index task) {
    const Index end = at_most((task + 1) * task_size(job), job.channels);
    const Index together = clip(CHUNK / at_least(job.vectors, Index(1)), Index(1), most_channels);
    for (Index which = task * task_size(job); which < end; which++) {
      const Index count = find_users(which);
      if (!count) continue;

      // Channels wait for each other while they have the same users.
      if (inner.channels == together || count != inner.users || memcmp(found, users, count * sizeof *users))
        flush();
      memcpy(users, found, count * sizeof *users);
      inner.users = count;
      waiting[inner.channels] = which;
      inner.channels++;
    }
    flush();
  }

 private:
  // Lists the users of a channel, and returns how many; or zero, if this pass is not for it.
  Index find_users(Index which) {
    if (!WIDENS) return active_users<T>(job, which, found) % job.users;
    if (!may_be_ill_conditioned(job.flags, which)) return 0;
    for (Index k = 0; k < job.users; k++) found[k] = k;
    channel.load(which);
    return channel.ill_conditioned ? job.users : 0;
  }

  // Runs the channels that wait.
  void flush() {
    if (!inner.channels) return;
    const Index samples = 2 * job.antennas;
    for (Index k = 0; job.user_bits && k < inner.users; k++) user_bits[k] = job.user_bits[users[k]];
    for (Index n = 0; n < inner.channels; n++) {
      gather(job.h, waiting[n] * job.antennas, job.antennas, 2, h + n * samples * inner.users);
      copied(job.noise_var, waiting[n], 1, noise_var + n);
    }

    for (Index done = 0; done < job.vectors; done += CHUNK) {
      inner.vectors = at_most(job.vectors - done, CHUNK);
      inner.counts = job.counts ? job.counts + 2 * (waiting[0] * job.vectors + done) : nullptr;
      for (Index n = 0; n < inner.channels; n++) {
        const Index first = waiting[n] * job.vectors + done;
        copied(job.y, first * samples, inner.vectors * samples, y + n * inner.vectors * samples);
        gather(job.prior, first, inner.vectors, bits, prior + n * inner.vectors * inner.users * bits);
      }
      mark_missing(job.flags, RUN(inner));
      scatter(x, job.x, done, 2);
      scatter(sinr, job.sinr, done, 1);
      scatter(llr_out, job.llr, done, bits);
      scatter(logits_out, job.logits, done, logits);
    }
    inner.channels = 0;
  }

  // Copies `count` numbers from `first` on, and returns the copy; or nothing, if there is no such array.
  static U *copied(const void *from, Index first, Index count, U *to) {
    for (Index i = 0; from && i < count; i++) to[i] = static_cast<const T *>(from)[first + i];
    return from ? to : nullptr;
  }

  // The same for the inner job's users, of rows that have `each` numbers for a user.
  void gather(const void *from, Index first, Index rows, Index each, U *to) const {
    for (Index row = 0; from && row < rows; row++)
      for (Index k = 0; k < inner.users; k++)
        copied(from, ((first + row) * job.users + users[k]) * each, each,
               to + (row * inner.users + k) * each);
  }

  // Writes the results back. An idle user gets zeros, or NaN in a vector whose results are NaN.
  void scatter(const U *from, void *array, Index done, Index each) const {
    for (Index row = 0; array && row < inner.channels * inner.vectors; row++) {
      const Index vector = waiting[row / inner.vectors] * job.vectors + done + row % inner.vectors;
      const U *const results = from + row * inner.users * each;
      T *const out = static_cast<T *>(array) + vector * job.users * each;
      for (Index i = 0; i < job.users * each; i++) out[i] = results[0] - results[0];
      for (Index k = 0; k < inner.users; k++)
        for (Index i = 0; i < each; i++) out[users[k] * each + i] = results[k * each + i];
    }
  }
};

}  // namespace
