/* The C interface to the detectors of apsm-unfold. `make lib` builds it; docs/c-library.md is its manual.
 *
 *     #include "unfold.h"
 *     #include "schedule.h"    // from: unfold-export soft schedule.h
 *     unfold_create(&unfold_exported, 64, 16, &detector);
 *
 * Arrays are contiguous floats, and a complex number is its real and its imaginary part:
 *
 *     y          [channels][vectors][antennas][2]
 *     h          [channels][antennas][users][2]
 *     noise_var  [channels], the variance of one complex noise sample
 *     x          [channels][vectors][users][2]
 *     llr        [channels][vectors][users][bits], log P(1)/P(0), in the bit order of TS 38.211
 *
 * Only unfold_create allocates, and there is no global state. A detector serves one thread at a time.
 * A vector whose y or h is not finite, or whose noise_var is NaN, gets NaN, or zero as int8, and no other
 * vector is affected. A channel that is too ill-conditioned for float32 is worked in double precision.
 */
#ifndef UNFOLD_H
#define UNFOLD_H
#include <stddef.h>
#include <stdint.h>

#ifdef __GNUC__
#define UNFOLD_API __attribute__((visibility("default")))
#else
#define UNFOLD_API
#endif
#ifdef __cplusplus
extern "C" {
#endif

typedef enum unfold_status {
  UNFOLD_OK = 0,
  UNFOLD_NULL_POINTER,
  UNFOLD_BAD_SIZE,
  UNFOLD_BAD_SCHEDULE,
  UNFOLD_BAD_VALUE,
  UNFOLD_NO_PRIOR,
  UNFOLD_NO_MEMORY
} unfold_status;

/* An exported header fills this in. `depth` bounds the layers of a search, and may be lowered. */
typedef struct unfold_schedule {
  int32_t version, kernel, axes, levels, layers;
  int32_t rho_in_noise, inertial, tapered, metric, best_every;
  int32_t restarts, depth, least_depth;
  double margin, load, tolerance, gate, offset, slope, tail;
  const float *table, *network;
} unfold_schedule;

typedef struct unfold_detector unfold_detector;

/* Copies the schedule. At most 4,096 antennas and 1,024 users. On failure *detector is NULL. */
UNFOLD_API unfold_status unfold_create(const unfold_schedule *schedule, int antennas, int users,
                                       unfold_detector **detector);

/* Accepts NULL. */
UNFOLD_API void unfold_destroy(unfold_detector *detector);

/* The bits in one symbol, or 0 for NULL. */
UNFOLD_API int unfold_bits(const unfold_detector *detector);

/* Writes the estimates. A search gives constellation points; slice those of the others. */
UNFOLD_API unfold_status unfold_detect(unfold_detector *detector, size_t channels, size_t vectors,
                                       const float *y, const float *h, const float *noise_var, float *x);

/* Writes the LLRs. `prior` is NULL, or for soft and search, LLRs like `llr`; the result is then extrinsic. */
UNFOLD_API unfold_status unfold_llrs(unfold_detector *detector, size_t channels, size_t vectors,
                                     const float *y, const float *h, const float *noise_var,
                                     const float *prior, float *llr);

/* The same as round(scale * LLR), saturated at -127 and 127. */
UNFOLD_API unfold_status unfold_llrs_int8(unfold_detector *detector, size_t channels, size_t vectors,
                                          const float *y, const float *h, const float *noise_var,
                                          const float *prior, float scale, int8_t *llr);

/* The cause of a status and its remedy, in a constant string. */
UNFOLD_API const char *unfold_message(unfold_status status);

#ifdef __cplusplus
}
#endif
#endif
