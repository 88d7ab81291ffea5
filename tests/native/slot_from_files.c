/* slot_from_files SCHEDULE SAMPLES ANTENNAS USERS BITS: writes float LLRs, from the caller's arrays and then
 * from kept channels. SAMPLES has y, h and the noise variances of F channels, in the plain layout. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "unfold.h"

enum { F = 37, T = 3, MOST = 1 << 16 };
static float schedule[MOST], samples[MOST], llr[MOST];

static size_t read_into(float *array, const char *path) {
  FILE *const file = fopen(path, "rb");
  assert(file);
  const size_t bytes = fread(array, 1, MOST * sizeof *array, file);
  assert(feof(file) && !fclose(file));
  return bytes;
}

int main(int argc, char **argv) {
  assert(argc == 6);
  const int n = atoi(argv[3]);
  const int k = atoi(argv[4]);
  const int each = atoi(argv[5]);
  const unfold_limits limits = {.size = sizeof limits, .antennas = n, .users = k, .kept_channels = F};
  unfold_receiver *receiver;
  assert(!unfold_receiver_create(schedule, read_into(schedule, argv[1]), &limits, &receiver));
  read_into(samples, argv[2]);

  unfold_slot slot = {
      .size = sizeof slot, .antennas = n, .users = k, .subcarriers = F, .symbols = T, .llr = llr};
  slot.y = (unfold_samples){samples, UNFOLD_FLOAT, 0, 1, 0, n, T * n};
  slot.h = (unfold_samples){samples + 2 * F * T * n, UNFOLD_FLOAT, 0, k, 1, 0, n * k};
  slot.noise = (unfold_noise){samples + 2 * F * n * (T + k), UNFOLD_VARIANCE, 1};
  slot.format = (unfold_llr_format){UNFOLD_FLOAT, 0, 0, 0, each, k * each, T * k * each, 0};
  for (slot.keep = 0; slot.keep < 2; slot.keep++) {
    assert(!unfold_slot_llrs(receiver, &slot));
    fwrite(llr, sizeof *llr, F * T * k * each, stdout);
  }
  unfold_receiver_destroy(receiver);
  return 0;
}
