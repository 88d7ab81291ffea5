// One call of a kernel. structs.py reads this file to build the same structs for Python, so it keeps to
// one field a line. Arrays are contiguous, and complex numbers are (re, im) pairs.
#pragma once
#include <stdint.h>

enum Kernel { APSM, SEARCH, STOP, LMMSE, ZF, SIC, KBEST, EP, SPHERE, SOFT, SOFT_INVERSE_FREE, GUIDED };

// The APSM of a fixed depth.
struct ApsmSettings {
  int64_t members;       // if several, tables to run one after another, each with its own x
  int64_t rho_in_noise;  // rho counts in antennas * noise_var
  int64_t inertial;
  int64_t tapered;
  int64_t metric;
  int64_t best_every;  // 0 returns the last iterate
  double load;         // of the GRAM metric
  double tolerance;    // of the stopping rule; negative for none
  double signal_clip;  // backward signals are cut to this many mean norms; 0 for no cut
  const void *x_grad;  // [channels, vectors, users], complex; asks for the backward pass
  double *table_grad;  // [layers, COLUMNS], written by the backward pass
};

// The detectors that stop by themselves.
struct SearchSettings {
  int64_t restarts;     // the most rounds of branches
  int64_t depth;        // the most layers for a vector
  int64_t least_depth;  // and the fewest
  double load;          // of the layers' metric
  double tail;          // how fast a wrong path is expected to lose
  double gate;          // the threshold for the first decision
  double offset;        // the threshold at layer n is offset + slope * log(1 + n)
  double slope;
};

// K-best, and the guided search.
struct TreeSettings {
  int64_t paths;
  int64_t paths_of_few;  // the guided search's, for three or four users
};

struct SphereSettings {
  int64_t depth;  // the most nodes for a vector
  double load;    // in noise variances
};

union Settings {
  ApsmSettings apsm;
  SearchSettings search;
  TreeSettings tree;
  SphereSettings sphere;
};

struct Job {
  // The system, and the inputs.
  int64_t channels;
  int64_t vectors;  // on each channel
  int64_t antennas;
  int64_t users;
  int64_t axes;    // one for BPSK, and otherwise two
  int64_t levels;  // on each axis
  double margin;   // from a level to its decision boundary
  int64_t is_double;
  const uint8_t *user_bits;  // optional, [users]: each user's own; `levels` is then the most
  const void *y;             // [channels, vectors, antennas], complex
  const void *h;             // [channels, antennas, users], complex
  const void *noise_var;     // [channels]
  const void *prior;         // optional LLRs, [channels, vectors, users, bits]

  // The detector. weights.h has the layout of its two arrays.
  int64_t kernel;
  Settings settings;
  int64_t layers;
  const void *table;
  int64_t table_size;
  const void *network;  // without it, `llr` gets the linear detector's
  int64_t network_size;

  // The outputs. All are optional.
  void *x;          // [channels, vectors, users], complex
  void *llr;        // [channels, vectors, users, bits]
  void *sinr;       // [channels, vectors, users]: after LMMSE, from that kernel and those of elements/
  void *logits;     // [channels, vectors, axes, users, levels]
  void *trace;      // [layers, channels, vectors, users], complex; a search writes the layers that it runs
  int32_t *counts;  // [channels, vectors, 2]: layers and restarts, or one for a spent budget

  // What the call may use.
  int64_t threads;
  int64_t fixed_time;  // no second pass, and a floor under the noise; for float32
  void *workspace;     // optional memory for one thread, so that the call allocates none
  int64_t workspace_bytes;
  void *records;  // optional, [channels, record_pitch] bytes: see runtime/channel_cache.h
  int64_t record_pitch;
  int64_t stamp;            // marks the parts of a record that hold these channels
  int64_t *record_bytes;    // optional: raised to the size that a record needs
  struct CallFlags *flags;  // set by the entry point, unless the caller wants to read it
  struct Call *call;        // optional: a slot, which stands in for the arrays above; see slot/lanes.h
};
