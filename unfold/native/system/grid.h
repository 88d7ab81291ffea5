// A modulation for each user, as in mixed_constellation.py. All entries lie on the largest one's grid. A user
// with fewer levels takes the inner ones, and its gain goes into its column of H.
#pragma once
#include "runtime/memory.h"
#include "system/solve.h"

namespace {

constexpr float INVALID_LEVEL = -1e24;  // the logit of a level that an entry lacks

// Vectors of (re, im) pairs. With one modulation, and in the padding, they are those of the largest.
template <class T> struct Grid {
  using V = Lanes<T>;

  const bool mixed;
  V *gain;
  V *levels;          // how many
  V *skipped;         // the bits of an axis, after the sign, that all of these levels share
  V *invalid_levels;  // [most levels] vectors: zero, or INVALID_LEVEL
  Index bits;         // in a vector

  Grid(const Job &job, Arena &arena)
      : mixed(job.user_bits),
        gain(arena.take<V>(registers<T>(job.users))),
        levels(arena.take<V>(registers<T>(job.users))),
        skipped(arena.take<V>(registers<T>(job.users))),
        invalid_levels(arena.take<V>(job.levels * registers<T>(job.users))),
        bits(0) {
    const Index length = registers<T>(job.users) * WIDTH<T>;
    const Index most_bits = __builtin_ctzll(job.levels);
    for (Index i = 0; gain && i < length; i++) {
      const bool used = i < 2 * job.users && (job.axes == 2 || i % 2 == 0);
      const Index own_bits = used && mixed ? job.user_bits[i / 2] / 2 : most_bits;
      const Index own = Index(1) << own_bits;
      bits += used ? own_bits : 0;
      entries<T>(gain)[i] =
          own == job.levels ? 1 : sqrt(double(job.levels * job.levels - 1) / (own * own - 1));
      entries<T>(levels)[i] = own;
      entries<T>(skipped)[i] = most_bits - own_bits;
      for (Index l = 0; own < job.levels && l < job.levels; l++)
        entries<T>(invalid_levels)[l * length + i] =
            magnitude(2 * l + 1 - job.levels) < own ? 0 : INVALID_LEVEL;
    }
  }

  T gain_at(Index i) const { return entries<T>(gain)[i]; }
  T levels_at(Index i) const { return entries<T>(levels)[i]; }
};

}  // namespace
