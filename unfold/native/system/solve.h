// Products and inverses of one complex matrix, with a vector's (re, im) pairs across the lanes.
// A matrix is its columns, `stride` numbers apart and padded with zeros.
#pragma once
#include "simd/lanes.h"

namespace {

template <class T> constexpr Index registers(Index users) { return round_up(2 * users, WIDTH<T>) / WIDTH<T>; }

// Calls work(Constant<USERS>) for the commonest numbers of users, and otherwise work(Constant<0>).
template <class T, class Work> INLINE auto specialised(Index users, Work work) {
  if constexpr (sizeof(T) == 4) {
    if (users == 16) return work(Constant<16>());
    if (users == 8) return work(Constant<8>());
  }
  return work(Constant<0>());
}

// Writes C registers of A z.
template <Index C, class T>
INLINE void product_rows(const T *a, Index stride, const T *z, Index users, Lanes<T> *out) {
  Lanes<T> by_re[C] = {};
  Lanes<T> by_im[C] = {};
  for (Index j = 0; j < users; j++) {
    UNROLLED for (Index c = 0; c < C; c++) {
      const Lanes<T> column = in_register(reinterpret_cast<const Lanes<T> *>(a)[c]);
      by_re[c] += column * z[2 * j];
      by_im[c] += column * z[2 * j + 1];
    }
    a += stride;
  }
  UNROLLED for (Index c = 0; c < C; c++)
    out[c] = by_re[c] + times_i(by_im[c]);
}

// Calls work(Constant<C>, first) for blocks of four, two and one registers that cover `count`.
template <class Work> INLINE void in_blocks(Index count, Work work) {
  Index r = 0;
  for (; r < count / 4 * 4; r += 4) work(Constant<4>(), r);
  if (r + 2 <= count) {
    work(Constant<2>(), r);
    r += 2;
  }
  if (r < count) work(Constant<1>(), r);
}

// Writes A z, which must not overlap z.
template <class T>
INLINE void product(const T *a, Index stride, const Lanes<T> *z, Index users, Lanes<T> *out) {
  in_blocks(registers<T>(users), [&](auto size, Index r) ALWAYS_INLINE {
    product_rows<size>(a + r * WIDTH<T>, stride, entries<T>(z), users, out + r);
  });
}

// Gauss-Jordan elimination in place. The matrix is positive definite, so it needs no pivoting.
template <Index USERS, class T> void eliminate(T *a, Index given, Index stride, T *pivots) {
  using V = Lanes<T>;
  const Index users = USERS ? USERS : given;
  const Index count = registers<T>(users);
  for (Index k = 0; k < users; k++) {
    // Scale the pivot's column. If the size is known, a copy of it stays in registers.
    T *const column = a + k * stride;
    const T reciprocal = 1 / column[2 * k];
    if (pivots) pivots[2 * k] = column[2 * k];
    V held[registers<T>(USERS) + 1];
    V *const stored = reinterpret_cast<V *>(column);
    V *const pivot = USERS ? held : stored;
    for (Index r = 0; r < count; r++) {
      stored[r] *= reciprocal;
      pivot[r] = stored[r];
    }

    // Clear its row in the other columns. The next pivot's comes first, so that its division is early.
#pragma GCC unroll 1
    for (Index n = 1; n < users; n++) {
      T *const other = a + (k + n < users ? k + n : k + n - users) * stride;
      const T re = other[2 * k];
      const T im = other[2 * k + 1];
      for (Index r = 0; r < count; r++)
        reinterpret_cast<V *>(other)[r] -= re * pivot[r] + im * times_i(pivot[r]);
      other[2 * k] = -re * reciprocal;
      other[2 * k + 1] = -im * reciprocal;
    }
    column[2 * k] = reciprocal;
    column[2 * k + 1] = 0;
  }
}

// If there are `pivots`, each user's goes to its real entry.
template <class T> void invert(T *a, Index users, Index stride, T *pivots = nullptr) {
  specialised<T>(users, [&](auto known) { eliminate<known>(a, users, stride, pivots); });
}

}  // namespace
