// What receiver.cpp sets up, and run.cpp works on.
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
  char *records;     // `record_pitch` apart; see runtime/channel_cache.h
  int64_t stamp;
};

// What tells the channels of one call from those of another.
struct Shape {
  int64_t antennas, users, subcarriers, group;
  int64_t noise_kind;
  bool shared_noise;
};

// The caller's y or h. An entry is an antenna, or an antenna's user. An item is a subcarrier, or a channel.
struct Samples {
  const char **starts;  // of each entry
  int64_t entries, items;
  int64_t run;  // so many entries at a time lie side by side
  unfold_type type;
  float scale;
  int64_t bytes;                         // of a sample
  int64_t by_item, by_symbol, by_block;  // strides in bytes
  int64_t block;                         // the items in a block, or zero
};

// What a user's harmonic mean needs.
struct SinrSum {
  double inverses;
  int64_t subcarriers;
};

// A checked call, and what it adds up.
struct Call {
  unfold_slot slot;
  Shape shape;
  Samples y, h;
  const uint8_t *bits;  // each user's
  int64_t first;        // the subcarrier at which a job on the slot begins
  size_t bad;
  SinrSum *sinr;
};

// Returns the job that finds only the SINRs on the channels of another.
inline Job sinr_job(Job job) {
  job.kernel = LMMSE;
  job.vectors = 1;
  job.table_size = 0;
  job.network_size = 0;
  job.network = nullptr;
  job.prior = nullptr;
  job.llr = nullptr;
  job.records = nullptr;
  job.record_bytes = nullptr;
  return job;
}

inline bool has_channels(const unfold_slot &slot) { return slot.h.data || slot.h_ports; }

// In the same block of memory follow all of its arrays.
struct unfold_receiver {
  unfold_limits limits;
  Job job;  // as the schedule has it
  int64_t (*kernel)(const Job *);
  unfold_status (*run)(unfold_receiver &, const Job &, Call &);
  float *table;   // the schedule's, for the modulation of the call
  uint8_t *bits;  // each user's, in the call
  const char **y_starts, **h_starts;
  SinrSum *sinr_sums;

  int64_t block_channels;
  int64_t whitener_pitch;
  int64_t stamps;    // the last one given out
  Prepared passing;  // a block's channels, with one record
  Prepared kept;
  Shape kept_shape;  // with no users, nothing is kept
  uint8_t *kept_bits;

  float *y, *prior, *llr, *sinr;  // of a block
  void *stored;                   // its LLRs in the caller's type
  double *factor;                 // of a covariance
};
