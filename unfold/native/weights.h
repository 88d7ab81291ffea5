// The layout of a job's `table` and `network`.
#pragma once
#include <stdint.h>

// The table of the APSM and of the searches has a row of these for each layer.
enum Column { MU, BETA, TAU, RHO, GAMMA, CAP, TAPER, COLUMNS };
enum Metric { IDENTITY, DIAGONAL, GRAM };

// The network of the LLR stage: for each hidden unit its weights, its bias and its two output weights;
// then the two output biases; and then, if it has ALL_WEIGHTS, each unit's weights for more features.
constexpr int64_t FEATURES = 8;
constexpr int64_t MORE_FEATURES = 3;
constexpr int64_t HIDDEN = 16;
constexpr int64_t WEIGHTS = HIDDEN * (FEATURES + 3) + 2;
constexpr int64_t ALL_WEIGHTS = WEIGHTS + HIDDEN * MORE_FEATURES;

// The table of the soft APSM.
enum SoftColumn {
  SOFT_MU,
  SOFT_BETA,
  SOFT_TAU,
  SOFT_RHO,
  SOFT_DELTA,
  SOFT_EPSILON,
  SOFT_OMEGA,
  SOFT_PHI,
  SOFT_SHARE,
  SOFT_STAGE,
  SOFT_COLUMNS
};

constexpr float MOST_VARIANCE = 1e12;  // that of an absent user

// Its weights: those of the loads of two stages, and then a network that is laid out like the one above.
constexpr int64_t USER_FEATURES = 6;
constexpr int64_t SOFT_FEATURES = USER_FEATURES + 9;
constexpr int64_t SOFT_HIDDEN = 16;
constexpr int64_t SOFT_OUTPUTS = 3;
constexpr int64_t SOFT_WEIGHTS =
    2 * (1 + USER_FEATURES) + SOFT_HIDDEN * (SOFT_FEATURES + 1 + SOFT_OUTPUTS) + SOFT_OUTPUTS;

// The network that reads out the paths of a tree search, laid out as in simd/network.h.
constexpr int64_t LIST_OF_BIT = 10;
constexpr int64_t LIST_OF_ENTRY = 6;
constexpr int64_t LIST_FEATURES = LIST_OF_BIT + LIST_OF_ENTRY + 10;
constexpr int64_t LIST_HIDDEN = 24;
constexpr int64_t LIST_SOURCES = 5;
constexpr int64_t LIST_WEIGHTS = LIST_HIDDEN * (LIST_FEATURES + 1 + LIST_SOURCES) + LIST_SOURCES;

// The guided search has the table of the soft APSM. Its weights are those of one stage's loads, of the
// network that chooses the look-ahead, and of two networks as above: for more than FEW_USERS, and for few.
constexpr int64_t GUIDE_FEATURES = USER_FEATURES + 7;
constexpr int64_t GUIDE_HIDDEN = 16;
constexpr int64_t GUIDE_OUTPUTS = 4;
constexpr int64_t GUIDED_WEIGHTS = 1 + USER_FEATURES + GUIDE_HIDDEN * (GUIDE_FEATURES + 1 + GUIDE_OUTPUTS) +
                                   GUIDE_OUTPUTS + 2 * LIST_WEIGHTS;
constexpr int64_t FEW_USERS = 4;  // up to so many, it skips its layers
constexpr int64_t MOST_PATHS = 1024;
constexpr double LEAST_PRIOR_VARIANCE = 1e-3;  // in half distances, of the Gaussian that it makes of a prior
