/* The yardstick of two_layers.py: max-log LLRs for two layers by LORD (Siti and Fitz, 2006), with fixed
 * sizes, no prior and no checks. N, and the levels of an axis L, are set when compiling.
 *
 * The arrays are those of plain_mmse.c. Symbols count in the distance of two levels.
 */
#include "plain_lanes.h"

enum { BITS = 2 * __builtin_ctz(L) };

/* The compiler turns each of these loops into one instruction. */
static inline Floats lesser(Floats a, Floats b) {
  for (int lane = 0; lane < W; lane++) a[lane] = __builtin_fminf(a[lane], b[lane]);
  return a;
}
static inline Floats off_level(Floats x) {
  for (int lane = 0; lane < W; lane++)
    x[lane] -= __builtin_rintf(__builtin_fmaxf(__builtin_fminf(x[lane], L - 1), 0));
  return x;
}

static inline Complex inner(const Complex *a, const Complex *b) {
  Complex sum = {};
  EACH(n, N) sum = with_product(sum, 1, a[n], b[n]);
  return sum;
}

/* Writes the least cost with each level of each of the root's axes. */
static inline void tabulate(const Complex *root, const Complex *other, const Complex *y, Floats least[2][L]) {
  /* Take the other layer's column out of the root's and out of y. */
  const float spacing = __builtin_sqrtf(6.f / (L * L - 1));
  const float middle = (L - 1) / 2.f;
  const Floats power = inner(other, other).re + 1e-30f;
  const Complex leak = scaled(inner(other, root), 1 / power);
  const Complex seen = scaled(inner(other, y), 1 / power);
  Complex rest[N], left[N];
  EACH(n, N) rest[n] = with_product(root[n], -1, conjugate(leak), other[n]);
  EACH(n, N) left[n] = with_product(y[n], -1, conjugate(seen), other[n]);
  const Floats rest_power = inner(rest, rest).re + 1e-30f;
  const Complex alone = scaled(inner(rest, left), 1 / (rest_power * spacing));

  /* Work out what depends on the root's imaginary level. */
  Floats column_cost[L];
  Complex column[L];
  EACH(j, L) {
    column_cost[j] = rest_power * (alone.im - (j - middle)) * (alone.im - (j - middle));
    column[j].re = seen.re * (1 / spacing) + middle + leak.im * (j - middle);
    column[j].im = seen.im * (1 / spacing) + middle - leak.re * (j - middle);
    least[1][j] = (Floats){} + 1e30f;
  }

  /* Try each point, and slice the other layer. */
  _Pragma("GCC unroll 1") for (int i = 0; i < L; i++) {
    const Floats row_cost = rest_power * (alone.re - (i - middle)) * (alone.re - (i - middle));
    Floats in_row = (Floats){} + 1e30f;
    EACH(j, L) {
      const Floats re = off_level(column[j].re - leak.re * (i - middle));
      const Floats im = off_level(column[j].im - leak.im * (i - middle));
      const Floats cost = column_cost[j] + power * (re * re + im * im);
      in_row = lesser(in_row, cost);
      least[1][j] = lesser(least[1][j], cost + row_cost);
    }
    least[0][i] = in_row + row_cost;
  }
}

/* `elements` is at least W. The last register overlaps the one before. */
void plain_lord(long elements, const float *y, const float *h, float noise_var, float scale, int8_t *llr) {
  const float gain = scale * 6 / (L * L - 1) / noise_var;
  for (long next = 0; next < elements; next += W) {
    const long first = next + W <= elements ? next : elements - W;
    Complex samples[N], columns[2][N];
    EACH(n, N) samples[n] = load(y + 2 * (n * elements + first));
    EACH(k, 2) EACH(n, N) columns[k][n] = load(h + 2 * ((k * N + n) * elements + first));

    _Pragma("GCC unroll 1") for (int k = 0; k < 2; k++) {
      Floats least[2][L];
      tabulate(columns[k], columns[1 - k], samples, least);

      /* Compare the best level with each value of a bit. The labels are a Gray code from the top. */
      Words words[2] = {};
      EACH(bit, BITS) {
        Floats with[2] = {(Floats){} + 1e30f, (Floats){} + 1e30f};
        EACH(n, L) {
          const int value = ((n ^ n >> 1) >> (BITS - 1 - bit) / 2 & 1) ^ (bit > 1);
          with[value] = lesser(with[value], least[bit % 2][L - 1 - n]);
        }
        words[bit / 4] |= byte((with[0] - with[1]) * gain) << 8 * (bit % 4);
      }
      EACH(lane, W) {
        const int32_t own[2] = {words[0][lane], words[1][lane]};
        memcpy(llr + ((first + lane) * 2 + k) * BITS, own, BITS);
      }
    }
  }
}
