// The entry point. setup.py and the Makefile compile this file once for each instruction set, with
// another ENTRY, and link the results into one library. With PART, from 0 to 3, an object has only that part
// of the kernels, so that several can be compiled at once.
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

#define JOINED(first, second) first##second
#define PARTS_OF(entry) JOINED(entry, _parts)

// The parts share no code. Those with odd numbers are in double precision, and the first two have an
// element in each lane.
namespace PARTS_OF(ENTRY) {

template <int NUMBER> int64_t run_part(const Job &job);
#ifdef PART
extern template int64_t run_part<0>(const Job &);
extern template int64_t run_part<1>(const Job &);
extern template int64_t run_part<2>(const Job &);
extern template int64_t run_part<3>(const Job &);
#endif

}  // namespace PARTS_OF(ENTRY)

namespace {

// Runs a job that has one vector's entries across the lanes.
template <class T> Index run_vectors(const Job &job) {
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

}  // namespace

namespace PARTS_OF(ENTRY) {

template <int NUMBER> int64_t run_part(const Job &job) {
  using T = std::conditional_t<NUMBER % 2, double, float>;
#ifdef FOR_RECEIVERS
  if constexpr (NUMBER == 0)
    if (job.call) return run_elements<float, SlotFeed>(job);
#endif
  if constexpr (NUMBER < 2) return run_elements<T, ArrayFeed<T>>(job);
  else return run_vectors<T>(job);
}
#ifdef PART
template int64_t run_part<PART>(const Job &);
#endif

}  // namespace PARTS_OF(ENTRY)

#if PART == 0
namespace {

template <class T> Index run(const Job &job) {
  constexpr int ODD = sizeof(T) == 8;
  return has_element_lanes(job) ? PARTS_OF(ENTRY)::run_part<ODD>(job)
                                : PARTS_OF(ENTRY)::run_part<2 + ODD>(job);
}

// A fixed time, training and a trace of the layers allow no second pass, and two users need none.
bool is_single_pass(const Job &job) {
  if (job.fixed_time || job.trace || is_two_user_search(job)) return true;
  return job.kernel == APSM && (job.settings.apsm.x_grad || job.settings.apsm.members > 1);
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
  if (job.call) return run<float>(job);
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
#endif
