// What receiver.cpp sets up, and run.cpp works on. A slot goes through the kernel in blocks, which are
// first copied into the kernel's layout unless they already have it.
#pragma once
#include "job.h"
#include "unfold.h"

constexpr int64_t BLOCK_VECTORS = 256;
constexpr int64_t BLOCK_SYMBOLS = 16;

// Channels as the kernel takes them, with white noise. Each array has an entry for each channel.
struct Prepared {
  float *h;          // [antennas, users], complex
  float *noise_var;  // NaN if the channel's noise is unusable
  float *whiteners;  // `whitener_pitch` apart; see whitening.h
  char *records;     // `record_pitch` apart; see runtime/memo.h
  int64_t stamp;
};

// What tells the channels of one call from those of another.
struct Shape {
  int64_t antennas, users, subcarriers, group;
  int64_t noise_kind;
  bool shared_noise;
};

// In the same block of memory follow all of its arrays.
struct unfold_receiver {
  unfold_limits limits;
  Job job;  // as the schedule has it
  int64_t (*kernel)(const Job *);
  unfold_status (*run)(unfold_receiver &, const Job &, const unfold_slot &, const Shape &);
  float *table;   // the schedule's, for the modulation of the call
  uint8_t *bits;  // each user's, in the call

  int64_t block_channels;
  int64_t whitener_pitch;
  int64_t stamps;    // the last one given out
  Prepared passing;  // a block's channels, with one record
  Prepared kept;
  Shape kept_shape;  // with no users, nothing is kept
  uint8_t *kept_bits;

  float *y, *prior, *llr;  // of a block
  void *stored;            // its LLRs in the caller's type
  double *factor;          // of a covariance
};
