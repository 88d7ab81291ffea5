// The entry point: memory and threads. setup.py compiles this file once for each instruction set,
// with another ENTRY, and links the results into one library.
// Tiles and the order of every sum are fixed, so results do not depend on the number of threads.
#include <new>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "backward.h"
#include "forward.h"

namespace {

Index thread_number() {
#ifdef _OPENMP
  return omp_get_thread_num();
#else
  return 0;
#endif
}

// `count` objects, each followed by its zeroed arrays, in one block.
template <class Item> class Pool {
  void *memory;
  char *block;
  Index pitch;

 public:
  Pool(const Job &job, Index count) {
    Arena sizer;
    sizer.take<Item>(1);
    Item(job, sizer);
    pitch = sizer.used;
    memory = malloc(count * pitch + 64);
    block = reinterpret_cast<char *>(round_up(reinterpret_cast<intptr_t>(memory), 64));
  }
  Pool(const Pool &) = delete;
  ~Pool() { free(memory); }
  explicit operator bool() const { return memory; }
  Item &operator[](Index n) const { return *reinterpret_cast<Item *>(block + n * pitch); }
  Item &create(const Job &job, Index n) const {
    Arena arena{static_cast<char *>(memset(block + n * pitch, 0, pitch))};
    return *new (arena.take<Item>(1)) Item(job, arena);
  }
};

template <class T> bool forward(const Job &job, Index tiles, int threads) {
  const Pool<Forward<T>> workers(job, threads);
  if (!workers) return false;
#pragma omp parallel num_threads(threads)
  {
    Forward<T> &worker = workers.create(job, thread_number());
#pragma omp for schedule(guided)
    for (Index tile = 0; tile < tiles; tile++) worker.run(tile);
  }
  return true;
}

template <class T> bool backward(const Job &job, Index tiles, int threads) {
  const Pool<Channel<T>> channels(job, threads);
  const Pool<Layer<T>> layers(job, threads);
  const Pool<Tape<T>> tapes(job, tiles);
  if (!channels || !layers || !tapes) return false;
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
  return true;
}

template <class T> bool run(const Job &job) {
  const Index tiles = round_up(job.channels * job.vectors, WIDTH<T>) / WIDTH<T>;
  const int threads = at_most(job.threads, tiles);
  return job.x_grad ? backward<T>(job, tiles, threads) : forward<T>(job, tiles, threads);
}

}  // namespace

// Returns false if memory ran out.
extern "C" bool ENTRY(const Job *job) { return job->is_double ? run<double>(*job) : run<float>(*job); }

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
