// What the threads of one call share: whether to give up, and which channels need a second pass.
#pragma once
#include <pthread.h>
#include <stdint.h>
#include <time.h>

constexpr int64_t MARKED_CHANNELS = 4096;

struct CallFlags {
  // Called now and then, in the thread that made the call. It returns whether to give up.
  bool (*poll)(CallFlags *flags);
  pthread_t caller;
  double next_poll;
  bool given_up;
  bool idle;        // a channel has a column of zeros
  int64_t missing;  // the bytes that a second pass needed and could not have

  // The first pass sets bit n % MARKED_CHANNELS when channel n may need double precision. Channels can share
  // a bit, so the second pass checks each marked one again. For a slot, n counts registers of subcarriers.
  uint64_t ill_conditioned[MARKED_CHANNELS / 64];
};

namespace {

inline bool is_caller(const CallFlags *flags) { return pthread_equal(pthread_self(), flags->caller); }

inline double rough_seconds() {
  timespec now;
#ifdef CLOCK_MONOTONIC_COARSE
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
#else
  clock_gettime(CLOCK_MONOTONIC, &now);
#endif
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

// Long loops ask this, and leave their outputs unfinished if it holds.
inline bool interrupted(CallFlags *flags) {
  if (!flags->poll) return false;
  if (is_caller(flags) && !flags->given_up && rough_seconds() > flags->next_poll) {
    __atomic_store_n(&flags->given_up, flags->poll(flags), __ATOMIC_RELAXED);
    flags->next_poll = rough_seconds() + 0.05;
  }
  return __atomic_load_n(&flags->given_up, __ATOMIC_RELAXED);
}

inline void mark_idle(CallFlags *flags) { __atomic_store_n(&flags->idle, true, __ATOMIC_RELAXED); }
inline bool any_idle(const CallFlags *flags) { return __atomic_load_n(&flags->idle, __ATOMIC_RELAXED); }

inline void mark_missing(CallFlags *flags, int64_t bytes) {
  if (bytes) __atomic_store_n(&flags->missing, bytes, __ATOMIC_RELAXED);
}

inline void mark_ill_conditioned(CallFlags *flags, int64_t channel) {
  __atomic_fetch_or(flags->ill_conditioned + channel % MARKED_CHANNELS / 64, uint64_t(1) << channel % 64,
                    __ATOMIC_RELAXED);
}

inline bool may_be_ill_conditioned(const CallFlags *flags, int64_t channel) {
  return __atomic_load_n(flags->ill_conditioned + channel % MARKED_CHANNELS / 64, __ATOMIC_RELAXED) >>
             channel % 64 &
         1;
}

inline bool any_ill_conditioned(const CallFlags *flags) {
  uint64_t any = 0;
  for (uint64_t word : flags->ill_conditioned) any |= word;
  return any;
}

}  // namespace
