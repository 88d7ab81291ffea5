// Keeps what was prepared for a channel in the job's records, so that a later call need not do it again.
#pragma once
#include "runtime/memory.h"

namespace {

// One owner's part of each record: a stamp, and then its arrays. The owner has each_kept(visit), which calls
// visit(array, count) for all of them, and it declares its cache after them.
class ChannelCache {
  const Job &job;
  const Index offset;

 public:
  template <class Owner>
  ChannelCache(Owner &owner, const Job &job, Arena &arena) : job(job), offset(arena.recorded) {
    arena.recorded += sizeof job.stamp;
    owner.each_kept([&](auto *array, Index count) { arena.recorded += count * sizeof *array; });
  }

  // Fills the owner's arrays from the channel's record if that has them, and otherwise by `work`.
  template <class Owner, class Work>
  INLINE void once(Owner &owner, Index channel, bool applies, Work work) const {
    char *const part = applies && job.records
                           ? static_cast<char *>(job.records) + channel * job.record_pitch + offset
                           : nullptr;
    const bool known = part && !memcmp(part, &job.stamp, sizeof job.stamp);
    if (!known) work();
    if (part) copy(owner, part, known);
  }

 private:
  template <class Owner> NOT_INLINE void copy(Owner &owner, char *part, bool known) const {
    memcpy(part, &job.stamp, sizeof job.stamp);
    part += sizeof job.stamp;
    owner.each_kept([&](auto *array, Index count) {
      const Index bytes = count * sizeof *array;
      if (known) memcpy(array, part, bytes);
      else memcpy(part, array, bytes);
      part += bytes;
    });
  }
};

}  // namespace
