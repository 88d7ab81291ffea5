// The entry point for Python, through which Ctrl-C ends a long call. It does not link against Python:
// library.py passes the three functions that it needs.
#include "instruction_sets.h"
#include "job.h"
#include "runtime/call_flags.h"

namespace {

struct PythonFlags : CallFlags {
  void *(*let_go)();
  void (*take_back)(void *state);
  int (*check_signals)();
  void *state;
};

// Runs the handlers of pending signals. If one raises, its exception stays set for the caller.
bool handler_raised(CallFlags *flags) {
  PythonFlags &python = *static_cast<PythonFlags *>(flags);
  python.take_back(python.state);
  const bool raised = python.check_signals() != 0;
  python.state = python.let_go();
  return raised;
}

}  // namespace

// Returns how many of the instruction sets this processor runs, whether they were built or not.
extern "C" int unfold_instruction_sets() { return fastest_set() + 1; }

// Is called with the interpreter's lock held, and lets go of it while the kernel runs.
extern "C" int64_t unfold_from_python(int64_t (*entry)(const Job *), void *(*let_go)(),
                                      void (*take_back)(void *), int (*check_signals)(), Job *job) {
  PythonFlags flags = {};
  flags.poll = handler_raised;
  flags.caller = pthread_self();
  flags.next_poll = rough_seconds() + 0.05;
  flags.let_go = let_go;
  flags.take_back = take_back;
  flags.check_signals = check_signals;
  job->flags = &flags;

  flags.state = let_go();
  const int64_t missing = entry(job);
  take_back(flags.state);
  return missing;
}
