// baselines/ep.py: expectation propagation, with one vector in each lane. Each layer needs the mean and the
// diagonal of a different inverse in each lane. One blocked Cholesky recurrence, run over the rows of A, of b
// and of I, gives L, L^-1 b and L^-T; the rows of L^-T replace those of L.
#pragma once
#include "llr/stage.h"

namespace {

template <class T> struct Ep {
  using V = Lanes<T>;
  static constexpr T FIRST = 0.4;
  static constexpr T STEP = 0.1;
  static constexpr T SHARPEST = 1000;
  static Index tasks(const Job &job) { return Tile<T>::tasks(job); }

  const Job &job;
  Channel<T> channel;
  Tile<T> tile;
  TileLlrStage<T> out;
  const Index hop, used;      // entry i here is the tile's i * hop, and `used` of them have levels
  const Index size;           // that number, padded
  const Index pitch;          // of `rows`, which avoids cache aliasing
  V *rows;                    // [size + 2, pitch]: the recurrence's, with those of b last
  V *loading, *natural_mean;  // [size]: each entry's Gaussian factor
  V *mean, *variance;         // [size]
  V *prior, *logits;          // [size, levels], and [the tile's entries, levels]
  V *x, *symbols;             // the decisions, on the grid and with the users' gains

  Ep(const Job &job, Arena &arena)
      : job(job),
        channel(job, arena),
        tile(job, arena),
        out(job, arena),
        hop(3 - job.axes),
        used(job.axes * job.users),
        size(round_up(used, 4)),
        pitch(size + 2),
        rows(arena.take<V>((size + 2) * pitch)),
        loading(arena.take<V>(size)),
        natural_mean(arena.take<V>(size)),
        mean(arena.take<V>(size)),
        variance(arena.take<V>(size)),
        prior(arena.take<V>(size * job.levels)),
        logits(arena.take<V>(tile.size * job.levels)),
        x(arena.take<V>(tile.size)),
        symbols(arena.take<V>(tile.size)) {
    const Grid<T> &grid = channel.grid;
    for (Index i = 0; prior && grid.mixed && i < used; i++)
      for (Index l = 0; l < job.levels; l++)
        prior[i * job.levels + l] = splat(entries<T>(grid.invalid_levels + l * out.system.regs)[i]);
  }

  void run(Index index) {
    tile.load(index, channel);
    const V floor = splat(out.system.least_loading());
    const V noise = out.noise(tile);

    // The first factors are the prior, made wider.
    for (Index i = 0; i < size; i++) {
      const T gain = i < used ? channel.grid.gain_at(i * hop) : 1;
      loading[i] = noise * T(job.axes) * FIRST * (gain * gain);
      natural_mean[i] = V{};
    }
    if (job.prior) take_prior(noise);

    for (Index n = 0; n < job.layers && !interrupted(job.flags); n++) {
      for (Index i = 0; i < size; i++) loading[i] = at_least(loading[i], floor);
      if (tile.shared) marginals(tile.gram);
      else marginals(reinterpret_cast<const V *>(tile.gram));
      with_levels(job.levels, [&](auto levels) { match<levels>(noise); });
      if (job.trace) decide(static_cast<T *>(job.trace) + n * job.channels * job.vectors * 2 * job.users);
    }
    decide(static_cast<T *>(job.x));
    if (out.stage.wanted()) out.write(tile, logits, x);
  }

 private:
  void take_prior(V noise) {
    Prior<T> &one = out.linear.prior;
    for (Index lane = 0; lane < WIDTH<T>; lane++) {
      one.load(tile.first + at_most(lane, tile.count - 1), job.prior);
      for (Index i = 0; i < used; i++) {
        loading[i][lane] = noise[lane] / entries<T>(one.variance)[i * hop] * FIRST;
        natural_mean[i][lane] = loading[i][lane] * entries<T>(one.mean)[i * hop];
        for (Index l = 0; l < job.levels; l++)
          prior[i * job.levels + l][lane] = entries<T>(one.logits + l * out.system.regs)[i * hop];
      }
    }
  }

  // Two rows and four columns, which stay in registers. Entry n is in row n % 2 and column n / 2.
  struct Block {
    V at[8];
  };

  // Rows i and i + 1 and columns j to j + 3 of the real G.
  template <class E> INLINE Block of_gram(const E *gram, Index i, Index j) const {
    Block block;
    const E *const first = gram + i * hop / 2 * tile.size + j * hop;
    unrolled<4>([&](auto c) ALWAYS_INLINE {
      const E rotated = c & 1 ? first[c - 1] : -first[c + 1];
      block.at[2 * c] = first[hop * c] - V{};
      block.at[2 * c + 1] = (hop == 2 ? first[tile.size + 2 * c] : rotated) - V{};
    });
    return block;
  }

  // The same part of the identity.
  static INLINE Block of_identity(Index i, Index j) {
    Block block;
    unrolled<8>([&](auto n) ALWAYS_INLINE { block.at[n] = i + n % 2 == j + n / 2 ? splat(T(1)) : V{}; });
    return block;
  }

  // Takes off the products of rows i and i + 1 with rows j to j + 3, over the columns `from` to j.
  INLINE void reduce(Block &block, Index i, Index j, Index from) const {
    const V *const a = rows + i * pitch;
    const V *const b = rows + j * pitch;
#pragma GCC unroll 2
    for (Index k = from; k < j; k++)
      unrolled<4>([&](auto c) ALWAYS_INLINE {
        const V pivot = in_register(b[c * pitch + k]);
        block.at[2 * c] -= a[k] * pivot;
        block.at[2 * c + 1] -= a[pitch + k] * pivot;
      });
  }

  // The factor's diagonal block at j, with reciprocals on its diagonal. Entry 4 r + c is in row r.
  struct Corner {
    V at[16];
  };
  template <class E> INLINE Corner corner_at(const E *gram, Index j) const {
    Block upper = of_gram(gram, j, j);
    Block lower = of_gram(gram, j + 2, j);
    reduce(upper, j, j, 0);
    reduce(lower, j + 2, j, 0);
    Corner corner;
    unrolled<16>([&](auto n) ALWAYS_INLINE {
      constexpr Index r = n / 4;
      constexpr Index c = n % 4;
      if constexpr (c <= r) {
        V entry = (r < 2 ? upper : lower).at[2 * c + r % 2];
        unrolled<c>([&](auto k) ALWAYS_INLINE { entry -= corner.at[4 * r + k] * corner.at[4 * c + k]; });
        corner.at[n] = c < r ? entry * corner.at[5 * c] : 1 / root(at_least(entry, V{}) + loading[j + r]);
      }
    });
    return corner;
  }

  // Completes the recurrence for rows i and i + 1 in the columns from j on, and stores them.
  INLINE void finish(Block &block, const Corner &corner, Index i, Index j, Index from) {
    reduce(block, i, j, from);
    unrolled<8>([&](auto n) ALWAYS_INLINE {
      constexpr Index r = n % 2;
      constexpr Index c = n / 2;
      unrolled<c>([&](auto k)
                      ALWAYS_INLINE { block.at[2 * c + r] -= block.at[2 * k + r] * corner.at[4 * c + k]; });
      block.at[n] *= corner.at[5 * c];
      rows[(i + r) * pitch + j + c] = block.at[n];
    });
  }

  // Writes `mean` = A^-1 (b + natural_mean) and `variance` = diag(A^-1), for A = G + diag(loading).
  template <class E> void marginals(const E *gram) {
    memset(mean, 0, size * sizeof(V));
    memset(variance, 0, size * sizeof(V));
    for (Index j = 0; j < size; j += 4) {
      // Four more columns of L.
      const Corner corner = corner_at(gram, j);
      for (Index i = j + 4; i < size; i += 2) {
        Block block = of_gram(gram, i, j);
        finish(block, corner, i, j, 0);
      }

      // Four more entries of L^-1 (b + natural_mean).
      Block right;
      unrolled<4>([&](auto c) ALWAYS_INLINE {
        right.at[2 * c] = tile.b[(j + c) * hop] + natural_mean[j + c];
        right.at[2 * c + 1] = V{};
      });
      finish(right, corner, size, j, 0);

      // Four more columns of L^-T, and their share of both results.
      for (Index i = 0; i < j + 4; i += 2) {
        Block block = of_identity(i, j);
        finish(block, corner, i, j, i);
        unrolled<2>([&](auto r) ALWAYS_INLINE {
          V m = mean[i + r];
          V v = variance[i + r];
          unrolled<4>([&](auto c) ALWAYS_INLINE {
            m += block.at[2 * c + r] * right.at[2 * c];
            v += block.at[2 * c + r] * block.at[2 * c + r];
          });
          mean[i + r] = m;
          variance[i + r] = v;
        });
      }
    }
  }

  // Writes each entry's logits, and moves its Gaussian factor towards their moments.
  template <Index LEVELS> void match(V noise) {
    const T half_distance = out.system.alphabet.half_distance;
    const auto level = [&](Index l) ALWAYS_INLINE { return (2 * l + 1 - LEVELS) * half_distance; };
    const V sharpness = 1 / noise;
#pragma GCC unroll 1
    for (Index i = 0; i < used; i++) {
      // Take the entry's own factor out, which leaves its cavity, and score the levels.
      const V inverse = 1 / variance[i];
      const V precision = at_least(inverse - loading[i], V{});
      const V likelihood_slope = mean[i] * inverse - natural_mean[i];
      V *const own = logits + i * hop * LEVELS;
      V top = splat(-Real<T>::huge);
      UNROLLED for (Index l = 0; l < LEVELS; l++) {
        own[l] =
            level(l) * (likelihood_slope - precision * (level(l) / 2)) * sharpness + prior[i * LEVELS + l];
        top = at_least(own[l], top);
      }

      // Find their mean and their variance.
      V p[LEVELS];
      V mass = {};
      V first = {};
      V second = {};
      UNROLLED for (Index l = 0; l < LEVELS; l++) {
        p[l] = exponential(own[l] - top);
        mass += p[l];
        first += p[l] * level(l);
      }
      first /= mass;
      UNROLLED for (Index l = 0; l < LEVELS; l++)
        second += p[l] * (level(l) - first) * (level(l) - first);

      // Move the factor, unless it would get a negative variance.
      const V total = at_most(noise * mass / at_least(second, splat(Real<T>::tiny)), precision * SHARPEST);
      const auto sound = total > precision;
      loading[i] += sound ? STEP * (total - precision - loading[i]) : V{};
      natural_mean[i] += sound ? STEP * (total * first - likelihood_slope - natural_mean[i]) : V{};
    }
  }

  // Writes the likeliest levels to x and to the rows at `to`.
  void decide(T *to) {
    for (Index i = 0; i < 2 * job.users; i += hop) {
      V top = logits[i * job.levels];
      V level = splat(out.system.alphabet.level(0));
      for (Index l = 1; l < job.levels; l++) {
        level = logits[i * job.levels + l] > top ? splat(out.system.alphabet.level(l)) : level;
        top = at_least(top, logits[i * job.levels + l]);
      }
      x[i] = level + 0 * top;
      symbols[i] = x[i] * channel.grid.gain_at(i);
    }
    if (to) tile.write(symbols, to);
  }
};

}  // namespace
