// What the threads of one call share: whether to give up, and which channels need a second pass.
#pragma once
#include <pthread.h>
#include <stdint.h>
#include <time.h>

constexpr int64_t WATCHED = 4096;

struct Watch {
  // Called now and then, in the thread that made the call. It returns whether to give up.
  bool (*poll)(Watch *watch);
  pthread_t caller;
  double next_poll;
  bool given_up;
  bool idle;  // a channel has a column of zeros

  // Channel n needs double precision only if bit n is set, modulo WATCHED.
  uint64_t strained[WATCHED / 64];
};

namespace {

inline bool is_caller(const Watch *watch) { return pthread_equal(pthread_self(), watch->caller); }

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
inline bool interrupted(Watch *watch) {
  if (!watch->poll) return false;
  if (is_caller(watch) && !watch->given_up && rough_seconds() > watch->next_poll) {
    __atomic_store_n(&watch->given_up, watch->poll(watch), __ATOMIC_RELAXED);
    watch->next_poll = rough_seconds() + 0.05;
  }
  return __atomic_load_n(&watch->given_up, __ATOMIC_RELAXED);
}

inline void mark_idle(Watch *watch) { __atomic_store_n(&watch->idle, true, __ATOMIC_RELAXED); }
inline bool any_idle(const Watch *watch) { return __atomic_load_n(&watch->idle, __ATOMIC_RELAXED); }

inline void mark_strained(Watch *watch, int64_t channel) {
  __atomic_fetch_or(watch->strained + channel % WATCHED / 64, uint64_t(1) << channel % 64, __ATOMIC_RELAXED);
}

inline bool may_be_strained(const Watch *watch, int64_t channel) {
  return __atomic_load_n(watch->strained + channel % WATCHED / 64, __ATOMIC_RELAXED) >> channel % 64 & 1;
}

inline bool any_strained(const Watch *watch) {
  uint64_t any = 0;
  for (uint64_t word : watch->strained) any |= word;
  return any;
}

}  // namespace
