// Between a caller's LLRs and the kernel's, which are floats as [subcarriers, symbols, users, most bits].
#pragma once
#include "slot/rows.h"

namespace {

// How the caller stores an LLR.
struct LlrScale {
  float gain, limit;

  explicit LlrScale(const unfold_llr_format &format) {
    const float most = format.type == UNFOLD_INT8 ? 127 : format.type == UNFOLD_INT16 ? 32767 : INFINITY;
    gain = (format.scale ? format.scale : 1) * (format.positive_for_zero ? -1 : 1);
    limit = !format.limit ? most : format.type == UNFOLD_FLOAT ? format.limit : floorf(format.limit);
  }

  // Returns whole numbers, or the bits of floats.
  template <class E> INLINE Whole<float> stored(Lanes<float> llr) const {
    const Lanes<float> cut = clip(llr * gain, splat(-limit), splat(limit));
    return std::is_integral_v<E> ? __builtin_convertvector(rounded(cut), Whole<float>) : Whole<float>(cut);
  }
};

// E is the caller's type.
template <class E> struct Llrs {
  const unfold_llr_format &format;
  const uint8_t *bits;  // of each user
  Index users, most_bits;
  Block block;
  E *stored;  // the block's, in the kernel's layout

  // A prior that is NaN counts as zero.
  void read(const void *from, float *to) const {
    const Index count = block.vectors() * users * most_bits;
    memset(stored, 0, count * sizeof(E));
    each_symbol([&](Index theirs, Index ours, auto length) ALWAYS_INLINE {
      memcpy(stored + ours, static_cast<const E *>(from) + theirs, length * sizeof(E));
    });
    const float factor = 1 / LlrScale(format).gain;
    const E *const given = stored;
    for (Index i = 0; i < count; i++) to[i] = given[i] == given[i] ? factor * given[i] : 0;
  }

  // `from` may be read up to the end of its last register.
  void write(const float *from, void *to) const {
    using Number = std::conditional_t<std::is_integral_v<E>, E, int32_t>;
    typedef Number Stored __attribute__((vector_size(WIDTH<float> * sizeof(E))));
    const LlrScale scale(format);
    E *const out = stored;
    const Index count = block.vectors() * users * most_bits;
    for (Index i = 0; i < count; i += WIDTH<float>) {
      const Stored values = __builtin_convertvector(scale.stored<E>(unaligned(from + i)), Stored);
      memcpy(out + i, &values, sizeof values);
    }
    each_symbol([=](Index theirs, Index ours, auto length)
                    ALWAYS_INLINE { memcpy(static_cast<E *>(to) + theirs, out + ours, length * sizeof(E)); });
  }

 private:
  // Calls work(the caller's index, the block's index, Constant<bits>) for each user's symbols.
  template <class Work> INLINE void each_symbol(Work work) const {
    for (Index k = 0; k < users; k++) switch (bits[k]) {
        case 1: of_user<1>(k, work); break;
        case 2: of_user<2>(k, work); break;
        case 4: of_user<4>(k, work); break;
        case 6: of_user<6>(k, work); break;
        default: of_user<8>(k, work);
      }
  }

  template <Index BITS, class Work> INLINE void of_user(Index k, Work work) const {
    const Block at = block;
    const Index by_symbol = format.symbol * (format.packed ? BITS : 1);
    const Index by_subcarrier = format.subcarrier * (format.packed ? BITS : 1);
    const Index first = k * format.user + at.symbol * by_symbol + at.subcarrier * by_subcarrier;
    const Index own = k * most_bits;
    const Index vector = users * most_bits;
    for (Index t = 0; t < at.symbols; t++)
#pragma GCC unroll 4
      for (Index f = 0; f < at.subcarriers; f++)
        work(first + t * by_symbol + f * by_subcarrier, own + (f * at.symbols + t) * vector,
             Constant<BITS>());
  }
};

}  // namespace
