// Feeds the kernels of elements/ from a slot, with a subcarrier in each lane, and stores their LLRs in the
// caller's format. It leaves out the registers that need a second pass, and marks them in the job's flags.
#pragma once
#include "elements/problem.h"
#include "runtime/call_flags.h"
#include "slot/llrs.h"
#include "slot/samples.h"

namespace {

struct SlotFeed {
  using V = Lanes<float>;
  using P = Pair<float>;
  using Words = Unsigned<float>;
  static constexpr Index W = WIDTH<float>;
  static Index tasks(const Job &job) { return parts(job.channels, W); }

  ElementProblem<float> &problem;
  Call &call;
  const unfold_slot &slot;
  const Index steps;
  const LlrScale scale;
  V *const weights;  // that make each antenna's noise white; nothing if it is
  Index task = 0;
  Index first = 0;  // the first subcarrier in hand, and how many there are
  Index count = 0;
  Index channels[W], y_offsets[W];

  SlotFeed(ElementProblem<float> &problem, Arena &arena)
      : problem(problem),
        call(*problem.job.call),
        slot(call.slot),
        steps(slot.symbols),
        scale(slot.format),
        weights(call.shape.noise_kind == UNFOLD_VARIANCE ? nullptr : arena.reserve<V>(problem.job.antennas)) {
  }

  // The lanes past the end repeat the last subcarrier.
  NOT_INLINE void load_channels(Index which) {
    const bool has_noise = count && call.shape.shared_noise;
    task = which;
    first = call.first + task * W;
    count = at_most(problem.job.channels - task * W, W);
    Index h_offsets[W];
    for (Index lane = 0; lane < W; lane++) {
      const Index subcarrier = first + at_most(lane, count - 1);
      channels[lane] = call.shape.group == 1 ? subcarrier : uint32_t(subcarrier) / uint32_t(call.shape.group);
      h_offsets[lane] = channels[lane] * call.h.by_item;
      y_offsets[lane] = offset_of(call.y, subcarrier);
    }
    if (!has_noise) load_noise();
    load(call.h, h_offsets, 0, call.shape.group == 1 && are_adjacent(call.h, first, W), problem.h);
    if (weights) whiten(problem.h, problem.users);
  }

  bool accept(Whole<float> ill_conditioned, Whole<float> idle) {
    if (!any_of(ill_conditioned | idle)) return true;
    mark_ill_conditioned(problem.job.flags, task);
    return false;
  }

  NOT_INLINE void load_vectors(Index symbol) {
    load(call.y, y_offsets, symbol * call.y.by_symbol, are_adjacent(call.y, first, W), problem.y);
    if (weights) whiten(problem.y, 1);
  }

  NOT_INLINE void store(Index symbol, const V *sinr) {
    // An element with bad data gets zeros.
    V sum = problem.invalid;
    each(problem.users, [&](Index k) ALWAYS_INLINE {
      each(problem.modulations[k].bits,
           [&](Index bit) ALWAYS_INLINE { sum += problem.over_axes(problem.llr[k * MOST_AXIS_BITS + bit]); });
    });
    const Whole<float> good = 0 * sum == 0;
    for (Index lane = 0; any_of(~good) && lane < count; lane++) call.bad += !good[lane];

    each(problem.users, [&](Index k) ALWAYS_INLINE {
      if (slot.format.type == UNFOLD_INT8) store_user<int8_t>(k, symbol, good);
      else if (slot.format.type == UNFOLD_INT16) store_user<int16_t>(k, symbol, good);
      else store_user<float>(k, symbol, good);
    });
    if (slot.sinr && symbol == 0) add_sinr(sinr);
  }

 private:
  // As in whitening.h, the noise becomes that of the quietest antenna that is alive.
  void load_noise() {
    Index offsets[W];
    for (Index lane = 0; lane < W; lane++)
      offsets[lane] = channels[lane] * slot.noise.channel * Index(sizeof(float));
    const auto variance = [&](Index n) ALWAYS_INLINE {
      return gathered<V>(reinterpret_cast<const char *>(slot.noise.data + n), offsets);
    };
    V least = weights ? splat(float(INFINITY)) : variance(0);
    Whole<float> usable = least >= 0;
    for (Index n = 0; weights && n < problem.job.antennas; n++) {
      const V own = variance(n);
      usable &= own >= 0;
      weights[n] = own > 0 ? own : splat(float(INFINITY));
      least = at_most(least, weights[n]);
    }
    for (Index n = 0; weights && n < problem.job.antennas; n++) weights[n] = root(least / weights[n]);
    problem.noise_var = (usable & (least < INFINITY)) ? least : splat(float(NAN));
  }

  static INLINE void load(const Samples &samples, const Index *offsets, Index moved, bool adjacent, P *out) {
    with_type(samples.type, [&](auto type) ALWAYS_INLINE {
      const auto load_all = [&](auto read) ALWAYS_INLINE {
        const float factor = samples.scale;
        each(samples.entries,
             [&](Index i) ALWAYS_INLINE { out[i] = read(samples.starts[i] + moved) * factor; });
      };
      const auto side_by_side = [&](const char *from) ALWAYS_INLINE {
        const float *const numbers = reinterpret_cast<const float *>(from + offsets[0]);
        if constexpr (type == UNFOLD_FLOAT) return unzipped(unaligned(numbers), unaligned(numbers + W));
        Words words;
        memcpy(&words, from + offsets[0], sizeof words);
        return widened<type>(words);
      };
      const auto scattered = [&](const char *from) ALWAYS_INLINE {
        if constexpr (type == UNFOLD_FLOAT) return gathered_pairs<float>(from, offsets);
        return widened<type>(gathered<Words>(from, offsets));
      };
      if (adjacent) load_all(side_by_side);
      else load_all(scattered);
    });
  }

  // Weighs `length` numbers for each antenna. A dead one gives zeros, whatever it delivers.
  INLINE void whiten(P *samples, Index length) const {
    each(problem.job.antennas, [&](Index n) ALWAYS_INLINE {
      const V weight = weights[n];
      each(length, [&](Index i) ALWAYS_INLINE {
        P &sample = samples[n * length + i];
        sample = sample.each([&](V x, Index) ALWAYS_INLINE { return weight > 0 ? x * weight : V{}; });
      });
    });
  }

  // E is the caller's type.
  template <class E> INLINE void store_user(Index k, Index symbol, Whole<float> good) const {
    const unfold_llr_format &format = slot.format;
    const Index bits = call.bits[k];
    const Index unit = format.packed ? bits : 1;
    const Index pitch = format.subcarrier * unit;
    E *const out =
        static_cast<E *>(slot.llr) + k * format.user + symbol * format.symbol * unit + first * pitch;
    const V *const llr = &problem.llr[k * MOST_AXIS_BITS][RE];
    const float sign = slot.negated_qpsk && bits == 2 ? -1 : 1;

    // Packs a few LLRs of each element into a word, and stores it.
    const auto store_word = [&](Index from, auto length) ALWAYS_INLINE {
      Words words = {};
      each(length, [&](Index n) ALWAYS_INLINE {
        const Words stored = Words(scale.stored<E>(llr[from + n] * sign) & good);
        words |= (stored & (~0u >> (32 - 8 * sizeof(E)))) << (8 * sizeof(E) * n);
      });
      const auto store_lane = [&](Index lane) ALWAYS_INLINE {
        const uint32_t word = words[lane];
        memcpy(out + lane * pitch + from, &word, length * sizeof(E));
      };
      if (count == W) unrolled<W>(store_lane);
      else each(count, store_lane);
    };
    constexpr Index FULL = 4 / sizeof(E);
    Index done = 0;
#pragma GCC unroll 1
    for (; done + FULL <= bits; done += FULL) store_word(done, Constant<FULL>());
    if (FULL > 2 && done + 2 == bits) store_word(done, Constant<(FULL > 2 ? 2 : 1)>());
    if (FULL > 1 && bits == 1) store_word(0, Constant<1>());
  }

  void add_sinr(const V *sinr) {
    for (Index k = 0; k < problem.users; k++) {
      const Whole<float> counts = (sinr[k] > 0) & (lane_numbers<float>() < float(count));
      call.sinr[k].inverses += sum_of(counts ? 1 / sinr[k] : V{})[0];
      call.sinr[k].subcarriers -= sum_of(counts)[0];
    }
  }
};

}  // namespace
