// One call of the kernel. library.py declares the same fields in the same order.
#pragma once
#include <stdint.h>

// The columns of the table of per-layer values.
enum Column { MU, BETA, TAU, RHO, GAMMA, CAP, TAPER, COLUMNS };
enum Metric { IDENTITY, DIAGONAL, GRAM };

// Arrays are contiguous, and complex numbers are (re, im) pairs.
struct Job {
  const void *y;          // [channels, vectors, antennas], complex
  const void *h;          // [channels, antennas, users], complex
  const void *noise_var;  // [channels]
  const void *table;      // [members, layers, COLUMNS]
  const void *x_grad;     // [channels, vectors, users], complex; asks for the backward pass
  void *x;                // [members, channels, vectors, users], complex
  void *trace;            // optional: [layers, channels, vectors, users], complex
  void *logits;           // optional: [channels, vectors, axes, users, levels]
  double *table_grad;     // [layers, COLUMNS], written by the backward pass
  int64_t channels, vectors, antennas, users, members, layers, threads;
  int64_t is_double, axes, levels, rho_in_noise, inertial, tapered, metric;
  int64_t best_every;  // 0 returns the last iterate
  double margin;       // from a level to its decision boundary
  double load;         // alpha of the GRAM metric
  double tolerance;    // of the stopping rule; negative for none
  double signal_clip;  // backward signals are cut to this many mean norms; 0 for no cut
};
