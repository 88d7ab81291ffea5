/* Several schedules in one file, and calls of every size that allocate nothing. Link with --wrap=malloc. */
#include <assert.h>
#include <stdlib.h>

#include "unfold.h"
#include "schedule.h"
#include "second.h"
#include "ep.h"
#include "guided.h"

enum { N = 12, K = 10, F = 20, T = 3 };
static float y[F][T][N][2], h[F][N][K][2];
static int16_t llr[F][T][K][8];
static int allocations;

void *__real_malloc(size_t);
void *__wrap_malloc(size_t size) { return allocations++, __real_malloc(size); }

static void check(const unsigned char *schedule, size_t bytes) {
  const unfold_limits limits = {.size = sizeof limits, .antennas = N, .users = K, .kept_channels = F};
  const uint8_t bits[K] = {8, 2, 4, 6, 8, 2, 4, 6, 8, 2};
  const float noise_var = 1e-9f; /* with more users than antennas, this needs double precision */
  unfold_receiver *receiver;
  assert(!unfold_receiver_create(schedule, bytes, &limits, &receiver));
  allocations = 0;
  for (int users = 1; users <= K; users++) {
    size_t bad = 1;
    unfold_slot slot = {.size = sizeof slot,
                        .antennas = N + 1 - users,
                        .users = users,
                        .bits = bits,
                        .subcarriers = F,
                        .symbols = T};
    slot.y = (unfold_samples){y, UNFOLD_FLOAT, 0, 1, 0, N, T * N};
    slot.h = (unfold_samples){h, UNFOLD_FLOAT, 0, K, 1, 0, N * K};
    slot.noise.data = &noise_var;
    slot.format = (unfold_llr_format){UNFOLD_INT16, 0, 0, 0, 8, K * 8, T * K * 8, 0};
    slot.llr = llr;
    slot.bad_elements = &bad;
    float sinr[K];
    slot.sinr = sinr;
    for (slot.keep = 0; slot.keep < 2; slot.keep++) assert(!unfold_slot_llrs(receiver, &slot));
    slot.h.data = NULL;
    slot.prior = llr;
    assert(!unfold_slot_llrs(receiver, &slot) && !bad);
  }
  assert(!allocations);
  unfold_receiver_destroy(receiver);
}

int main(void) {
  for (size_t i = 0; i < sizeof y / 4; i++) ((float *)y)[i] = rand() / (float)RAND_MAX - 0.5f;
  for (size_t i = 0; i < sizeof h / 4; i++) ((float *)h)[i] = rand() / (float)RAND_MAX - 0.5f;

  /* On one channel, all but four users are idle. */
  for (int i = 0; i < N * K; i++)
    if (i % K >= 4) h[0][i / K][i % K][0] = h[0][i / K][i % K][1] = 0;
  check(unfold_schedule_bytes, sizeof unfold_schedule_bytes);
  check(unfold_second_bytes, sizeof unfold_second_bytes);
  check(unfold_ep_bytes, sizeof unfold_ep_bytes);
  check(unfold_guided_bytes, sizeof unfold_guided_bytes);
  return 0;
}
