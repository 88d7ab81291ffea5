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
#include "precision.h"

extern "C" int64_t ENTRY(const Job *job);
extern "C" int64_t unfold_avx2(const Job *job);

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

  static Arena sized(const Job &job) {
    Arena sizer;
    sizer.take<Item>(1);
    Item(job, sizer);
    return sizer;
  }
  static Index bytes_for(const Job &job, Index count) {
    const Arena sizer = sized(job);
    return count * (sizer.used + sizer.raw_used) + 64;
  }

  Pool(const Job &job, Index count) {
    const Arena sizer = sized(job);
    zeroed = sizer.used;
    pitch = zeroed + sizer.raw_used;
    bytes = count * pitch + 64;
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

// Only the calling thread can see a signal, so it keeps looking while the others finish.
void wait_for_others(Watch *watch, const int *busy) {
  if (!watch->poll || !is_caller(watch)) return;
  const double start = rough_seconds();
  const timespec nap = {0, 200000};
  while (__atomic_load_n(busy, __ATOMIC_RELAXED) && !interrupted(watch))
    if (rough_seconds() > start + 0.01) nanosleep(&nap, nullptr);
}

template <class Worker> Index forward(const Job &job) {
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
      if (!interrupted(job.watch)) worker.run(task);
    __atomic_fetch_sub(&busy, 1, __ATOMIC_RELAXED);
    wait_for_others(job.watch, &busy);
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
    for (Index t = 0; t < tiles; t++) {
      Tape<T> &tape = tapes.create(job, t);
      if (!interrupted(job.watch)) tape.record(t, channel, layer);
    }
    for (Index n = job.layers - 1; n >= 0; n--) {
      double sum = 0;
      for (Index t = 0; t < tiles; t++) sum += tapes[t].norm_sums[n + 1];
#pragma omp for schedule(static)
      for (Index t = 0; t < tiles; t++)
        if (!interrupted(job.watch)) tapes[t].step_back(n, sum / (job.channels * job.vectors), layer);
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
#ifdef FOR_RECEIVERS  // the C library runs only schedules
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

// Runs a job in float32, and then its strained channels in double precision. Training, and a trace of
// the layers, stay as they are.
Index run_carefully(const Job &job) {
  using Second = Promotion<ENTRY>;
  if (const Index missing = run<float>(job)) return at_least(missing, Pool<Second>::bytes_for(job, 1));
  if (job.x_grad || job.members > 1 || job.trace || !any_strained(job.watch)) return 0;
  return forward<Second>(job);
}

// Tells whether a job would leave half of each 64-byte register empty. Some processors then take longer
// than with AVX2. Doubles are rare, and leaving them to AVX2 shortens the build.
[[maybe_unused]] bool suits_avx2(const Job &job) {
  const bool by_vector = job.kernel == APSM || job.kernel == EP;
  return job.is_double || (job.kernel == KBEST && job.paths < 32) || (!by_vector && job.users <= 4);
}

}  // namespace

// Returns zero, or the bytes of memory that it needed and could not have.
extern "C" int64_t ENTRY(const Job *given) {
  Watch unwatched = {};
  Job job = *given;
  if (!job.watch) job.watch = &unwatched;
#ifdef __AVX512F__
  return suits_avx2(job) ? unfold_avx2(&job) : run_carefully(job);
#else
  return job.is_double ? run<double>(job) : run_carefully(job);
#endif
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
