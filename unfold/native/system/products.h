// Products of one matrix with many vectors. Entries lie across the lanes as (re, im) pairs, and a
// block of results stays in registers, so that each load feeds several multiply-adds.
#pragma once
#include "system/solve.h"

namespace {

// `columns` columns, `stride` numbers apart, of which `regs` registers count. It need not be aligned.
template <class T> struct Matrix {
  const T *data;
  Index columns, stride, regs;
};

// `count` vectors, `stride` numbers apart.
template <class T> struct Vectors {
  const T *data;
  Index count, stride;
};

// Calls block(rows, width, r, n) for blocks of `rows` registers from r on, and `width` vectors from n on.
template <class Block> INLINE void each_block(Index regs, Index count, Block block) {
  constexpr Index WIDEST = SIMD_REGISTERS > 16 ? 4 : 3;
  const auto strip = [&](auto width, Index n) ALWAYS_INLINE {
    Index r = 0;
    for (; r + 2 <= regs; r += 2) block(Constant<2>(), width, r, n);
    if (r < regs) block(Constant<1>(), width, r, n);
  };
  Index n = 0;
  for (; n + WIDEST <= count; n += WIDEST) strip(Constant<WIDEST>(), n);
  if (n + 2 <= count) {
    strip(Constant<2>(), n);
    n += 2;
  }
  if (n < count) strip(Constant<1>(), n);
}

// Calls emit(n, r, A re(z), A im(z)) with register r of both products, for each vector z.
template <class T, class Emit> INLINE void split_products(Matrix<T> a, Vectors<T> z, Emit emit) {
  using V = Lanes<T>;
  each_block(a.regs, z.count, [&](auto rows, auto width, Index first, Index n) ALWAYS_INLINE {
    constexpr Index ROWS = decltype(rows)::value;
    constexpr Index SIZE = ROWS * decltype(width)::value;
    V by_re[SIZE];
    V by_im[SIZE];
    unrolled<SIZE>([&](auto i) ALWAYS_INLINE {
      by_re[i] = V{};
      by_im[i] = V{};
    });
    const T *column = a.data + first * WIDTH<T>;
    const T *entry = z.data + n * z.stride;
#pragma GCC unroll 1
    for (Index j = 0; j < a.columns; j++) {
      unrolled<SIZE>([&](auto i) ALWAYS_INLINE {
        const V part = unaligned(column + i % ROWS * WIDTH<T>);
        by_re[i] += part * entry[i / ROWS * z.stride];
        by_im[i] += part * entry[i / ROWS * z.stride + 1];
      });
      column += a.stride;
      entry += 2;
    }
    unrolled<SIZE>([&](auto i) ALWAYS_INLINE { emit(n + i / ROWS, first + i % ROWS, by_re[i], by_im[i]); });
  });
}

// Calls emit(n, r, register r of A z) for each vector z.
template <class T, class Emit> INLINE void products(Matrix<T> a, Vectors<T> z, Emit emit) {
  split_products(a, z, [&](Index n, Index r, Lanes<T> by_re, Lanes<T> by_im) ALWAYS_INLINE {
    emit(n, r, by_re + times_i(by_im));
  });
}

// The same with the complex conjugate of A.
template <class T, class Emit> INLINE void conjugate_products(Matrix<T> a, Vectors<T> z, Emit emit) {
  split_products(a, z, [&](Index n, Index r, Lanes<T> by_re, Lanes<T> by_im) ALWAYS_INLINE {
    emit(n, r, exchanged<1>(times_i(by_re) + by_im));
  });
}

// The same for two real products side by side: one in the even lanes, and one in the odd lanes.
template <class T, class Emit> INLINE void paired_products(Matrix<T> a, Vectors<T> z, Emit emit) {
  using V = Lanes<T>;
  each_block(a.regs, z.count, [&](auto rows, auto width, Index first, Index n) ALWAYS_INLINE {
    constexpr Index ROWS = decltype(rows)::value;
    constexpr Index SIZE = ROWS * decltype(width)::value;
    V sum[SIZE];
    unrolled<SIZE>([&](auto i) ALWAYS_INLINE { sum[i] = V{}; });
    const T *column = a.data + first * WIDTH<T>;
    const T *entry = z.data + n * z.stride;
#pragma GCC unroll 1
    for (Index j = 0; j < a.columns; j++) {
      unrolled<SIZE>([&](auto i) ALWAYS_INLINE {
        sum[i] += unaligned(column + i % ROWS * WIDTH<T>) * splat_pair(entry + i / ROWS * z.stride);
      });
      column += a.stride;
      entry += 2;
    }
    unrolled<SIZE>([&](auto i) ALWAYS_INLINE { emit(n + i / ROWS, first + i % ROWS, sum[i]); });
  });
}

}  // namespace
