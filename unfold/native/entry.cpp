// The entry point. setup.py and the Makefile compile this file once for each instruction set, with
// another ENTRY, and link the results into one library.
#include "elements/worker.h"
#include "kernels/apsm/backward.h"
#include "kernels/apsm/detector.h"
#include "kernels/apsm/soft/detector.h"
#include "kernels/baselines/ep.h"
#include "kernels/baselines/kbest.h"
#include "kernels/baselines/lmmse.h"
#include "kernels/baselines/ml.h"
#include "kernels/baselines/sic.h"
#include "kernels/guided/detector.h"
#include "kernels/search/walk.h"
#include "runtime/second_pass.h"
#include "runtime/threads.h"
#ifdef FOR_RECEIVERS
#include "slot/lanes.h"
#endif

extern "C" int64_t ENTRY(const Job *job);
extern "C" int64_t unfold_avx2(const Job *job);

namespace {

template <class T> Index run(const Job &job) {
  if (has_element_lanes(job)) return run_elements<T, ArrayFeed<T>>(job);
  switch (job.kernel) {
    case SEARCH: return run_tasks<Search<T>>(job);
    case STOP: return run_tasks<InverseFreeSearch<T>>(job);
    case SOFT:
    case SOFT_INVERSE_FREE: return run_tasks<SoftApsm<T>>(job);
    case LMMSE:
    case ZF: return run_tasks<Lmmse<T>>(job);
    case SIC: return run_tasks<Sic<T>>(job);
    case KBEST: return run_tasks<KBest<T>>(job);
    case GUIDED: return run_tasks<Guided<T>>(job);
    case EP: return run_tasks<Ep<T>>(job);
#ifdef FOR_RECEIVERS  // the C library neither trains nor searches without a bound
    default: return run_tasks<Apsm<T>>(job);
#else
    case SPHERE: return run_tasks<Sphere<double>>(job);  // its jobs are always in double precision
    default: return job.settings.apsm.x_grad ? backward<T>(job) : run_tasks<Apsm<T>>(job);
#endif
  }
}

// Training, and a trace of the layers, get no second pass.
bool is_single_pass(const Job &job) {
  return job.trace || (job.kernel == APSM && (job.settings.apsm.x_grad || job.settings.apsm.members > 1));
}

Index run_in_double(const Job &job) { return ENTRY(&job); }

// Runs a job in float32, and then its ill-conditioned channels in double precision.
Index run_carefully(const Job &job) {
  using Promotion = SecondPass<float, double, run_in_double>;
  const Index missing = run<float>(job);
  if (missing) return at_least(missing, Pool<Promotion>::bytes_for(job, 1));
  return is_single_pass(job) || !any_ill_conditioned(job.flags) ? 0 : run_tasks<Promotion>(job);
}

// Runs a job, and then the channels with idle users without them. They make no difference to LMMSE.
template <class T, Index (*RUN)(const Job &)> Index run_active_users(const Job &job) {
  using Compaction = SecondPass<T, T, RUN>;
  if (is_single_pass(job) || job.logits || job.kernel == LMMSE) return RUN(job);

  // If every channel has idle users, the first pass would be in vain.
  bool all = job.h;
  for (Index channel = 0; all && channel < job.channels; channel++) {
    const Index active = active_users<T>(job, channel);
    all = active && active < job.users;
  }
  const Index missing = all ? 0 : RUN(job);
  if (missing) return at_least(missing, Pool<Compaction>::bytes_for(job, 1));
  return all || any_idle(job.flags) ? run_tasks<Compaction>(job) : 0;
}

// Tells whether a job would leave half of each 64-byte register empty. Some processors then take longer
// than with AVX2. Doubles are rare, and leaving them to AVX2 shortens the build.
[[maybe_unused]] bool suits_avx2(const Job &job) {
  const bool fills_lanes = job.kernel == APSM || job.kernel == EP || has_element_lanes(job);
  return job.is_double || (!fills_lanes && job.users <= 4);
}

Index run_job(const Job &job) {
#ifdef FOR_RECEIVERS
  if (job.call) return run_elements<float, SlotFeed>(job);
#endif
#ifdef __AVX512F__
  return suits_avx2(job) ? unfold_avx2(&job) : run_active_users<float, run_carefully>(job);
#else
  if (job.is_double) return run_active_users<double, run<double>>(job);
  return run_active_users<float, run_carefully>(job);
#endif
}

}  // namespace

// Returns zero, or the bytes of memory that it needed and could not have.
extern "C" int64_t ENTRY(const Job *given) {
  CallFlags own_flags = {};
  Job job = *given;
  if (!job.flags) job.flags = &own_flags;
  const Index missing = run_job(job);
  return missing ? missing : __atomic_load_n(&job.flags->missing, __ATOMIC_RELAXED);
}

#ifdef WITH_DETECTION
// How many of the instruction sets (baseline, AVX2, AVX-512) this processor runs.
extern "C" int unfold_instruction_sets() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 3 : 2;
#else
  return 1;
#endif
}
#endif
