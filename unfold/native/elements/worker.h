// Takes one register of resource elements after another from a feed, through a detector, and back.
#pragma once
#include "elements/after_lmmse.h"
#include "elements/arrays.h"
#include "elements/layout.h"
#include "elements/search.h"
#include "elements/soft.h"
#include "elements/two_users.h"
#include "runtime/threads.h"

namespace {

template <class T, class Detector, class Feed> struct ElementWorker {
  static Index tasks(const Job &job) { return Feed::tasks(job); }

  ElementProblem<T> problem;
  Detector detector;
  Feed feed;

  ElementWorker(const Job &job, Arena &arena)
      : problem(job, arena), detector(problem, arena), feed(problem, arena) {}

  void run(Index task) {
    feed.load_channels(task);
    if (!detector.prepare(feed)) return;
    for (Index step = 0; step < feed.steps; step++) {
      feed.load_vectors(step);
      detector.detect();
      feed.store(step, detector.sinr);
    }
  }
};

// Runs a job that `has_element_lanes`. A single user meets no interference, so its LMMSE LLRs are exact.
template <class T, class Feed> Index run_elements(const Job &job) {
  if (is_two_user_search(job)) return run_tasks<ElementWorker<T, ElementTwoUsers<T>, Feed>>(job);
  if (job.kernel == LMMSE || (job.users == 1 && !job.x))
    return run_tasks<ElementWorker<T, AfterLmmse<T, ElementLmmse<T>>, Feed>>(job);
  if (job.kernel == SOFT) return run_tasks<ElementWorker<T, AfterLmmse<T, ElementSoft<T>>, Feed>>(job);
  return run_tasks<ElementWorker<T, AfterLmmse<T, ElementSearch<T>>, Feed>>(job);
}

}  // namespace
