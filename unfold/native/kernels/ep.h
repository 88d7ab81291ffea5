// baselines/ep.py: expectation propagation, with one vector in each lane. Each layer needs the mean
// and the diagonal of a different inverse in each lane. One blocked Cholesky recurrence, run over the
// rows of A, of b and of I, gives L, L^-1 b and L^-T; the rows of L^-T replace those of L.
#pragma once
#include "../soft.h"

namespace {

template <class T> struct Ep {
  using V = Lanes<T>;
  static constexpr T FIRST = 0.4, STEP = 0.1, SHARPEST = 1000;
  static Index tasks(const Job &job) { return Tile<T>::tasks(job); }

  const Job &job;
  Channel<T> channel;
  Tile<T> tile;
  TileSoft<T> soft;
  const Index hop, used, size, pitch;  // `size` pads the `used` entries; `pitch` avoids cache aliasing
  V *rows, *load, *pull, *mean, *variance, *prior, *logits, *x;

  Ep(const Job &job, Arena &arena)
      : job(job),
        channel(job, arena),
        tile(job, arena),
        soft(job, arena),
        hop(3 - job.axes),
        used(job.axes * job.users),
        size(round_up(used, 4)),
        pitch(size + 2),
        rows(arena.take<V>((size + 2) * pitch)),
        load(arena.take<V>(size)),
        pull(arena.take<V>(size)),
        mean(arena.take<V>(size)),
        variance(arena.take<V>(size)),
        prior(arena.take<V>(size * job.levels)),
        logits(arena.take<V>(tile.size * job.levels)),
        x(arena.take<V>(tile.size)) {}

  void run(Index index) {
    tile.load(index, channel);
    const V floor = splat(soft.system.least_load()), noise = soft.noise(tile);
    for (Index i = 0; i < size; i++) load[i] = noise * T(job.axes), pull[i] = V{};
    if (job.prior) take_prior(noise);
    for (Index i = 0; i < size; i++) load[i] *= FIRST, pull[i] *= FIRST;
    for (Index n = 0; n < job.layers && !interrupted(job.watch); n++) {
      for (Index i = 0; i < size; i++) load[i] = at_least(load[i], floor);
      if (tile.shared) marginals(tile.gram);
      else marginals(reinterpret_cast<const V *>(tile.gram));
      switch (job.levels) {
        case 2: match<2>(noise); break;
        case 4: match<4>(noise); break;
        case 8: match<8>(noise); break;
        default: match<16>(noise);
      }
      if (job.trace) decide(static_cast<T *>(job.trace) + n * job.channels * job.vectors * 2 * job.users);
    }
    decide(static_cast<T *>(job.x));
    if (soft.soft.wanted()) soft.write(tile, logits, x);
  }

 private:
  void take_prior(V noise) {
    Prior<T> &one = soft.linear.prior;
    for (Index lane = 0; lane < WIDTH<T>; lane++) {
      one.load(tile.first + at_most(lane, tile.count - 1));
      for (Index i = 0; i < used; i++) {
        load[i][lane] = noise[lane] / entries<T>(one.variance)[i * hop];
        pull[i][lane] = load[i][lane] * entries<T>(one.mean)[i * hop];
        for (Index l = 0; l < job.levels; l++)
          prior[i * job.levels + l][lane] = entries<T>(one.logits + l * soft.system.regs)[i * hop];
      }
    }
  }

  struct Block {
    V at[2][4];
  };

  // Rows i and i + 1 and columns j to j + 3 of the real G.
  template <class E> INLINE Block of_gram(const E *gram, Index i, Index j) const {
    Block block;
    const E *first = gram + i * hop / 2 * tile.size + j * hop;
    for (Index c = 0; c < 4; c++)
      if (hop == 2) block.at[0][c] = first[2 * c] - V{}, block.at[1][c] = first[tile.size + 2 * c] - V{};
      else block.at[0][c] = first[c] - V{}, block.at[1][c] = (c & 1 ? first[c - 1] : -first[c + 1]) - V{};
    return block;
  }

  // Takes off the products of rows i and i + 1 with rows j to j + 3, over the columns `from` to j.
  INLINE void reduce(Block &block, Index i, Index j, Index from) const {
    const V *a = rows + i * pitch, *b = rows + j * pitch;
#pragma GCC unroll 2
    for (Index k = from; k < j; k++)
#pragma GCC unroll 4
      for (Index c = 0; c < 4; c++) {
        const V pivot = in_register(b[c * pitch + k]);
        block.at[0][c] -= a[k] * pivot, block.at[1][c] -= a[pitch + k] * pivot;
      }
  }

  // Writes `mean` = A^-1 (b + pull) and `variance` = diag(A^-1), for A = G + diag(load).
  template <class E> void marginals(const E *gram) {
    for (Index i = 0; i < size; i++) mean[i] = variance[i] = V{};
    for (Index j = 0; j < size; j += 4) {
      Block halves[2] = {of_gram(gram, j, j), of_gram(gram, j + 2, j)};
      reduce(halves[0], j, j, 0), reduce(halves[1], j + 2, j, 0);
      V corner[4][4];  // the factor's diagonal block, with reciprocals on its diagonal
#pragma GCC unroll 4
      for (Index r = 0; r < 4; r++)
#pragma GCC unroll 4
        for (Index c = 0; c <= r; c++) {
          V entry = halves[r / 2].at[r % 2][c];
          for (Index k = 0; k < c; k++) entry -= corner[r][k] * corner[c][k];
          corner[r][c] = c < r ? entry * corner[c][c] : 1 / root(at_least(entry, V{}) + load[j + r]);
        }
      const auto finish = [&](Block &block, Index i, Index from) __attribute__((always_inline)) {
        reduce(block, i, j, from);
#pragma GCC unroll 8
        for (Index n = 0; n < 8; n++) {
          V *const row = block.at[n % 2];
          const Index c = n / 2;
          for (Index k = 0; k < c; k++) row[c] -= row[k] * corner[c][k];
          rows[(i + n % 2) * pitch + j + c] = row[c] *= corner[c][c];
        }
      };
      for (Index i = j + 4; i < size; i += 2) {
        Block block = of_gram(gram, i, j);
        finish(block, i, 0);
      }
      Block right = {};
      for (Index c = 0; c < 4; c++) right.at[0][c] = tile.b[(j + c) * hop] + pull[j + c];
      finish(right, size, 0);
      for (Index i = 0; i < j + 4; i += 2) {
        Block block = {};
        if (i == j) block.at[0][0] = block.at[1][1] = splat(T(1));
        if (i == j + 2) block.at[0][2] = block.at[1][3] = splat(T(1));
        finish(block, i, i);
        for (Index r = 0; r < 2; r++) {
          V m = mean[i + r], v = variance[i + r];
          for (Index c = 0; c < 4; c++)
            m += block.at[r][c] * right.at[0][c], v += block.at[r][c] * block.at[r][c];
          mean[i + r] = m, variance[i + r] = v;
        }
      }
    }
  }

  // Writes each entry's logits, and moves its Gaussian factor towards their moments.
  template <Index LEVELS> void match(V noise) {
    const Alphabet<T> &alphabet = soft.system.alphabet;
    const V sharpness = 1 / noise;
    for (Index i = 0; i < used; i++) {
      const V inverse = 1 / variance[i], precision = at_least(inverse - load[i], V{}),
              evidence = mean[i] * inverse - pull[i];
      V *const own = logits + i * hop * LEVELS;
      V top = splat(-Real<T>::huge), p[LEVELS], mass = {}, first = {}, second = {};
      for (Index l = 0; l < LEVELS; l++) {
        own[l] = alphabet.level(l) * (evidence - precision * (alphabet.level(l) / 2)) * sharpness +
                 prior[i * LEVELS + l];
        top = at_least(own[l], top);
      }
      for (Index l = 0; l < LEVELS; l++)
        mass += p[l] = exponential(own[l] - top), first += p[l] * alphabet.level(l);
      first /= mass;
      for (Index l = 0; l < LEVELS; l++)
        second += p[l] * (alphabet.level(l) - first) * (alphabet.level(l) - first);
      const V total = at_most(noise * mass / at_least(second, splat(Real<T>::tiny)), precision * SHARPEST);
      const auto sound = total > precision;
      load[i] += sound ? STEP * (total - precision - load[i]) : V{};
      pull[i] += sound ? STEP * (total * first - evidence - pull[i]) : V{};
    }
  }

  void decide(T *out) {
    for (Index i = 0; i < 2 * job.users; i += hop) {
      V top = logits[i * job.levels], level = splat(soft.system.alphabet.level(0));
      for (Index l = 1; l < job.levels; l++) {
        level = logits[i * job.levels + l] > top ? splat(soft.system.alphabet.level(l)) : level;
        top = at_least(top, logits[i * job.levels + l]);
      }
      x[i] = level + 0 * top;
    }
    tile.write(x, out);
  }
};

}  // namespace
