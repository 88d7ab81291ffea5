/* The C interface to the detectors of apsm-unfold. `make lib` builds it; see docs/guides/receiver.md.
 *
 * unfold_slot_llrs takes a slot as a receiver holds it. The functions after it take plain arrays of floats.
 * Only the two that create something allocate, and there is no global state. A receiver or a detector
 * serves one thread at a time. A channel that is too ill-conditioned for float32 is worked in double
 * precision.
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
  UNFOLD_NO_MEMORY,
  UNFOLD_BAD_MODULATION,
  UNFOLD_BAD_TYPE,
  UNFOLD_NOT_KEPT,
  UNFOLD_TOO_LARGE
} unfold_status;

/* The cause of a status and its remedy, in a constant string. */
UNFOLD_API const char *unfold_message(unfold_status status);

/* ---- Slots.
 *
 * Fill each struct with zeros, and then set `size` and what you need. Later releases add fields only at the
 * ends of unfold_limits and unfold_slot, and zero in them changes nothing.
 */

typedef struct unfold_receiver unfold_receiver;

/* The most that a call may have. */
typedef struct unfold_limits {
  size_t size;          /* sizeof(unfold_limits) */
  int antennas, users;  /* up to 4,096 and 1,024 */
  size_t kept_channels; /* the channels of a call with `keep` */
  int covariance;       /* whether the noise may be UNFOLD_COVARIANCE */
  /* If not 0, no channel gets a second pass, so the time hardly depends on the samples, unless the schedule
   * stops by itself. The noise's variance is then taken as at least 3e-6 |H|^2, for the LLRs and for `sinr`.
   * With four antennas that is an SNR of 49 dB. With more than four users it is 3e-5 |H|^2. */
  int64_t fixed_time;
} unfold_limits;

/* Samples are pairs of the first three, as (re, im). LLRs are UNFOLD_FLOAT, UNFOLD_INT16 or UNFOLD_INT8. */
typedef enum unfold_type { UNFOLD_FLOAT = 0, UNFOLD_BFLOAT16, UNFOLD_INT16, UNFOLD_INT8 } unfold_type;

/* The strides count complex samples, and may be negative. y has no `user`, and h no `symbol`. */
typedef struct unfold_samples {
  const void *data;
  unfold_type type;
  float scale; /* multiplies each sample; 0 is 1. The symbols in y = H s + w have unit mean energy */
  ptrdiff_t antenna, user, symbol;
  ptrdiff_t subcarrier; /* for h, from one channel to the next */
} unfold_samples;

/* An antenna whose own variance is zero or infinite is dead. It is left out, whatever its samples are. */
typedef enum unfold_noise_kind {
  UNFOLD_VARIANCE = 0, /* one float: the variance of a complex sample of y, after its scale */
  UNFOLD_PER_ANTENNA,  /* [antennas] such floats */
  UNFOLD_COVARIANCE    /* E[w w^H] as [antennas][antennas][2] floats; the lower triangle is read */
} unfold_noise_kind;

typedef struct unfold_noise {
  const float *data;
  unfold_noise_kind kind;
  ptrdiff_t channel; /* in floats, from one channel's noise to the next; 0 if they share it */
} unfold_noise;

/* The `scale` for int8 LLRs. With 1, rounding erases the weak ones, and a decoder loses more blocks. */
#define UNFOLD_INT8_SCALE 5.0f

/* The bits of a symbol lie side by side, in the order of TS 38.211. The strides count LLRs. */
typedef struct unfold_llr_format {
  unfold_type type;
  float scale;           /* an LLR is stored as scale * LLR, rounded if it is whole; 0 is 1; see above */
  float limit;           /* of what is stored, to either side; 0 is 127, 32,767 or none */
  int positive_for_zero; /* whether the LLR is log P(0)/P(1), and not log P(1)/P(0) */
  ptrdiff_t user, symbol, subcarrier;
  int packed; /* whether `symbol` and `subcarrier` are multiplied by each user's bits, as in a codeword */
} unfold_llr_format;

typedef struct unfold_slot {
  size_t size; /* sizeof(unfold_slot) */
  int antennas, users;
  const uint8_t *bits; /* for each user 2, 4, 6 or 8: QPSK to 256-QAM. NULL is the schedule's modulation */
  size_t subcarriers, symbols;
  size_t subcarriers_per_channel; /* that share a matrix; 0 is 1. The last channel may have fewer */
  unfold_samples y, h;
  unfold_noise noise;
  /* Whether to keep the prepared channels. A later call with no h uses them and their noise. It
   * needs the same antennas, users, bits and subcarriers, and may have other symbols or another prior. */
  int keep;
  unfold_llr_format format; /* of both arrays below, which may be the same one */
  const void *prior;        /* optional; the result is then extrinsic */
  void *llr;
  /* Optional: gets the number of resource elements whose y, h or noise was not finite, or whose noise was
   * not positive definite. Those get LLRs of zero, and no other element is affected. */
  size_t *bad_elements;
  /* Optional: a pointer for each antenna, in the place of `data` and `antenna`. With `h_ports_per_user`,
   * h has [users][antennas] of them, and no `user`. */
  const void *const *y_ports;
  const void *const *h_ports;
  int h_ports_per_user;
  /* Whether the QPSK symbols are the negatives of those of TS 38.211. */
  int negated_qpsk;
  /* If not 0, y has its subcarriers in blocks of so many, which lie `y_block_stride` samples apart. */
  size_t y_block;
  ptrdiff_t y_block_stride;
  /* Optional: gets each user's SINR after an LMMSE equaliser, as a ratio and with no prior. It is the
   * harmonic mean over the subcarriers with a usable channel on which the user is not idle, or else 0. */
  float *sinr;
} unfold_slot;

/* Copies a schedule: the content of an exported .bin file, or the array unfold_NAME_bytes of an exported
 * NAME.h. On failure *receiver is NULL. */
UNFOLD_API unfold_status unfold_receiver_create(const void *schedule, size_t bytes,
                                                const unfold_limits *limits, unfold_receiver **receiver);

/* Accepts NULL. */
UNFOLD_API void unfold_receiver_destroy(unfold_receiver *receiver);

/* Writes the LLRs of every user, symbol and subcarrier. A call that is refused writes nothing. */
UNFOLD_API unfold_status unfold_slot_llrs(unfold_receiver *receiver, const unfold_slot *slot);

/* ---- Plain arrays.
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
 * A vector whose y or h is not finite, or whose noise_var is NaN, gets NaN, or zero as int8, and no other
 * vector is affected.
 */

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

#ifdef __cplusplus
}
#endif
#endif
