// The memory of the kernels. A kernel's constructor asks an Arena for its arrays, and is run twice: once to
// count the bytes, and once to place them.
#pragma once
#include <stdlib.h>

#include <new>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

#include "job.h"
#include "simd/lanes.h"

namespace {

// Hands out aligned arrays from two blocks. Without the blocks it only counts the bytes.
struct Arena {
  char *block = nullptr;
  char *raw_block = nullptr;
  Index used = 0;
  Index raw_used = 0;
  Index recorded = 0;  // the bytes of a channel's record that memos have claimed

  // Returns an array of zeros.
  template <class E> E *take(Index count) { return carve<E>(block, used, count); }

  // An array that holds anything, and whose pages are untouched until they are used.
  template <class E> E *reserve(Index count) { return carve<E>(raw_block, raw_used, count); }

  template <class E> static E *carve(char *block, Index &used, Index count) {
    E *array = block ? reinterpret_cast<E *>(block + used) : nullptr;
    const Index bytes = count * sizeof(E);
    used += round_up(bytes, 64);
#ifdef __SANITIZE_ADDRESS__  // a guard behind each array, or an overrun within the block goes unseen
    used += 256;
    if (block) __asan_poison_memory_region(reinterpret_cast<char *>(array) + bytes, 256);
#endif
    return array;
  }
};

// Asks the cache for `count` rows of an array from row `first` on, in `steps` equal parts.
template <class T> struct Prefetch {
  uintptr_t next;
  Index lines;

  Prefetch(const void *array, Index row, Index first, Index count, Index steps)
      : next(reinterpret_cast<uintptr_t>(array) + first * row * sizeof(T)),
        lines(array ? round_up(count * row * sizeof(T), 64 * steps) / (64 * steps) : 0) {}

  INLINE void advance() {
    for (Index line = 0; line < lines; line++)
      __builtin_prefetch(reinterpret_cast<void *>(next + 64 * line), 0, 2);
    next += 64 * lines;
  }
};

// `count` objects, each followed by its arrays, in one block: the job's workspace, or a new one.
template <class Item> class Pool {
  const Arena sizes;
  const Index pitch;
  void *memory = nullptr;
  char *block = nullptr;

  static Arena measured(const Job &job) {
    Arena sizer;
    sizer.take<Item>(1);
    Item(job, sizer);
    if (job.record_bytes) *job.record_bytes = at_least(*job.record_bytes, sizer.recorded);
    return sizer;
  }

 public:
  const Index bytes;

  static Index bytes_for(const Job &job, Index count) {
    const Arena sizer = measured(job);
    return count * (sizer.used + sizer.raw_used) + 64;
  }

  Pool(const Job &job, Index count)
      : sizes(measured(job)), pitch(sizes.used + sizes.raw_used), bytes(count * pitch + 64) {
    if (!job.workspace) memory = malloc(bytes);
    void *const start = job.workspace && bytes <= job.workspace_bytes ? job.workspace : memory;
    block = reinterpret_cast<char *>(round_up(reinterpret_cast<intptr_t>(start), 64));
  }
  Pool(const Pool &) = delete;
  ~Pool() {
#ifdef __SANITIZE_ADDRESS__
    __asan_unpoison_memory_region(block, block ? bytes - 64 : 0);
#endif
    if (memory) free(memory);
  }

  explicit operator bool() const { return block; }
  Item &operator[](Index n) const { return *reinterpret_cast<Item *>(block + n * pitch); }

  Item &create(const Job &job, Index n) const {
    char *const start = block + n * pitch;
    memset(start, 0, sizes.used);
    Arena arena{start, start + sizes.used};
    return *new (arena.take<Item>(1)) Item(job, arena);
  }
};

}  // namespace
