// From a detector's log-probabilities of levels to calibrated LLRs, as in detectors/soft.py.
#pragma once
#include "linear.h"
#include "tile.h"

namespace {

template <class T> struct Soft {
  using V = Lanes<T>;

  const Job &job;
  const System<T> &system;
  const Linear<T> &linear;
  V *own, *plain, *q;  // [bits] vectors of the detector's LLRs and of the linear ones

  Soft(const Linear<T> &linear, Arena &arena)
      : job(linear.system.job),
        system(linear.system),
        linear(linear),
        own(system.vector(arena, system.alphabet.bits)),
        plain(system.vector(arena, system.alphabet.bits)),
        q(system.vector(arena)) {}

  bool wanted() const { return job.llr || job.logits; }

  // Writes what the job asks for. `logits` is [levels] vectors, and s is the detector's decision.
  void write(const Received<T> &received, const V *logits, const V *s) {
    const Index regs = system.regs, levels = system.alphabet.levels;
    if (job.logits) {
      T *out = static_cast<T *>(job.logits) + received.index * system.dimension * levels;
      for (Index axis = 0; axis < job.axes; axis++)
        for (Index k = 0; k < job.users; k++)
          for (Index l = 0; l < levels; l++)
            *out++ = entries<T>(logits + l * regs)[2 * k + axis] + 0 * received.energy;
    }
    if (!job.llr) return;
    with_levels(levels, [&](auto known) {
      demap<known>(received, logits);
      if (job.network) calibrate(received, s);
      for (Index i = 0; i < system.alphabet.bits * regs; i++) plain[i] += 0 * received.energy;
      write_llrs<known>(system, received.index, plain);
    });
  }

 private:
  static INLINE V squashed(V llr) { return llr / (magnitude(llr) + 16); }
  static INLINE V positive(V x) { return x + root(x * x + 1); }

  // Writes the extrinsic LLRs: exact ones from the linear estimate, max-log ones from the logits.
  template <Index LEVELS> void demap(const Received<T> &received, const V *logits) {
    const Index regs = system.regs;
    for (Index r = 0; r < regs; r++) {
      const V slope = linear.evidence(received, r) / system.noise;
      const V curve = linear.precision[r] / (2 * system.noise);
      V gaussian[LEVELS];
      V listed[LEVELS];
      UNROLLED for (Index l = 0; l < LEVELS; l++) {
        const T level = (2 * l + 1 - LEVELS) * system.alphabet.margin;
        gaussian[l] = level * (slope - curve * level) + linear.prior.logits[l * regs + r];
        listed[l] = logits ? logits[l * regs + r] : V{};
      }
      UNROLLED for (Index bit = 0; bit < BITS_OF<LEVELS>; bit++) {
        const V prior = linear.prior.llr[bit * regs + r];
        V top[2];
        plain[bit * regs + r] = exact_llr<LEVELS, T>(gaussian, bit) - prior;
        own[bit * regs + r] = squashed(max_log_llr<LEVELS, T>(listed, bit, top) - prior);
      }
    }
  }

  // Replaces `plain` by the network's mix of both LLRs.
  void calibrate(const Received<T> &received, const V *s) {
    const Index regs = system.regs, bits = system.alphabet.bits;
    const T *const network = static_cast<const T *>(job.network), half = T(system.dimension) / 2;
    system.times(system.channel.gram, s, q);
    V doubts = {};
    for (Index r = 0; r < regs; r++) {
      q[r] -= received.b[r];
      for (Index bit = 0; bit < bits; bit++) {
        const V doubt = 1 - magnitude(own[bit * regs + r]), square = doubt * doubt;
        doubts += system.live[r] > 0 ? square * square * square * square : V{};
      }
    }
    const T excess = at_least(linear.excess(received, s, q), T(0));
    const T shared[3] = {excess / (excess + half), T(sqrt(sum_of(doubts)[0] / (system.dimension * bits))),
                         4 / (4 + half)};
    const T margin_squared = system.alphabet.margin * system.alphabet.margin;
    const T width = system.noise / (linear.mean_pivot * margin_squared);
    static constexpr T zeros[HIDDEN * MORE_FEATURES] = {};
    const T *const later = job.network_size == ALL_WEIGHTS ? network + WEIGHTS : zeros;
    T bias[HIDDEN];
    for (Index u = 0; u < HIDDEN; u++) {
      const T *w = network + u * (FEATURES + 3);
      bias[u] = w[FEATURES] + w[5] * shared[0] + w[6] * shared[1] + w[7] * shared[2];
      bias[u] += later[u * MORE_FEATURES] * (width / (width + T(0.3)));
      bias[u] += later[u * MORE_FEATURES + 1] * (T(2) / system.alphabet.levels);
    }
    for (Index r = 0; r < regs; r++) {
      const V strength = linear.precision[r] * (system.alphabet.margin * system.alphabet.margin);
      const V snr = strength / (strength + 4 * system.noise);
      const V lost =
          at_least(system.diagonal[r] - linear.precision[r], V{}) / (system.diagonal[r] + system.noise / 100);
      const V alone = root(system.diagonal[r] * (margin_squared / system.noise) + 1);
      const V sharp = alone / (alone + 8);
      V of_user[HIDDEN];
      for (Index u = 0; u < HIDDEN; u++) {
        const T *w = network + u * (FEATURES + 3);
        of_user[u] = bias[u] + w[3] * snr + w[4] * lost + later[u * MORE_FEATURES + 2] * sharp;
      }
      for (Index bit = 0; bit < bits; bit++) {
        const V llr = plain[bit * regs + r], a = own[bit * regs + r], b = squashed(llr);
        V of_a = splat(network[WEIGHTS - 2]), of_b = splat(network[WEIGHTS - 1]);
        for (Index u = 0; u < HIDDEN; u++) {
          const T *w = network + u * (FEATURES + 3);
          const V sum =
              of_user[u] + w[0] * magnitude(a) + w[1] * magnitude(b) + w[2] * (a * b);
          of_a += w[FEATURES + 1] * at_least(sum, V{}), of_b += w[FEATURES + 2] * at_least(sum, V{});
        }
        const V mixed = 4 * (positive(of_a) * a + positive(of_b) * b),
                trust = at_most(100 * lost, splat(T(1)));
        plain[bit * regs + r] = (1 - trust) * llr + trust * mixed;
      }
    }
  }
};

// The same for a kernel that works on tiles.
template <class T> struct TileSoft {
  using V = Lanes<T>;

  System<T> system;
  Linear<T> linear;
  Soft<T> soft;
  Received<T> received;
  V *logits, *s;

  TileSoft(const Job &job, Arena &arena)
      : system(job, arena),
        linear(system, arena),
        soft(linear, arena),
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
      received.index = tile.first + lane, received.energy = tile.energy[lane] + 0 * tile.energy[lane];
      if (const Index which = received.index / job.vectors; which != system.adopted) {
        tile.unpack(lane, system.channel.gram, system.stride);
        system.adopt(which, tile.noise_var[lane]);
      }
      for (Index i = 0; i < system.end; i += system.hop) {
        entries<T>(received.b)[i] = tile.b[i][lane], entries<T>(s)[i] = x[i][lane];
        for (Index l = 0; l < job.levels; l++)
          entries<T>(logits + l * system.regs)[i] = tile_logits[i * job.levels + l][lane];
      }
      for (Index r = 0; r < system.regs; r++) s[r] = system.alphabet(s[r]) * system.live[r];
      if (job.llr) linear.estimate(received);
      soft.write(received, logits, s);
    }
  }
};

}  // namespace
