// Feeds the lanes from a job's arrays. Each lane takes a strip of one channel's vectors, which share what
// is prepared for it. Lanes and strips that run past the end repeat the last vector.
#pragma once
#include "elements/problem.h"
#include "runtime/call_flags.h"
#include "simd/gather.h"

namespace {

template <class T> struct ArrayFeed {
  using V = Lanes<T>;
  using P = Pair<T>;
  static constexpr Index W = WIDTH<T>;
  static constexpr Index LONGEST_STRIP = 64;

  // Few channels are cut into more strips, so that they fill the lanes several times.
  static Index strip_length(const Job &job) {
    const Index wanted =
        at_least(parts(4 * W, at_least(job.channels, Index(1))), parts(job.vectors, LONGEST_STRIP));
    return at_least(parts(job.vectors, wanted), Index(1));
  }
  static Index tasks(const Job &job) {
    return parts(job.channels * parts(job.vectors, strip_length(job)), W);
  }

  ElementProblem<T> &problem;
  const Job &job;
  const Index steps, strips;  // the vectors in a strip, and the strips of a channel
  const Index bits;           // of a symbol in the arrays
  Index channel[W], first[W], vector[W];

  ArrayFeed(ElementProblem<T> &problem, Arena &)
      : problem(problem),
        job(problem.job),
        steps(strip_length(job)),
        strips(parts(job.vectors, steps)),
        bits(job.axes * __builtin_ctzll(job.levels)) {}

  NOT_INLINE void load_channels(Index task) {
    // Give each lane the next strip.
    Index which = task * W / strips;
    Index strip = task * W % strips;
    for (Index lane = 0; lane < W; lane++) {
      channel[lane] = at_most(which, job.channels - 1);
      first[lane] = (which < job.channels ? strip : strips - 1) * steps;
      problem.noise_var[lane] = static_cast<const T *>(job.noise_var)[channel[lane]];
      strip = strip + 1 < strips ? strip + 1 : 0;
      which += !strip;
    }
    load(job.h, channel, job.antennas * job.users, problem.h);
  }

  // Notes the channels that need a second pass, and returns whether to detect.
  bool accept(Whole<T> ill_conditioned, Whole<T> idle) {
    if (any_of(idle)) mark_idle(job.flags);
    for (Index lane = 0; any_of(ill_conditioned) && lane < W; lane++)
      if (ill_conditioned[lane]) mark_ill_conditioned(job.flags, channel[lane]);
    return true;
  }

  NOT_INLINE void load_vectors(Index step) {
    for (Index lane = 0; lane < W; lane++)
      vector[lane] = channel[lane] * job.vectors + at_most(first[lane] + step, job.vectors - 1);
    load(job.y, vector, job.antennas, problem.y);
    for (Index k = 0; job.prior && k < job.users; k++)
      for (Index bit = 0; bit < job.axes * problem.modulations[k].bits; bit++)
        for (Index lane = 0; lane < W; lane++)
          problem.prior[k * MOST_AXIS_BITS + bit / 2][bit % 2][lane] =
              static_cast<const T *>(job.prior)[(vector[lane] * job.users + k) * bits + bit];
  }

  // `sinr` is each user's, after LMMSE. The bits that a user lacks get zero.
  NOT_INLINE void store(Index, const V *sinr) const {
    each(job.users, [&](Index k) ALWAYS_INLINE {
      const Modulation<T> &own = problem.modulations[k];
      const P x = {problem.x[k][RE], job.axes == 2 ? problem.x[k][IM] : V{}};
      if (job.x) put(x * (problem.half_distance * own.gain), 2, job.x, 2 * job.users, 2 * k);
      if (job.sinr) put({sinr[k], V{}}, 1, job.sinr, job.users, k);
      for (Index bit = 0; job.llr && 2 * bit < bits; bit++) {
        const P llr = bit < own.bits ? problem.llr[k * MOST_AXIS_BITS + bit] : P{};
        put(llr, job.axes, job.llr, job.users * bits, k * bits + 2 * bit);
      }
    });
  }

 private:
  // Each lane loads one of the rows of an array, which have `length` complex numbers.
  static INLINE void load(const void *array, const Index *rows, Index length, P *out) {
    Index offsets[W];
    for (Index lane = 0; lane < W; lane++) offsets[lane] = rows[lane] * length * 2 * sizeof(T);
    each(length, [&](Index i) ALWAYS_INLINE {
      out[i] = gathered_pairs<T>(static_cast<const char *>(array) + i * 2 * sizeof(T), offsets);
    });
  }

  // Each lane stores one or both parts at place `at` of its vector's row, which has `length` numbers.
  INLINE void put(P value, Index count, void *array, Index length, Index at) const {
    value = value + problem.invalid;
    const V pairs[2] = {zipped<0>(value[RE], value[IM]), zipped<1>(value[RE], value[IM])};
    for (Index lane = 0; lane < W; lane++) {
      T *const out = static_cast<T *>(array) + vector[lane] * length + at;
      if (count == 2) memcpy(out, entries<T>(pairs) + 2 * lane, 2 * sizeof(T));
      else *out = entries<T>(pairs)[2 * lane];
    }
  }
};

}  // namespace
