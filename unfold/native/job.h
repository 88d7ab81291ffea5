// One call of a kernel. library.py declares the same fields in the same order.
#pragma once
#include <stdint.h>

// The columns of the table of per-layer values.
enum Column { MU, BETA, TAU, RHO, GAMMA, CAP, TAPER, COLUMNS };
enum Metric { IDENTITY, DIAGONAL, GRAM };
enum Kernel { APSM, SEARCH, STOP, LMMSE, ZF, SIC, KBEST, EP, SPHERE, SOFT, SOFT_INVERSE_FREE };

// The calibrating network: for each hidden unit its weights, its bias and its two output weights;
// then the two output biases; and then, if it has ALL_WEIGHTS, each unit's weights for more features.
enum Network { FEATURES = 8, MORE_FEATURES = 3, HIDDEN = 16 };
enum NetworkSize { WEIGHTS = HIDDEN * (FEATURES + 3) + 2, ALL_WEIGHTS = WEIGHTS + HIDDEN * MORE_FEATURES };

// The soft APSM's table, and its weights: those of two stages' loads, and then a network like that above.
enum SoftColumn {
  SOFT_MU, SOFT_BETA, SOFT_TAU, SOFT_RHO, SOFT_DELTA, SOFT_EPSILON, SOFT_OMEGA, SOFT_PHI, SOFT_SHARE, SOFT_STAGE,
  SOFT_COLUMNS
};
constexpr int64_t SOFT_TRAITS = 6, SOFT_FEATURES = SOFT_TRAITS + 9, SOFT_HIDDEN = 16, SOFT_OUTPUTS = 3;
constexpr int64_t SOFT_WEIGHTS =
    2 * (1 + SOFT_TRAITS) + SOFT_HIDDEN * (SOFT_FEATURES + 1 + SOFT_OUTPUTS) + SOFT_OUTPUTS;

// Arrays are contiguous, and complex numbers are (re, im) pairs.
struct Job {
  const void *y;          // [channels, vectors, antennas], complex
  const void *h;          // [channels, antennas, users], complex
  const void *noise_var;  // [channels]
  const void *table;      // [members, layers, COLUMNS]
  const void *x_grad;     // [channels, vectors, users], complex; asks for the backward pass
  void *x;                // [members, channels, vectors, users], complex; optional for the APSM family
  void *trace;            // optional: [layers, channels, vectors, users], complex; `depth` for a search
  void *logits;           // optional: [channels, vectors, axes, users, levels]
  double *table_grad;     // [layers, COLUMNS], written by the backward pass
  int64_t channels, vectors, antennas, users, members, layers, threads;
  int64_t is_double, axes, levels, rho_in_noise, inertial, tapered, metric;
  int64_t best_every;  // 0 returns the last iterate
  double margin;       // from a level to its decision boundary
  double load;         // of the GRAM metric, or of the search's
  double tolerance;    // of the stopping rule; negative for none
  double signal_clip;  // backward signals are cut to this many mean norms; 0 for no cut

  const void *prior;    // optional: LLRs, [channels, vectors, users, bits]
  const void *network;  // [WEIGHTS]; without it, `llr` gets the linear detector's
  void *llr;            // optional: [channels, vectors, users, bits]
  int32_t *counts;      // optional: [channels, vectors, 2]; layers and restarts, or one for a spent budget
  void *workspace;      // optional: memory for one thread, so that the call allocates none
  int64_t workspace_bytes;
  int64_t kernel;
  int64_t paths;                     // of K-best
  int64_t restarts;                  // the most rounds of branches in a search
  int64_t depth, least_depth;        // the most layers or nodes for a vector, and the fewest layers
  double offset, slope, gate, tail;  // of the search's stop
  int64_t table_size, network_size;  // in numbers
  struct Watch *watch;               // set by the entry point
};
