/* Detects a slot of 273 resource blocks with the C library, counts the bit errors, and times it.
 * It is both C and C++.
 *
 *     make install PREFIX=$HOME/.local
 *     unfold-export soft schedule.h
 *     cc -O2 -I. examples/receiver.c $(pkg-config --cflags --libs unfold) -o receiver && ./receiver
 *
 * The arrays are srsRAN's: bfloat16 with the subcarrier fastest, a noise variance for each port, and for
 * each user int8 LLRs that are positive for a zero and stay within 120. Each subcarrier has its own iid
 * channel, which holds for the slot's 14 symbols. An argument sets the number of slots.
 */
#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "unfold.h"
#include "schedule.h"

enum { N = 64, K = 16, BITS = 4, SUBCARRIERS = 273 * 12, SYMBOLS = 14, MOST_SLOTS = 1000 };
static const float SNR_DB = 11;

static uint16_t h[K][N][SUBCARRIERS][2], y[N][SYMBOLS][SUBCARRIERS][2];
static float noise_var[N];
static int8_t sent[K][SYMBOLS][SUBCARRIERS][BITS], llr[K][SYMBOLS][SUBCARRIERS][BITS];

static float gaussian(float variance) {
  const double u = (rand() + 1.0) / (RAND_MAX + 1.0);
  const double v = rand() / (RAND_MAX + 1.0);
  return (float)(sqrt(-2 * variance * log(u)) * cos(6.283185307 * v));
}

static uint16_t bfloat16(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return (uint16_t)((bits + 0x8000) >> 16);
}

static void transmit(int f) {
  /* Draw the channel. */
  float gains[K][N][2];
  for (int k = 0; k < K; k++)
    for (int i = 0; i < 2 * N; i++) {
      gains[k][i / 2][i % 2] = gaussian(0.5f / (float)N);
      h[k][i / 2][f][i % 2] = bfloat16(gains[k][i / 2][i % 2]);
    }

  /* Add each user's 16-QAM symbol to the noise. */
  for (int t = 0; t < SYMBOLS; t++) {
    float sum[N][2];
    for (int i = 0; i < 2 * N; i++) sum[i / 2][i % 2] = gaussian(noise_var[i / 2] / 2);
    for (int k = 0; k < K; k++) {
      int8_t *const b = sent[k][t][f];
      for (int i = 0; i < BITS; i++) b[i] = rand() >> 8 & 1;
      const float re = (1 - 2 * b[0]) * (1 + 2 * b[2]) / sqrtf(10);
      const float im = (1 - 2 * b[1]) * (1 + 2 * b[3]) / sqrtf(10);
      for (int n = 0; n < N; n++) {
        sum[n][0] += gains[k][n][0] * re - gains[k][n][1] * im;
        sum[n][1] += gains[k][n][0] * im + gains[k][n][1] * re;
      }
    }
    for (int i = 0; i < 2 * N; i++) y[i / 2][t][f][i % 2] = bfloat16(sum[i / 2][i % 2]);
  }
}

/* Describes the arrays above. `bits` could give each user its own modulation. */
static unfold_slot described(void) {
  unfold_slot slot;
  memset(&slot, 0, sizeof slot);
  slot.size = sizeof slot;
  slot.antennas = N;
  slot.users = K;
  slot.subcarriers = SUBCARRIERS;
  slot.symbols = SYMBOLS;

  slot.y.data = y;
  slot.y.type = UNFOLD_BFLOAT16;
  slot.y.antenna = SYMBOLS * SUBCARRIERS;
  slot.y.symbol = SUBCARRIERS;
  slot.y.subcarrier = 1;

  slot.h.data = h;
  slot.h.type = UNFOLD_BFLOAT16;
  slot.h.user = N * SUBCARRIERS;
  slot.h.antenna = SUBCARRIERS;
  slot.h.subcarrier = 1;

  slot.noise.data = noise_var;
  slot.noise.kind = UNFOLD_PER_ANTENNA;

  slot.llr = llr;
  slot.format.type = UNFOLD_INT8;
  slot.format.scale = UNFOLD_INT8_SCALE;
  slot.format.limit = 120;
  slot.format.positive_for_zero = 1;
  slot.format.user = sizeof llr[0];
  slot.format.symbol = SUBCARRIERS;
  slot.format.subcarrier = 1;
  slot.format.packed = 1;
  return slot;
}

static void check(unfold_status status) {
  if (!status) return;
  fprintf(stderr, "%s\n", unfold_message(status));
  exit(1);
}

static double milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return 1e3 * now.tv_sec + 1e-6 * now.tv_nsec;
}

static int rising(const void *a, const void *b) { return (*(const double *)a > *(const double *)b) * 2 - 1; }

int main(int argc, char **argv) {
  static double times[MOST_SLOTS];
  const int slots = argc > 1 ? atoi(argv[1]) : 10;
  if (slots < 1 || slots > MOST_SLOTS) {
    fprintf(stderr, "Ask for 1 to 1,000 slots.\n");
    return 1;
  }

  /* All memory is taken here. */
  unfold_limits limits;
  memset(&limits, 0, sizeof limits);
  limits.size = sizeof limits;
  limits.antennas = N;
  limits.users = K;
  unfold_receiver *receiver;
  check(unfold_receiver_create(unfold_schedule_bytes, sizeof unfold_schedule_bytes, &limits, &receiver));

  uint8_t bits[K];
  memset(bits, BITS, sizeof bits);
  unfold_slot slot = described();
  slot.bits = bits;
  for (int n = 0; n < N; n++) noise_var[n] = (float)K / (float)N / powf(10, SNR_DB / 10);

  long errors = 0;
  for (int n = 0; n < slots; n++) {
    for (int f = 0; f < SUBCARRIERS; f++) transmit(f);
    const double start = milliseconds();
    check(unfold_slot_llrs(receiver, &slot));
    times[n] = milliseconds() - start;
    for (size_t i = 0; i < sizeof llr; i++) errors += (((int8_t *)llr)[i] < 0) != ((int8_t *)sent)[i];
  }
  unfold_receiver_destroy(receiver);

  qsort(times, slots, sizeof *times, rising);
  printf("bit error rate: %.2e\n", (double)errors / slots / sizeof llr);
  printf("one slot: median %.1f ms, 99th percentile %.1f ms\n", times[slots / 2], times[slots * 99 / 100]);
  return 0;
}
