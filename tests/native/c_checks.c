/* The promises of unfold.h: errors for bad arguments, no allocation, and threads that do not meet.
 * Link it with -Wl,--wrap=malloc. It prints x and the LLRs of the problem in the file argv[1]. */
#include <assert.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "unfold.h"
#include "schedule.h"

enum { B = 3, V = 300, N = 6, K = 5, BITS = 4, LLRS = B * V * K * BITS };
static struct {
  float y[B * V * N * 2], h[B * N * K * 2], noise_var[B], prior[LLRS];
} in;
static struct Worker {
  unfold_detector *detector;
  float x[B * V * K * 2], llr[LLRS];
  int8_t small[LLRS];
} workers[2];
static _Thread_local int allocations;

void *__real_malloc(size_t);
void *__wrap_malloc(size_t size) { return allocations++, __real_malloc(size); }

#if defined UNFOLD_ALGORITHM_APSM_SEARCH || defined UNFOLD_ALGORITHM_APSM_SOFT
static const float *prior(void) { return in.prior; }
#else
static const float *prior(void) { return NULL; }
#endif

static void *work(void *argument) {
  struct Worker *w = argument;
  assert(!unfold_detect(w->detector, B, V, in.y, in.h, in.noise_var, w->x));
  assert(!unfold_llrs(w->detector, B, V, in.y, in.h, in.noise_var, prior(), w->llr));
  assert(!unfold_llrs_int8(w->detector, B, V, in.y, in.h, in.noise_var, prior(), 20, w->small));
  assert(allocations == 0);
  return NULL;
}

static void check_errors(unfold_detector *good) {
  unfold_detector *detector = good;
  unfold_schedule broken = unfold_exported;
  const float negative = -1;
  broken.levels = 3;
  assert(unfold_create(&broken, N, K, &detector) == UNFOLD_BAD_SCHEDULE && !detector);
  assert(unfold_create(&unfold_exported, 0, K, &detector) == UNFOLD_BAD_SIZE);
  assert(unfold_create(&unfold_exported, N, 1025, &detector) == UNFOLD_BAD_SIZE);
  assert(unfold_create(NULL, N, K, &detector) == UNFOLD_NULL_POINTER);
  assert(unfold_detect(good, 1, 1, NULL, in.h, in.noise_var, workers->x) == UNFOLD_NULL_POINTER);
  assert(unfold_detect(good, 1, 1, in.y, in.h, &negative, workers->x) == UNFOLD_BAD_VALUE);
  assert(unfold_detect(good, 1, (size_t)-1, in.y, in.h, in.noise_var, workers->x) == UNFOLD_BAD_SIZE);
  assert(unfold_detect(good, 1, 0, in.y, in.h, in.noise_var, workers->x) == UNFOLD_OK);
  assert(unfold_llrs_int8(good, 1, 1, in.y, in.h, in.noise_var, NULL, 0, workers->small) == UNFOLD_BAD_VALUE);
  assert(unfold_llrs(good, 1, 1, in.y, in.h, in.noise_var, in.prior, workers->llr) ==
         (prior() ? UNFOLD_OK : UNFOLD_NO_PRIOR));
  assert(strstr(unfold_message(UNFOLD_NO_PRIOR), "search"));
  unfold_destroy(NULL);

  /* A variance that is NaN spoils its own channel, and no other. */
  const float variances[2] = {NAN, in.noise_var[0]};
  assert(unfold_detect(good, 2, 1, in.y, in.h, variances, workers->x) == UNFOLD_OK);
  assert(isnan(workers->x[0]) && isfinite(workers->x[2 * K]));
}

int main(int argc, char **argv) {
  FILE *file = fopen(argv[argc - 1], "rb");
  assert(file && fread(&in, sizeof in, 1, file) == 1 && !fclose(file));
  pthread_t threads[2];
  for (int n = 0; n < 2; n++) assert(!unfold_create(&unfold_exported, N, K, &workers[n].detector));
  assert(allocations == 2 && unfold_bits(workers->detector) == BITS);
  check_errors(workers->detector);
  for (int n = 0; n < 2; n++) assert(!pthread_create(threads + n, NULL, work, workers + n));
  for (int n = 0; n < 2; n++) pthread_join(threads[n], NULL), unfold_destroy(workers[n].detector);
  assert(!memcmp(workers[0].llr, workers[1].llr, sizeof workers->llr));
  for (int i = 0; i < LLRS; i++)
    assert(fabsf(workers->small[i] - fmaxf(fminf(20 * workers->llr[i], 127), -127)) < 0.51f);
  fwrite(workers->x, sizeof workers->x, 1, stdout);
  fwrite(workers->llr, sizeof workers->llr, 1, stdout);
  return 0;
}
