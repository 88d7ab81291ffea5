// Shares a kernel's tasks among threads. The tasks and the order of every sum are fixed, so results do not
// depend on the number of threads.
#pragma once
#ifdef _OPENMP
#include <omp.h>
#endif

#include "runtime/memory.h"
#include "runtime/call_flags.h"

namespace {

inline Index thread_number() {
#ifdef _OPENMP
  return omp_get_thread_num();
#else
  return 0;
#endif
}

// Only the calling thread can see a signal, so it keeps looking while the others finish.
inline void wait_for_others(CallFlags *flags, const int *busy) {
  if (!flags->poll || !is_caller(flags)) return;
  const double start = rough_seconds();
  const timespec nap = {0, 200000};
  while (__atomic_load_n(busy, __ATOMIC_RELAXED) && !interrupted(flags))
    if (rough_seconds() > start + 0.01) nanosleep(&nap, nullptr);
}

// A Worker has a static tasks(job), a constructor of (job, arena), and run(task). Returns zero, or the
// bytes that were missing.
template <class Worker> Index run_tasks(const Job &job) {
  const Index tasks = Worker::tasks(job);
  const int threads = clip(tasks, Index(1), job.threads);
  const Pool<Worker> workers(job, threads);
  if (!workers) return workers.bytes;
  int busy = 0;
#pragma omp parallel num_threads(threads)
  {
    __atomic_fetch_add(&busy, 1, __ATOMIC_RELAXED);
    Worker &worker = workers.create(job, thread_number());
    // Short runs of tasks, because a search spends far longer on some channels than on others.
#pragma omp for schedule(dynamic, clip(tasks / (16 * threads), Index(1), Index(16))) nowait
    for (Index task = 0; task < tasks; task++)
      if (!interrupted(job.flags)) worker.run(task);
    __atomic_fetch_sub(&busy, 1, __ATOMIC_RELAXED);
    wait_for_others(job.flags, &busy);
  }
  return 0;
}

}  // namespace
