// Products and inverses of one complex matrix, with a vector's (re, im) pairs across the lanes.
// A matrix is its columns, `stride` numbers apart and padded with zeros.
#pragma once
#include "lanes.h"

namespace {

template <class T> constexpr Index registers(Index users) { return round_up(2 * users, WIDTH<T>) / WIDTH<T>; }

// Calls work(Known<USERS>) with the commonest numbers of users as constants, and otherwise with zero.
template <Index USERS> struct Known {
  static constexpr Index users = USERS;
};
template <class T, class Work> INLINE auto specialised(Index users, Work work) {
  if constexpr (sizeof(T) == 4) {
    if (users == 16) return work(Known<16>());
    if (users == 8) return work(Known<8>());
  }
  return work(Known<0>());
}

// Writes C registers of A z.
template <Index C, class T>
INLINE void product_rows(const T *a, Index stride, const T *z, Index users, Lanes<T> *out) {
  Lanes<T> by_re[C] = {}, by_im[C] = {};
  for (Index j = 0; j < users; j++, a += stride)
#pragma GCC unroll 4
    for (Index c = 0; c < C; c++) {
      const Lanes<T> column = in_register(reinterpret_cast<const Lanes<T> *>(a)[c]);
      by_re[c] += column * z[2 * j], by_im[c] += column * z[2 * j + 1];
    }
#pragma GCC unroll 4
  for (Index c = 0; c < C; c++) out[c] = by_re[c] + turned(by_im[c]);
}

// Writes A z, which must not overlap z.
template <class T>
INLINE void product(const T *a, Index stride, const Lanes<T> *z, Index users, Lanes<T> *out) {
  const T *entries = reinterpret_cast<const T *>(z);
  const Index count = registers<T>(users);
  Index r = 0;
  for (; r + 4 <= count; r += 4) product_rows<4>(a + r * WIDTH<T>, stride, entries, users, out + r);
  if (r + 2 <= count) product_rows<2>(a + r * WIDTH<T>, stride, entries, users, out + r), r += 2;
  if (r < count) product_rows<1>(a + r * WIDTH<T>, stride, entries, users, out + r);
}

// Gauss-Jordan elimination in place. The matrix is positive definite, so it needs no pivoting.
template <Index USERS, class T> void eliminate(T *a, Index given, Index stride, T *pivots) {
  using V = Lanes<T>;
  const Index users = USERS ? USERS : given, count = registers<T>(users);
  for (Index k = 0; k < users; k++) {
    T *const column = a + k * stride;
    const T reciprocal = 1 / column[2 * k];
    if (pivots) pivots[2 * k] = column[2 * k];
    V held[registers<T>(USERS) + 1], *const stored = reinterpret_cast<V *>(column),
                                            *const pivot = USERS ? held : stored;
    for (Index r = 0; r < count; r++) pivot[r] = stored[r] *= reciprocal;
#pragma GCC unroll 1
    for (Index n = 1; n < users; n++) {  // the next pivot comes first, so that its division is early
      T *const other = a + (k + n < users ? k + n : k + n - users) * stride;
      const T re = other[2 * k], im = other[2 * k + 1];
      for (Index r = 0; r < count; r++)
        reinterpret_cast<V *>(other)[r] -= re * pivot[r] + im * turned(pivot[r]);
      other[2 * k] = -re * reciprocal, other[2 * k + 1] = -im * reciprocal;
    }
    column[2 * k] = reciprocal, column[2 * k + 1] = 0;
  }
}

// If there are `pivots`, each user's goes to its real entry.
template <class T> void invert(T *a, Index users, Index stride, T *pivots = nullptr) {
  specialised<T>(users, [&](auto known) { eliminate<known.users>(a, users, stride, pivots); });
}

// The bits that an index below `size`, which is at least two, can have.
INLINE int32_t index_mask(Index size) { return (2 << (63 - __builtin_clzll(size - 1))) - 1; }

// Returns the index of the least of `count` registers of numbers above zero. The index rides in the
// last bits of its number, so those that nearly tie go by their order.
template <class T> INLINE Index index_of_least(const Lanes<T> *x, Index count) {
  const int32_t mask = index_mask(count * WIDTH<T>);
  const Whole<T> numbers = __builtin_convertvector(lane_numbers<T>(), Whole<T>);
  Whole<T> least = ((Whole<T>)x[0] & ~mask) | numbers;
  for (Index r = 1; r < count; r++)
    least = at_most(least, ((Whole<T>)x[r] & ~mask) | (numbers + int32_t(r * WIDTH<T>)));
  return least_of(least)[0] & mask;
}

}  // namespace
