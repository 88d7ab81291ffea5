// From a caller's samples to the rows of complex floats that a job has.
#pragma once
#include "slot/samples.h"

namespace {

// Turns the rows of a square into its columns.
template <Index DONE = 1> INLINE void transpose(Unsigned<float> *rows) {
  constexpr Index W = WIDTH<float>;
  Unsigned<float> mixed[W];
  unrolled<W>([&](auto n) ALWAYS_INLINE { mixed[n] = zipped<n % 2>(rows[n / 2], rows[n / 2 + W / 2]); });
  unrolled<W>([&](auto n) ALWAYS_INLINE { rows[n] = mixed[n]; });
  if constexpr (2 * DONE < W) transpose<2 * DONE>(rows);
}

// Some subcarriers and some symbols of a slot. For h, they are channels and one symbol.
struct Block {
  Index subcarrier, subcarriers;
  Index symbol, symbols;

  Index vectors() const { return subcarriers * symbols; }
};

// Reads samples of one type. Each item becomes a row of all entries for each symbol.
template <Index TYPE> struct Reader {
  using Words = Unsigned<float>;
  static constexpr Index W = WIDTH<float>;
  static constexpr Index BYTES = TYPE == UNFOLD_FLOAT ? 8 : 4;

  const Samples samples;
  const Block block;

  void read(float *to) const {
    const bool squares = BYTES == 4 && samples.run == 1 && length() >= W;
    for (Index done = 0; done < block.subcarriers;) {
      const Index item = block.subcarrier + done;
      const Index offset = offset_of(samples, item) + block.symbol * samples.by_symbol;
      const bool together = squares && are_adjacent(samples, item, W);
      if (together) read_squares(offset, at_most(block.subcarriers - done, W), to + 2 * done * length());
      else read_row(offset, to + 2 * done * length());
      done += together ? W : 1;
    }
  }

 private:
  Index length() const { return block.symbols * samples.entries; }

  // Writes W samples of 16 bits.
  INLINE void widen(Words words, float *to) const {
    const Pair<float> parts = widened<TYPE>(words) * samples.scale;
    const Lanes<float> both[2] = {zipped<0>(parts[RE], parts[IM]), zipped<1>(parts[RE], parts[IM])};
    memcpy(to, both, sizeof both[0]);
    memcpy(to + W, both + 1, sizeof both[0]);
  }

  // Where the items lie side by side, W of them are read together, W entries at a time.
  void read_squares(Index offset, Index wanted, float *to) const {
    for (Index next = 0; next < length(); next += W) {
      // The last square may overlap the one before.
      const Index start = at_most(next, length() - W);
      Index entry = start % samples.entries;
      Index moved = offset + start / samples.entries * samples.by_symbol;
      Words rows[W];
      unrolled<W>([&](auto n) ALWAYS_INLINE {
        const char *const from = samples.starts[entry] + moved;
        memcpy(rows + n, from, sizeof rows[n]);
        __builtin_prefetch(from + 127, 0, 1);  // each row is a stream of its own, too many for the processor
        entry++;
        moved += entry < samples.entries ? 0 : samples.by_symbol;
        entry = entry < samples.entries ? entry : 0;
      });
      transpose(rows);
      unrolled<W>([&](auto n) ALWAYS_INLINE {
        if (n < wanted) widen(rows[n], to + 2 * (n * length() + start));
      });
    }
  }

  // Reads one item: by registers where entries lie side by side, and otherwise one by one.
  INLINE void read_row(Index offset, float *to) const {
    constexpr Index STEP = sizeof(Words) / BYTES;
    const Index in_registers = samples.run / STEP * STEP;
    const Index run = in_registers ? samples.run : samples.entries;
    for (Index t = 0; t < block.symbols; t++)
      for (Index first = 0; first < samples.entries; first += run) {
        const Index moved = offset + t * samples.by_symbol;
        float *const out = to + 2 * (t * samples.entries + first);
        for (Index i = 0; i < in_registers; i += STEP)
          read_register(samples.starts[first] + moved + BYTES * i, out + 2 * i);
#pragma GCC unroll 2
        for (Index i = in_registers; i < run; i++)
          read_sample(samples.starts[first + i] + moved, out + 2 * i);
      }
  }

  INLINE void read_register(const char *from, float *to) const {
    Words words;
    memcpy(&words, from, sizeof words);
    const Lanes<float> scaled = Lanes<float>(words) * samples.scale;
    if constexpr (TYPE == UNFOLD_FLOAT) memcpy(to, &scaled, sizeof scaled);
    else widen(words, to);
  }

  INLINE void read_sample(const char *from, float *to) const {
    const float both[2] = {number(from) * samples.scale, number(from + BYTES / 2) * samples.scale};
    memcpy(to, both, sizeof both);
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

// Returns the block's rows. They are in `to`, unless the caller's are such rows and `may_stay` is set.
inline const float *rows_of(const Samples &samples, Block block, bool may_stay, float *to) {
  const Index vector = samples.entries * samples.bytes;
  const bool in_rows = samples.run == samples.entries && !samples.block &&
                       (block.symbols == 1 || samples.by_symbol == vector) &&
                       (block.subcarriers == 1 || samples.by_item == block.symbols * vector);
  if (may_stay && in_rows && samples.type == UNFOLD_FLOAT && samples.scale == 1) {
    const Index offset = offset_of(samples, block.subcarrier) + block.symbol * samples.by_symbol;
    return reinterpret_cast<const float *>(samples.starts[0] + offset);
  }
  with_type(samples.type, [&](auto type) { Reader<type>{samples, block}.read(to); });
  return to;
}

}  // namespace
