// From a detector's log-probabilities of the levels to calibrated LLRs, as in llr/stage.py.
#pragma once
#include "system/linear.h"
#include "system/tile.h"
#include "weights.h"

namespace {

template <class T> struct LlrStage {
  using V = Lanes<T>;
  static constexpr Index UNIT = FEATURES + 3;  // the weights of a hidden unit

  const Job &job;
  const System<T> &system;
  const Linear<T> &linear;
  V *own, *plain;  // [bits] vectors: the detector's LLRs, squashed, and the linear ones
  V *q;

  LlrStage(const Linear<T> &linear, Arena &arena)
      : job(linear.system.job),
        system(linear.system),
        linear(linear),
        own(system.vector(arena, system.alphabet.bits)),
        plain(system.vector(arena, system.alphabet.bits)),
        q(system.vector(arena)) {}

  bool wanted() const { return job.llr || job.logits; }

  // Writes what the job asks for. `logits` is [levels] vectors, and s is the detector's decision.
  void write(const Received<T> &received, const V *logits, const V *s) {
    if (job.logits) write_logits(received, logits);
    if (!job.llr) return;
    with_levels(system.alphabet.levels, [&](auto levels) {
      demap<levels>(received, logits);
      if (job.network) calibrate(received, s);
      for (Index i = 0; i < system.alphabet.bits * system.regs; i++) plain[i] += 0 * received.energy;
      write_llrs<levels>(system, received.index, plain);
    });
  }

 private:
  static INLINE V squashed(V llr) { return llr / (magnitude(llr) + 16); }
  static INLINE V positive(V x) { return x + root(x * x + 1); }

  void write_logits(const Received<T> &received, const V *logits) const {
    T *const out = static_cast<T *>(job.logits) + received.index * system.dimension * job.levels;
    for (Index i = 0; i < system.end; i += system.hop)
      for (Index l = 0; l < job.levels; l++)
        out[(i % 2 * job.users + i / 2) * job.levels + l] =
            entries<T>(logits + l * system.regs)[i] + 0 * received.energy;
  }

  // Writes the extrinsic LLRs: exact ones from the linear estimate, max-log ones from the logits.
  template <Index LEVELS> void demap(const Received<T> &received, const V *logits) {
    const Index regs = system.regs;
#pragma GCC unroll 1
    for (Index r = 0; r < regs; r++) {
      linear.prior.template demap<LEVELS>(r, linear.likelihood_slope(received, r), linear.precision[r],
                                          plain + r, regs);
      V listed[LEVELS];
      UNROLLED for (Index l = 0; l < LEVELS; l++)
        listed[l] = logits ? logits[l * regs + r] + system.grid.invalid_levels[l * regs + r] : V{};
      UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
        V top[2];
        own[bit * regs + r] =
            squashed(max_log_llr<LEVELS, T>(listed, bit, top) - linear.prior.llr[bit * regs + r]);
      }
    }
  }

  // Writes what the vector as a whole gives each hidden unit.
  void describe_vector(const Received<T> &received, const V *s, const T *network, const T *later, T *bias) {
    const Index regs = system.regs;
    const Index bits = system.alphabet.bits;
    const T half = T(system.dimension) / 2;

    // Find how uncertain the bits are, and how far the decision lies from the linear estimate.
    system.times(system.channel.gram, s, q);
    V uncertain = {};
    for (Index r = 0; r < regs; r++) {
      q[r] -= received.b[r];
      for (Index bit = 0; bit < bits; bit++) {
        const V gap = 1 - magnitude(own[bit * regs + r]);
        const V square = gap * gap;
        uncertain += system.live[r] > 0 ? square * square * square * square : V{};
      }
    }
    const T metric = at_least(linear.metric(received, s, q), T(0));
    const T spread = T(sqrt(sum_of(uncertain)[0] / system.grid.bits));
    const T width =
        system.noise / (linear.mean_pivot * system.alphabet.half_distance * system.alphabet.half_distance);

    const T first[3] = {metric / (metric + half), spread, 4 / (4 + half)};
    const T wide = width / (width + T(0.3));
    for (Index u = 0; u < HIDDEN; u++) {
      const T *const w = network + u * UNIT;
      bias[u] =
          w[FEATURES] + w[5] * first[0] + w[6] * first[1] + w[7] * first[2] + later[u * MORE_FEATURES] * wide;
    }
  }

  // Replaces `plain` by the network's mix of both LLRs.
  void calibrate(const Received<T> &received, const V *s) {
    static constexpr T zeros[HIDDEN * MORE_FEATURES] = {};
    const T *const network = static_cast<const T *>(job.network);
    const T *const later = job.network_size == ALL_WEIGHTS ? network + WEIGHTS : zeros;
    const T margin_squared = system.alphabet.half_distance * system.alphabet.half_distance;
    T bias[HIDDEN];
    describe_vector(received, s, network, later, bias);

    for (Index r = 0; r < system.regs; r++) {
      // Add what each user gives the hidden units.
      const V strength = linear.precision[r] * margin_squared;
      const V snr = strength / (strength + 4 * system.noise);
      const V lost =
          at_least(system.diagonal[r] - linear.precision[r], V{}) / (system.diagonal[r] + system.noise / 100);
      const V alone = root(system.diagonal[r] * (margin_squared / system.noise) + 1);
      const V sharp = alone / (alone + 8);
      const V trust = at_most(100 * lost, splat(T(1)));
      const V coarse = 2 / system.grid.levels[r];
      V of_user[HIDDEN];
      for (Index u = 0; u < HIDDEN; u++) {
        const T *const w = network + u * UNIT;
        const T *const v = later + u * MORE_FEATURES;
        of_user[u] = bias[u] + w[3] * snr + w[4] * lost + v[1] * coarse + v[2] * sharp;
      }

      // Finish the network for each bit.
      for (Index i = r; i < system.alphabet.bits * system.regs; i += system.regs) {
        const V a = own[i];
        const V b = squashed(plain[i]);
        V of_a = splat(network[WEIGHTS - 2]);
        V of_b = splat(network[WEIGHTS - 1]);
        for (Index u = 0; u < HIDDEN; u++) {
          const T *const w = network + u * UNIT;
          const V hidden =
              at_least(of_user[u] + w[0] * magnitude(a) + w[1] * magnitude(b) + w[2] * (a * b), V{});
          of_a += w[FEATURES + 1] * hidden;
          of_b += w[FEATURES + 2] * hidden;
        }
        const V mixed = 4 * (positive(of_a) * a + positive(of_b) * b);
        plain[i] = (1 - trust) * plain[i] + trust * mixed;
      }
    }
  }
};

// The same for a kernel that works on tiles. It takes their vectors out one by one.
template <class T> struct TileLlrStage {
  using V = Lanes<T>;

  System<T> system;
  Linear<T> linear;
  LlrStage<T> stage;
  Received<T> received;
  V *logits, *s;

  TileLlrStage(const Job &job, Arena &arena)
      : system(job, arena),
        linear(system, arena),
        stage(linear, arena),
        logits(system.vector(arena, job.levels)),
        s(system.vector(arena)) {
    received.place(job, arena);
  }

  V noise(const Tile<T> &tile) const {
    return each_lane(tile.noise_var, [&](T noise_var) { return system.visible(noise_var); });
  }

  // `tile_logits` is [entries, levels], and x is the estimate.
  void write(const Tile<T> &tile, const V *tile_logits, const V *x) {
    const Job &job = system.job;
    for (Index lane = 0; lane < tile.count; lane++) {
      received.index = tile.first + lane;
      received.energy = tile.energy[lane] + 0 * tile.energy[lane];
      const Index channel = received.index / job.vectors;
      if (channel != system.adopted) {
        tile.unpack(lane, system.channel.gram, system.stride);
        system.adopt(channel, tile.noise_var[lane]);
      }
      for (Index i = 0; i < system.end; i += system.hop) {
        entries<T>(received.b)[i] = tile.b[i][lane];
        entries<T>(s)[i] = x[i][lane];
        for (Index l = 0; l < job.levels; l++)
          entries<T>(logits + l * system.regs)[i] = tile_logits[i * job.levels + l][lane];
      }
      for (Index r = 0; r < system.regs; r++) s[r] = system.alphabet_of(r)(s[r]) * system.live[r];
      if (job.llr) linear.estimate(received);
      stage.write(received, logits, s);
    }
  }
};

}  // namespace
