// From the last state of the soft APSM to LLRs, as in detectors/apsm/soft/readout.py.
#pragma once
#include "kernels/apsm/soft/layer.h"

namespace {

template <class T> struct SoftReadout {
  using V = Lanes<T>;

  // Where a hidden unit has the weights of each kind of input, its bias, and its output weights.
  static constexpr Index OF_CHANNEL = USER_FEATURES;
  static constexpr Index OF_VECTOR = OF_CHANNEL + 2;
  static constexpr Index OF_ENTRY = OF_VECTOR + 3;
  static constexpr Index BIAS = SOFT_FEATURES;
  static constexpr Index OUT = BIAS + 1;
  static constexpr Index UNIT = OUT + SOFT_OUTPUTS;

  const System<T> &system;
  const UserFeatures<T> &users;
  const T *const network;
  V *biases;                     // [regs, SOFT_HIDDEN]: what the channel gives each hidden unit
  T *offsets;                    // [SIZE, SOFT_HIDDEN]: what the vector gives it
  T *vector_weights;             // [3, SOFT_HIDDEN]
  V *slope, *curve, *softening;  // a vector for each of the group

  SoftReadout(const UserFeatures<T> &users, const T *network, Arena &arena)
      : system(users.system),
        users(users),
        network(network),
        biases(system.vector(arena, SOFT_HIDDEN)),
        offsets(arena.take<T>(SoftGroup<T>::SIZE * SOFT_HIDDEN)),
        vector_weights(arena.take<T>(3 * SOFT_HIDDEN)),
        slope(system.vector(arena, SoftGroup<T>::SIZE)),
        curve(system.vector(arena, SoftGroup<T>::SIZE)),
        softening(system.vector(arena, SoftGroup<T>::SIZE)) {
    for (Index i = 0; vector_weights && i < 3 * SOFT_HIDDEN; i++)
      vector_weights[i] = network[i % SOFT_HIDDEN * UNIT + OF_VECTOR + i / SOFT_HIDDEN];
  }

  // Adds up the inputs that all vectors on the channel share. `preconditioner` is that of the last layer.
  void prepare(const SoftPreconditioner<T> &preconditioner) {
    for (Index r = 0; r < system.regs; r++) {
      V inputs[OF_VECTOR];
      UNROLLED for (Index t = 0; t < USER_FEATURES; t++)
        inputs[t] = users.features[t * system.regs + r];
      inputs[OF_CHANNEL] = squashed(2 * preconditioner.most_leak[r]);
      inputs[OF_CHANNEL + 1] = squashed(preconditioner.all_leak[r]);
      for (Index u = 0; u < SOFT_HIDDEN; u++) {
        V sum = splat(network[u * UNIT + BIAS]);
        UNROLLED for (Index f = 0; f < OF_VECTOR; f++)
          sum += network[u * UNIT + f] * inputs[f];
        biases[r * SOFT_HIDDEN + u] = sum;
      }
    }
  }

  // Writes `slope`, `curve` and `softening`.
  void weigh(const SoftGroup<T> &group, const SoftPreconditioner<T> &preconditioner) {
    for (Index n = 0; n < group.count; n++) describe_vector(group, preconditioner, n);
    for (Index r = 0; r < system.regs; r++) {
      Index n = 0;
      for (; n + 2 <= group.count; n += 2) run_network<2>(group, preconditioner, n, r);
      if (n < group.count) run_network<1>(group, preconditioner, n, r);
    }

    // The network has left its three outputs in the three arrays.
    for (Index r = 0; r < system.regs; r++) {
      const V interfered = clip(100 * users.lost[r] - T(0.01), V{}, splat(T(1)));
#pragma GCC unroll 1
      for (Index n = 0; n < group.count; n++) {
        const Index i = n * system.regs + r;
        const V odds = positive(slope[i]);
        const V trust = odds / (1 + odds) * interfered;
        const V own = trust * positive(curve[i]) / (preconditioner.noise[r] + group.s[i]);
        const V linear = (1 - trust) * group.start_precision[i];
        slope[i] = own * group.average[i] + linear * group.start[i];
        curve[i] = own + linear;
        softening[i] = trust * positive(softening[i]);
      }
    }
  }

  // Replaces the group's `llr` for vector n by the extrinsic LLRs, plus `nan_or_zero`.
  template <Index LEVELS> INLINE void demap(SoftGroup<T> &group, Index n, V nan_or_zero) const {
    const Index regs = system.regs;
#pragma GCC unroll 1
    for (Index r = 0; r < regs; r++) {
      const Index i = n * regs + r;
      V logits[LEVELS];
      UNROLLED for (Index l = 0; l < LEVELS; l++) {
        const T level = 2 * l + 1 - LEVELS;
        logits[l] = level * slope[i] - (level * level - 1) / 2 * curve[i];
        if (system.job.prior) logits[l] += group.prior[l * group.SIZE * regs + i];
        else if (system.grid.mixed) logits[l] += system.grid.invalid_levels[l * regs + r];
      }
      UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
        V &out = group.llr[(n * BITS_OF<LEVELS> + bit) * regs + r];
        const V llr = exact_llr<LEVELS, T>(logits, bit) - (system.job.prior ? out : V{});
        out = llr / (1 + softening[i] * magnitude(llr)) + nan_or_zero;
      }
    }
  }

 private:
  // Maps a ratio to the range from -1 to 1.
  static INLINE V squashed(V ratio) { return 1 - 2 / (1 + ratio); }
  static INLINE V positive(V raw) { return exponential(clip(raw, splat(T(-12)), splat(T(12)))); }

  // How far the last iterate lies from the average, against the noise.
  static INLINE V unsettled(const SoftGroup<T> &group, Index i, V precision) {
    const V apart = group.x[i] - group.average[i];
    return 4 * apart * apart * precision;
  }

  // Writes the `offsets` of vector n, with the hidden units across the lanes.
  INLINE void describe_vector(const SoftGroup<T> &group, const SoftPreconditioner<T> &preconditioner,
                              Index n) {
    V variances = {};
    V moves = {};
    for (Index r = 0; r < system.regs; r++) {
      variances += group.e[n * system.regs + r] * system.live[r];
      moves += unsettled(group, n * system.regs + r, preconditioner.precision[r]) * system.live[r];
    }
    const T per_entry = T(1) / system.dimension;
    const V inputs[3] = {squashed(group.theta[n]), squashed(4 * per_entry * sum_of(variances)),
                         squashed(per_entry * sum_of(moves))};
    for (Index u = 0; u < SOFT_HIDDEN; u += WIDTH<T>) {
      V sum = {};
      UNROLLED for (Index f = 0; f < 3; f++)
        sum += inputs[f] * unaligned(vector_weights + f * SOFT_HIDDEN + u);
      memcpy(offsets + n * SOFT_HIDDEN + u, &sum, sizeof sum);
    }
  }

  // Runs the network for register r of C vectors from n on, which share each load of a weight.
  template <Index C>
  INLINE void run_network(const SoftGroup<T> &group, const SoftPreconditioner<T> &preconditioner, Index n,
                          Index r) {
    V inputs[C][4];
    V outputs[C][SOFT_OUTPUTS];
    UNROLLED for (Index c = 0; c < C; c++) {
      const Index i = (n + c) * system.regs + r;
      const V moved = group.average[i] - group.start[i];
      inputs[c][0] = squashed(unsettled(group, i, preconditioner.precision[r]));
      inputs[c][1] = squashed(group.s[i] * preconditioner.precision[r]);
      inputs[c][2] = squashed(preconditioner.noise[r] * group.start_precision[i]);
      inputs[c][3] = squashed(moved * moved * group.start_precision[i]);
      UNROLLED for (Index o = 0; o < SOFT_OUTPUTS; o++)
        outputs[c][o] = splat(network[SOFT_HIDDEN * UNIT + o]);
    }
#pragma GCC unroll 2
    for (Index u = 0; u < SOFT_HIDDEN; u++) {
      const T *const unit = network + u * UNIT;
      UNROLLED for (Index c = 0; c < C; c++) {
        V sum = biases[r * SOFT_HIDDEN + u] + offsets[(n + c) * SOFT_HIDDEN + u];
        UNROLLED for (Index f = 0; f < 4; f++)
          sum += unit[OF_ENTRY + f] * inputs[c][f];
        const V hidden = at_least(sum, V{});
        UNROLLED for (Index o = 0; o < SOFT_OUTPUTS; o++)
          outputs[c][o] += unit[OUT + o] * hidden;
      }
    }
    UNROLLED for (Index c = 0; c < C; c++) {
      const Index i = (n + c) * system.regs + r;
      slope[i] = outputs[c][0];
      curve[i] = outputs[c][1];
      softening[i] = outputs[c][2];
    }
  }
};

}  // namespace
