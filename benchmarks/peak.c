/* Prints how many float32 multiply-adds one core does in a second, from registers alone. */
#include <stdio.h>
#include <time.h>

#if defined __AVX512F__
#define BYTES 64
#elif defined __AVX__
#define BYTES 32
#else
#define BYTES 16
#endif
#define CHAINS 12
#define STEPS 10000000

typedef float Lanes __attribute__((vector_size(BYTES)));

int main(int argc, char **argv) {
  Lanes sums[CHAINS], factor = (Lanes){0} + 0.5f * argc;
  double best = 0, check = 0;
  for (int trial = 0; trial < 20; trial++) {
    const clock_t start = clock();
    for (int c = 0; c < CHAINS; c++) sums[c] = factor + (float)(c + trial);
    for (int step = 0; step < STEPS; step++)
#pragma GCC unroll 12
      for (int c = 0; c < CHAINS; c++) sums[c] = sums[c] * factor + factor;
    for (int c = 0; c < CHAINS; c++) check += sums[c][argc];
    const double rate = (double)STEPS * CHAINS * (BYTES / 4) * CLOCKS_PER_SEC / (clock() - start);
    best = rate > best ? rate : best;
  }
  printf("%g\n", best);
  return check <= 0;
}
