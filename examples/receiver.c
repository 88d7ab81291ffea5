/* Detects a slot of 273 resource blocks with the C library, counts the bit errors, and times it.
 *
 *     make lib
 *     unfold-export soft schedule.h
 *     cc -O2 -I. -Ibuild/lib examples/receiver.c build/lib/libunfold.a -lm -o receiver && ./receiver
 *
 * Each subcarrier has its own iid channel, which holds for the slot's 14 symbols. An argument sets
 * the number of slots.
 */
#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "unfold.h"
#include "schedule.h"

enum { N = 64, K = 16, BITS = 4, SUBCARRIERS = 273 * 12, SYMBOLS = 14, MOST_SLOTS = 1000 };
static const float SNR_DB = 11;

static float h[SUBCARRIERS][N][K][2], y[SUBCARRIERS][SYMBOLS][N][2], noise_var[SUBCARRIERS];
static int8_t sent[SUBCARRIERS][SYMBOLS][K][BITS], llr[SUBCARRIERS][SYMBOLS][K][BITS];

static float gaussian(float variance) {
  const double u = (rand() + 1.0) / (RAND_MAX + 1.0), v = rand() / (RAND_MAX + 1.0);
  return (float)(sqrt(-2 * variance * log(u)) * cos(6.283185307 * v));
}

static void transmit(int f) {
  noise_var[f] = (float)K / N / powf(10, SNR_DB / 10);
  for (int i = 0; i < N * K * 2; i++) h[f][i / 2 / K][i / 2 % K][i % 2] = gaussian(0.5f / N);
  for (int t = 0; t < SYMBOLS; t++) {
    for (int i = 0; i < N * 2; i++) y[f][t][i / 2][i % 2] = gaussian(noise_var[f] / 2);
    for (int k = 0; k < K; k++) {
      int8_t *b = sent[f][t][k];
      for (int i = 0; i < BITS; i++) b[i] = rand() >> 8 & 1;
      const float re = (1 - 2 * b[0]) * (1 + 2 * b[2]) / sqrtf(10),
                  im = (1 - 2 * b[1]) * (1 + 2 * b[3]) / sqrtf(10);
      for (int n = 0; n < N; n++) {
        y[f][t][n][0] += h[f][n][k][0] * re - h[f][n][k][1] * im;
        y[f][t][n][1] += h[f][n][k][0] * im + h[f][n][k][1] * re;
      }
    }
  }
}

/* Returns the microseconds that the LLRs of these vectors take. */
static double timed(unfold_detector *detector, int first, int channels, int vectors) {
  struct timespec start, end;
  clock_gettime(CLOCK_MONOTONIC, &start);
  const unfold_status status =
      unfold_llrs_int8(detector, channels, vectors, &y[first][0][0][0], &h[first][0][0][0], &noise_var[first],
                       NULL, 4, &llr[first][0][0][0]);
  clock_gettime(CLOCK_MONOTONIC, &end);
  if (status) fprintf(stderr, "%s\n", unfold_message(status)), exit(1);
  return 1e6 * (end.tv_sec - start.tv_sec) + 1e-3 * (end.tv_nsec - start.tv_nsec);
}

static int rising(const void *a, const void *b) { return (*(const double *)a > *(const double *)b) * 2 - 1; }

static void report(const char *what, double *times, int count) {
  qsort(times, count, sizeof *times, rising);
  printf("%s: median %.1f us, 99th percentile %.1f us\n", what, times[count / 2], times[count * 99 / 100]);
}

int main(int argc, char **argv) {
  static double slot_times[MOST_SLOTS], vector_times[SUBCARRIERS];
  const int slots = argc > 1 ? atoi(argv[1]) : 10;
  unfold_detector *detector;
  const unfold_status status = unfold_create(&unfold_exported, N, K, &detector);
  if (status || unfold_bits(detector) != BITS || slots < 1 || slots > MOST_SLOTS) {
    fprintf(stderr, "%s\n",
            status ? unfold_message(status) : "Export a 16-QAM schedule, and ask for 1 to 1,000 slots.");
    unfold_destroy(detector);
    return 1;
  }
  long errors = 0;
  for (int slot = 0; slot < slots; slot++) {
    for (int f = 0; f < SUBCARRIERS; f++) transmit(f);
    slot_times[slot] = timed(detector, 0, SUBCARRIERS, SYMBOLS);
    for (size_t i = 0; i < sizeof llr; i++) errors += (((int8_t *)llr)[i] > 0) != ((int8_t *)sent)[i];
  }
  for (int f = 0; f < SUBCARRIERS; f++) vector_times[f] = timed(detector, f, 1, 1);
  printf("bit error rate: %.2e\n", (double)errors / slots / sizeof llr);
  report("one vector", vector_times, SUBCARRIERS);
  report("one slot", slot_times, slots);
  unfold_destroy(detector);
  return 0;
}
