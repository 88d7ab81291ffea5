// Small complex matrices, with one in each lane. A matrix is its rows, one after another.
#pragma once
#include "simd/pair.h"
#include "system/solve.h"

namespace {

// Calls work(users), with a Constant for the commonest numbers of layers. Their loops are then unrolled.
template <class T, class Work> INLINE void with_users(Index users, Work work) {
  if constexpr (sizeof(T) == 4) {
    if (users == 1) return work(Constant<1>());
    if (users == 2) return work(Constant<2>());
    if (users == 4) return work(Constant<4>());
  }
  work(users);
}

// Calls work(0) to work(count - 1).
template <Index N, class Work> INLINE void each(Constant<N>, Work work) { unrolled<N>(work); }
template <class Work> INLINE void each(Index count, Work work) {
#pragma GCC unroll 1
  for (Index n = 0; n < count; n++) work(n);
}

// A matrix or a vector within a larger array.
template <class P> struct Strided {
  const P *first;
  Index pitch;  // from one row to the next
};

// Calls take(i, entry) for the first `columns` entries of A^H x. A few sums at a time stay in registers.
template <class P, class Rows, class Take>
INLINE void adjoint_product(Strided<P> a, Rows rows, Index columns, Strided<P> x, Take take) {
  in_blocks(columns, [&](auto size, Index first) ALWAYS_INLINE {
    P sum[size];
    each(size, [&](Index i) ALWAYS_INLINE { sum[i] = P{}; });
    each(rows, [&](Index n) ALWAYS_INLINE {
      const P factor = x.first[n * x.pitch];
      each(size, [&](Index i) ALWAYS_INLINE {
        sum[i] = plus_conjugate_product(sum[i], a.first[n * a.pitch + first + i], factor);
      });
    });
    each(size, [&](Index i) ALWAYS_INLINE { take(first + i, sum[i]); });
  });
}

// The same for all of M x, where M is Hermitian.
template <class P, class Size, class Take>
INLINE void hermitian_product(const P *m, Size size, const P *x, Take take) {
  adjoint_product<P>({m, size}, size, size, {x, 1}, take);
}

constexpr Index MOST_ROWS = 16;

// Writes (G + diag(loading))^-1 by the sweep operator (Goodnight, 1979), which needs only the lower triangle.
template <class P, class V, class Size> INLINE void sweep(const P *gram, const V *loading, Size size, P *a) {
  // Start from minus the matrix, so that the sweeps leave its inverse.
  each(size, [&](auto i) ALWAYS_INLINE {
    each(i, [&](Index j) ALWAYS_INLINE { a[i * size + j] = -gram[i * size + j]; });
    a[i * size + i] = {-gram[i * size + i][RE] - loading[i], V{}};
  });

  each(size, [&](Index k) ALWAYS_INLINE {
    // Take the pivot's column.
    const V reciprocal = -1 / a[k * size + k][RE];
    P column[MOST_ROWS];
    each(size,
         [&](Index i) ALWAYS_INLINE { column[i] = i > k ? a[i * size + k] : conjugate(a[k * size + i]); });

    // Clear it from the other rows, and store it scaled.
    each(size, [&](auto i) ALWAYS_INLINE {
      if (i == k) return;
      const P scaled = column[i] * -reciprocal;
      each(i, [&](Index j) ALWAYS_INLINE {
        if (j != k) a[i * size + j] = plus_conjugate_product(a[i * size + j], -column[j], scaled);
      });
      a[i * size + i][RE] += squared_size(column[i]) * reciprocal;
      if (i > k) a[i * size + k] = scaled;
      else a[k * size + i] = conjugate(scaled);
    });
    a[k * size + k][RE] = reciprocal;
  });

  // Fill in the upper triangle.
  each(size, [&](auto i) ALWAYS_INLINE {
    each(i, [&](Index j) ALWAYS_INLINE { a[j * size + i] = conjugate(a[i * size + j]); });
  });
}

template <class T>
NOT_INLINE void loaded_inverse(const Pair<T> *gram, const Lanes<T> *loading, Index size, Pair<T> *out) {
  with_users<T>(size, [&](auto known) ALWAYS_INLINE { sweep(gram, loading, known, out); });
}

}  // namespace
