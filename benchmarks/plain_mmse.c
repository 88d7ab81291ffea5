/* The yardstick of elements.py: an MMSE equaliser and a max-log demapper for 16-QAM, as a receiver would
 * have them. It has an element in each lane, fixed sizes, and no checks. N and K are set when compiling.
 *
 * y is [N][elements] and h [K][N][elements], complex. The LLRs are [elements][K][4], times `scale`.
 */
#include "plain_lanes.h"

/* Returns the LLRs of an axis in bytes 0 and 2. x is in margins, with the variance 2 / sharpness. */
static inline Words demapped(Floats x, Floats sharpness) {
  const Floats size = (Floats)((Words)x & 0x7fffffff);
  const Floats beyond = chosen(size > 2, size - 2, (Floats){});
  return byte(-(x + chosen(x < 0, -beyond, beyond)) * sharpness) | byte((size - 2) * sharpness) << 16;
}

/* `elements` is at least W. The last register overlaps the one before. */
void plain_mmse(long elements, const float *y, const float *h, float noise_var, float scale, int8_t *llr) {
  for (long next = 0; next < elements; next += W) {
    /* Form the lower triangle of G + noise_var I, and b. */
    const long first = next + W <= elements ? next : elements - W;
    Complex a[K][K] = {};
    Complex b[K] = {};
    for (int n = 0; n < N; n++) {
      Complex row[K];
      EACH(k, K) row[k] = load(h + 2 * ((k * N + n) * elements + first));
      const Complex sample = load(y + 2 * (n * elements + first));
      EACH(i, K) b[i] = with_product(b[i], 1, row[i], sample);
      EACH(i, K) EACH(j, i + 1) a[i][j] = with_product(a[i][j], 1, row[i], row[j]);
    }

    /* Factorise it as L D L^H, and turn b into L^-1 b and the identity into L^-1. */
    Floats over_pivot[K];
    Complex inverse[K][K] = {};
    EACH(k, K) {
      over_pivot[k] = 1 / (a[k][k].re + noise_var);
      inverse[k][k].re += 1;
      EACH(i, K) if (i > k) {
        const Complex factor = scaled(a[i][k], over_pivot[k]);
        EACH(j, i + 1) if (j > k) a[i][j] = with_product(a[i][j], -1, a[j][k], factor);
        EACH(j, k + 1) inverse[i][j] = with_product(inverse[i][j], -1, conjugate(factor), inverse[k][j]);
        b[i] = with_product(b[i], -1, conjugate(factor), b[k]);
      }
    }

    EACH(k, K) {
      /* Find the layer's estimate and its error variance. */
      Complex x = {};
      Floats variance = {};
      EACH(i, K) if (i >= k) {
        const Complex weighted = scaled(inverse[i][k], over_pivot[i]);
        x = with_product(x, 1, weighted, b[i]);
        variance += noise_var * (weighted.re * inverse[i][k].re + weighted.im * inverse[i][k].im);
      }

      /* Give it a gain of one, and demap it. */
      x = scaled(x, 3.16227766f / (1 - variance));
      const Floats sharpness = 0.4f * scale * (1 - variance) / variance;
      const Words bytes = demapped(x.re, sharpness) | demapped(x.im, sharpness) << 8;
      EACH(lane, W) memcpy(llr + 4 * ((first + lane) * K + k), (const int32_t *)&bytes + lane, 4);
    }
  }
}
