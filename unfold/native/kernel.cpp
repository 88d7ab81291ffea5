// The entry point: memory and threads. setup.py and the Makefile compile this file once for each
// instruction set, with another ENTRY, and link the results into one library.
// Tiles and the order of every sum are fixed, so results do not depend on the number of threads.
#include <new>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "kernels/apsm.h"
#include "kernels/apsm_backward.h"
#include "kernels/ep.h"
#include "kernels/kbest.h"
#include "kernels/lmmse.h"
#include "kernels/search.h"
#include "kernels/sic.h"
#include "kernels/soft/detector.h"
#include "kernels/sphere.h"

namespace {

Index thread_number() {
#ifdef _OPENMP
  return omp_get_thread_num();
#else
  return 0;
#endif
}

// `count` objects, each followed by its arrays, in one block: the job's workspace, or a new one.
template <class Item> class Pool {
  void *memory = nullptr;
  char *block = nullptr;
  Index zeroed, pitch;

 public:
  Index bytes;

  Pool(const Job &job, Index count) {
    Arena sizer;
    sizer.take<Item>(1);
    Item(job, sizer);
    zeroed = sizer.used, pitch = zeroed + sizer.raw_used, bytes = count * pitch + 64;
    void *start = !job.workspace                 ? memory = malloc(bytes)
                  : bytes <= job.workspace_bytes ? job.workspace
                                                 : nullptr;
    block = reinterpret_cast<char *>(round_up(reinterpret_cast<intptr_t>(start), 64));
  }
  Pool(const Pool &) = delete;
  ~Pool() {
    Arena::release(block, block ? bytes - 64 : 0);
    if (memory) free(memory);
  }
  explicit operator bool() const { return block; }
  Item &operator[](Index n) const { return *reinterpret_cast<Item *>(block + n * pitch); }
  Item &create(const Job &job, Index n) const {
    Arena arena{static_cast<char *>(memset(block + n * pitch, 0, zeroed)), block + n * pitch + zeroed};
    return *new (arena.take<Item>(1)) Item(job, arena);
  }
};

template <class Worker> Index forward(const Job &job) {
  const Index tasks = Worker::tasks(job);
  const int threads = clip(tasks, Index(1), job.threads);
  const Pool<Worker> workers(job, threads);
  if (!workers) return workers.bytes;
#pragma omp parallel num_threads(threads)
  {
    Worker &worker = workers.create(job, thread_number());
    // Short runs of tasks, because a search spends far longer on some channels than on others.
#pragma omp for schedule(dynamic, clip(tasks / (16 * threads), Index(1), Index(16)))
    for (Index task = 0; task < tasks; task++) worker.run(task);
  }
  return 0;
}

template <class T> Index backward(const Job &job) {
  const Index tiles = Tile<T>::tasks(job);
  const int threads = at_most(job.threads, tiles);
  const Pool<Channel<T>> channels(job, threads);
  const Pool<Layer<T>> layers(job, threads);
  const Pool<Tape<T>> tapes(job, tiles);
  if (!channels || !layers || !tapes) return tapes.bytes;
#pragma omp parallel num_threads(threads)
  {
    Channel<T> &channel = channels.create(job, thread_number());
    Layer<T> &layer = layers.create(job, thread_number());
#pragma omp for schedule(static)
    for (Index t = 0; t < tiles; t++) tapes.create(job, t).record(t, channel, layer);
    for (Index n = job.layers - 1; n >= 0; n--) {
      double sum = 0;
      for (Index t = 0; t < tiles; t++) sum += tapes[t].norm_sums[n + 1];
#pragma omp for schedule(static)
      for (Index t = 0; t < tiles; t++) tapes[t].step_back(n, sum / (job.channels * job.vectors), layer);
    }
  }
  for (Index t = 0; t < tiles; t++)
    for (Index i = 0; i < job.layers * COLUMNS; i++) job.table_grad[i] += tapes[t].grads[i];
  return 0;
}

template <class T> Index run(const Job &job) {
  switch (job.kernel) {
    case SEARCH: return forward<Search<T>>(job);
    case STOP: return forward<InverseFreeSearch<T>>(job);
    case SOFT:
    case SOFT_INVERSE_FREE: return forward<SoftApsm<T>>(job);
#ifdef FOR_RECEIVERS  // the C library runs schedules, in float32
    default: return forward<Apsm<T>>(job);
#else
    case LMMSE:
    case ZF: return forward<Lmmse<T>>(job);
    case SIC: return forward<Sic<T>>(job);
    case KBEST: return forward<KBest<T>>(job);
    case EP: return forward<Ep<T>>(job);
    case SPHERE: return forward<Sphere<double>>(job);  // its jobs are always in double precision
    default: return job.x_grad ? backward<T>(job) : forward<Apsm<T>>(job);
#endif
  }
}

}  // namespace

extern "C" int64_t unfold_avx2(const Job *job);

// Returns zero, or the bytes of memory that it needed and could not have.
extern "C" int64_t ENTRY(const Job *job) {
#if defined(__AVX512F__) && !defined(FOR_RECEIVERS)
  if (job->is_double) return unfold_avx2(job);  // which saves a sixth of the time of a build
#elif !defined(FOR_RECEIVERS)
  if (job->is_double) return run<double>(*job);
#endif
  return run<float>(*job);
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
