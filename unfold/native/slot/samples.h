// From a caller's samples, of any type and with any strides, to rows of complex floats.
#pragma once
#include "simd/lanes.h"
#include "unfold.h"

namespace {

using Floats = Lanes<float>;
typedef uint32_t Words __attribute__((vector_size(VECTOR_BYTES)));
constexpr Index W = WIDTH<float>;

// Takes lanes from a and b in turn, from their first halves or from their second.
template <Index HALF, class V> INLINE V zipped(V a, V b) {
  Whole<float> from = {};
  UNROLLED for (Index l = 0; l < W; l++) from[l] = HALF * W / 2 + l / 2 + l % 2 * W;
#ifdef __clang__
  V out = {};
#pragma unroll
  for (Index l = 0; l < W; l++) out[l] = from[l] < W ? a[from[l]] : b[from[l] - W];
  return out;
#else
  return __builtin_shuffle(a, b, from);
#endif
}

// Turns the rows of a square into its columns.
template <Index DONE = 1> INLINE void transpose(Words *rows) {
  Words mixed[W];
  unrolled<W>([&](auto n) ALWAYS_INLINE { mixed[n] = zipped<n % 2>(rows[n / 2], rows[n / 2 + W / 2]); });
  unrolled<W>([&](auto n) ALWAYS_INLINE { rows[n] = mixed[n]; });
  if constexpr (2 * DONE < W) transpose<2 * DONE>(rows);
}

// One axis of the samples to be read.
struct Axis {
  Index count, stride;
};

// Reads samples of one type. Each item, such as a subcarrier, becomes a row of its `outer` times `inner`
// ones.
template <unfold_type TYPE> struct Reader {
  static constexpr Index BYTES = TYPE == UNFOLD_FLOAT ? 8 : 4;

  const char *first;
  float scale;
  Axis items, outer, inner;
  Index readable;  // the items that the caller has from the first on, which may be more than are wanted

  void read(float *to) const {
    const bool squares = BYTES == 4 && items.stride == 1 && inner.stride != 1 && length() >= W;
    Index item = 0;
    for (; squares && item < items.count && item + W <= readable; item += W) read_squares(item, to);
    for (; item < items.count; item++)
      for (Index o = 0; o < outer.count; o++)
        read_run(first + BYTES * (item * items.stride + o * outer.stride),
                 to + 2 * (item * length() + o * inner.count));
  }

 private:
  Index length() const { return outer.count * inner.count; }

  // Writes W samples of 16 bits, whose real parts are the low halves of the words.
  INLINE void widen(Words pairs, float *to) const {
    Floats re = (Floats)(pairs << 16);
    Floats im = (Floats)(pairs & 0xffff0000u);
    if constexpr (TYPE == UNFOLD_INT16) {
      re = __builtin_convertvector((Whole<float>)re >> 16, Floats);
      im = __builtin_convertvector((Whole<float>)im >> 16, Floats);
    }
    const Floats both[2] = {zipped<0>(re, im) * scale, zipped<1>(re, im) * scale};
    memcpy(to, both, sizeof both[0]);
    memcpy(to + W, both + 1, sizeof both[0]);
  }

  // Where the items lie side by side, W of them are read together, W entries at a time.
  void read_squares(Index item, float *to) const {
    const Index wanted = at_most(items.count - item, W);
    for (Index next = 0; next < length(); next += W) {
      // The last square may overlap the one before.
      const Index start = at_most(next, length() - W);
      Index i = start % inner.count;
      const char *from = first + BYTES * (item + start / inner.count * outer.stride + i * inner.stride);
      Words rows[W];
      unrolled<W>([&](auto n) ALWAYS_INLINE {
        memcpy(rows + n, from, sizeof rows[n]);
        __builtin_prefetch(from + 127, 0, 1);  // each row is a stream of its own, too many for the processor
        i++;
        from += BYTES * (i < inner.count ? inner.stride : outer.stride - (i - 1) * inner.stride);
        i = i < inner.count ? i : 0;
      });
      transpose(rows);
      unrolled<W>([&](auto n) ALWAYS_INLINE {
        if (n < wanted) widen(rows[n], to + 2 * ((item + n) * length() + start));
      });
    }
  }

  // Reads along the inner axis: whole registers if its samples lie side by side, and then one by one.
  INLINE void read_run(const char *from, float *to) const {
    constexpr Index STEP = sizeof(Words) / BYTES;
    Index i = 0;
    for (; inner.stride == 1 && i + STEP <= inner.count; i += STEP) {
      Words words;
      memcpy(&words, from + BYTES * i, sizeof words);
      const Floats scaled = (Floats)words * scale;
      if constexpr (TYPE == UNFOLD_FLOAT) memcpy(to + 2 * i, &scaled, sizeof scaled);
      else widen(words, to + 2 * i);
    }
#pragma GCC unroll 1
    for (; i < inner.count; i++) {
      const char *const sample = from + BYTES * i * inner.stride;
      to[2 * i] = number(sample) * scale;
      to[2 * i + 1] = number(sample + BYTES / 2) * scale;
    }
  }

  static INLINE float number(const char *from) {
    float value = 0;
    int16_t half = 0;
    if constexpr (TYPE == UNFOLD_FLOAT) memcpy(&value, from, sizeof value);
    else memcpy(&half, from, sizeof half);
    const uint32_t bits = uint32_t(uint16_t(half)) << 16;
    if constexpr (TYPE == UNFOLD_BFLOAT16) memcpy(&value, &bits, sizeof value);
    return TYPE == UNFOLD_INT16 ? half : value;
  }
};

// Returns the rows from sample `offset` on. They are in `to`, unless the caller's are such rows and
// `may_stay` is set.
inline const float *rows_of(const unfold_samples &samples, Index offset, Axis items, Axis outer, Axis inner,
                            Index readable, bool may_stay, float *to) {
  const float scale = samples.scale ? samples.scale : 1;
  const char *const first =
      static_cast<const char *>(samples.data) + offset * (samples.type == UNFOLD_FLOAT ? 8 : 4);
  const auto steps = [](Axis axis, Index stride) { return axis.count == 1 || axis.stride == stride; };
  const bool in_rows =
      steps(inner, 1) && steps(outer, inner.count) && steps(items, outer.count * inner.count);
  if (may_stay && in_rows && samples.type == UNFOLD_FLOAT && scale == 1)
    return reinterpret_cast<const float *>(first);
  if (samples.type == UNFOLD_FLOAT)
    Reader<UNFOLD_FLOAT>{first, scale, items, outer, inner, readable}.read(to);
  else if (samples.type == UNFOLD_INT16)
    Reader<UNFOLD_INT16>{first, scale, items, outer, inner, readable}.read(to);
  else Reader<UNFOLD_BFLOAT16>{first, scale, items, outer, inner, readable}.read(to);
  return to;
}

}  // namespace
