// Between a job's LLRs and those of one vector whose entries lie across the lanes. In memory, they are
// [users, bits of an axis, axes]. In registers they are one vector of (re, im) pairs for each bit of an axis.
#pragma once
#include "system/labels.h"
#include "system/system.h"

namespace {

// Moves each user's LLRs from the bits of the largest modulation to its own, and leaves zeros after them.
template <Index BITS, class T> INLINE void to_own_bits(const System<T> &system, Lanes<T> *llr) {
  using V = Lanes<T>;
  const Index regs = system.regs;
#pragma GCC unroll 1
  for (Index r = 0; r < regs; r++) {
    const V skipped = system.grid.skipped[r];
    UNROLLED for (Index bit = 1; bit < BITS; bit++) {
      V own = skipped == 0 ? llr[bit * regs + r] : V{};
      UNROLLED for (Index from = bit + 1; from < BITS; from++) {
        const V moved = llr[from * regs + r];
        own = skipped == T(from - bit) ? (bit == 1 ? -moved : moved) : own;
      }
      llr[bit * regs + r] = own;
    }
  }
}

// And back, with zeros for the bits that a user skips.
template <Index BITS, class T> INLINE void from_own_bits(const System<T> &system, Lanes<T> *llr) {
  using V = Lanes<T>;
  const Index regs = system.regs;
#pragma GCC unroll 1
  for (Index r = 0; r < regs; r++) {
    const V skipped = system.grid.skipped[r];
    UNROLLED for (Index bit = BITS - 1; bit > 0; bit--) {
      V wide = skipped == 0 ? llr[bit * regs + r] : V{};
      UNROLLED for (Index from = 1; from < bit; from++) {
        const V moved = llr[from * regs + r];
        wide = skipped == T(bit - from) ? (from == 1 ? -moved : moved) : wide;
      }
      llr[bit * regs + r] = wide;
    }
  }
}

// Copies one received vector's part of a job's `prior` into `llr`.
template <Index LEVELS, class T>
void read_prior(const System<T> &system, const void *prior, Index index, Lanes<T> *llr) {
  constexpr Index BITS = BITS_OF<LEVELS>;
  const T *in = static_cast<const T *>(prior) + index * system.dimension * BITS;
  const Index users = system.job.users;
  const Index pitch = system.regs * WIDTH<T>;
  T *out = entries<T>(llr);

  // Clear the entries that no user has, since they may hold a NaN of an earlier vector.
  for (Index bit = 0; bit < BITS; bit++) llr[(bit + 1) * system.regs - 1] = Lanes<T>{};
  for (Index r = 0; system.job.axes == 1 && r < system.regs; r++) llr[r] = Lanes<T>{};
  if (LEVELS == 2 && system.job.axes == 1) {
    for (Index k = 0; k < users; k++) out[2 * k] = in[k];
    return;
  }
  for (Index k = 0; k < users; k++)
    for (Index bit = 0; bit < BITS; bit++)
      memcpy(out + bit * pitch + 2 * k, in + 2 * (k * BITS + bit), 2 * sizeof(T));
  if (system.grid.mixed) from_own_bits<BITS>(system, llr);
}

// Copies `llr` to the job's output for one received vector, and may change it.
template <Index LEVELS, class T> void write_llrs(const System<T> &system, Index index, Lanes<T> *llr) {
  constexpr Index BITS = BITS_OF<LEVELS>;
  if (system.grid.mixed) to_own_bits<BITS>(system, llr);
  T *out = static_cast<T *>(system.job.llr) + index * system.dimension * BITS;
  const Index users = system.job.users;
  const Index pitch = system.regs * WIDTH<T>;
  const T *in = entries<T>(llr);
  if (LEVELS == 2 && system.job.axes == 1) {
    for (Index k = 0; k < users; k++) out[k] = in[2 * k];
    return;
  }
  for (Index k = 0; k < users; k++)
    for (Index bit = 0; bit < BITS; bit++)
      memcpy(out + 2 * (k * BITS + bit), in + bit * pitch + 2 * k, 2 * sizeof(T));
}

}  // namespace
