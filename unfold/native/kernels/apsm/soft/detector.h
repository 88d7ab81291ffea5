// The soft APSM, as in detectors/apsm/soft/detector.py. A vector's entries lie across the lanes, and the
// vectors of one channel go through each step together.
#pragma once
#include "kernels/apsm/soft/readout.h"

namespace {

template <class T> struct SoftApsm {
  using V = Lanes<T>;
  static Index tasks(const Job &job) { return System<T>::tasks(job); }

  const Job &job;
  const bool inverse_free;
  const T *const table;    // [layers, SOFT_COLUMNS]
  const T *const weights;  // of the loading of both stages, and then of the network
  System<T> system;
  SoftPreconditioner<T> linear;  // of the start; with no inverse, of all layers too
  SoftPreconditioner<T> stages[2];
  UserFeatures<T> users;
  SoftGroup<T> group;
  SoftReadout<T> readout;
  const ChannelCache cache;

  SoftApsm(const Job &job, Arena &arena)
      : job(job),
        inverse_free(job.kernel == SOFT_INVERSE_FREE),
        table(static_cast<const T *>(job.table)),
        weights(static_cast<const T *>(job.network)),
        system(job, arena),
        linear(system, arena),
        stages{{system, arena}, {system, arena}},
        users(system, arena),
        group(system, arena),
        readout(users, weights + 2 * (1 + USER_FEATURES), arena),
        cache(*this, job, arena) {}

  template <class Visit> void each_kept(Visit visit) {
    linear.each_kept(visit);
    for (Index stage = 0; !inverse_free && stage < 2; stage++) stages[stage].each_kept(visit);
    visit(users.variance, system.regs);
    visit(users.lost, system.regs);
    visit(readout.biases, SOFT_HIDDEN * system.regs);
  }

  void run(Index task) {
    const auto [first, last] = system.vectors_of(task);
    if (system.select(first / job.vectors)) cache.once(*this, system.adopted, true, [&] { prepare(); });
    for (Index index = first; index < last; index += group.SIZE) {
      group.count = at_most(last - index, group.SIZE);
      receive(index);
      if (job.prior) with_levels(job.levels, [&](auto levels) { take_prior<levels>(index); });
      group.set_origin(linear);
      group.begin(linear, users.variance);
      run_layers(index);
      readout.weigh(group, metric_of(job.layers - 1));
      for (Index n = 0; job.x && n < group.count; n++) write_estimate(index, n);
      if (job.llr) with_levels(job.levels, [&](auto levels) { write<levels>(index); });
    }
  }

 private:
  Index stage_of(Index layer) const { return table[layer * SOFT_COLUMNS + SOFT_STAGE] > 0; }
  const SoftPreconditioner<T> &metric_of(Index layer) const {
    return inverse_free ? linear : stages[stage_of(layer)];
  }

  // Does all that the vectors of a channel share.
  void prepare() {
    if (inverse_free) linear.diagonal();
    else linear.loaded(users.lmmse_loading());
    users.describe(linear);
    for (Index stage = stage_of(0); !inverse_free && stage <= stage_of(job.layers - 1); stage++)
      stages[stage].loaded(users.learned_loading(weights + stage * (1 + USER_FEATURES)));
    readout.prepare(metric_of(job.layers - 1));
  }

  // Writes b, in half distances.
  void receive(Index index) {
    const Index regs = system.regs;
    const Matrix<T> h = {system.channel.h, job.antennas, system.stride, regs};
    const Vectors<T> y = {static_cast<const T *>(job.y) + index * 2 * job.antennas, group.count,
                          2 * job.antennas};
    const T unit = system.channel.scale / system.alphabet.half_distance;
    conjugate_products(h, y, [&](Index n, Index r, V matched) ALWAYS_INLINE {
      group.b[n * regs + r] = matched * (unit * system.grid.gain[r] * system.live[r]);
    });
  }

  // Turns the decoder's LLRs into logits of the levels.
  template <Index LEVELS> void take_prior(Index index) {
    const Index regs = system.regs;
    const Index llrs = BITS_OF<LEVELS> * regs;
    for (Index n = 0; n < group.count; n++)
      read_prior<LEVELS>(system, job.prior, index + n, group.llr + n * llrs);
    for (Index n = 0; n < group.count; n++)
#pragma GCC unroll 1
      for (Index r = 0; r < regs; r++)
        level_logits<LEVELS, T>(group.llr + n * llrs + r, system.grid.invalid_levels + r, regs,
                                group.prior + n * regs + r, group.SIZE * regs);
    group.template take_prior_moments<LEVELS>();
  }

  // While the layers run, the next inputs come in from memory.
  void run_layers(Index index) {
    const Index after = index + group.count;
    const Index coming = at_most(job.channels * job.vectors - after, group.count);
    const Index new_h = coming && after % job.vectors == 0;
    const Index llrs = system.dimension * system.alphabet.bits;
    Prefetch<T> next_h(job.h, job.antennas * system.end, after / job.vectors, new_h, job.layers);
    Prefetch<char> next_record(job.records, job.record_pitch, after / job.vectors, new_h, job.layers);
    Prefetch<T> next_y(job.y, 2 * job.antennas, after, coming, job.layers);
    Prefetch<T> next_prior(job.prior, llrs, after, coming, job.layers);
    Prefetch<T> output(job.llr, llrs, index, group.count, job.layers);

    for (Index layer = 0; layer < job.layers; layer++) {
      const T *const values = table + layer * SOFT_COLUMNS;
      const SoftPreconditioner<T> &preconditioner = metric_of(layer);
      if (layer == 0 || &preconditioner != &metric_of(layer - 1)) {
        group.set_origin(preconditioner);
        group.adopt(preconditioner);
      }
      next_h.advance();
      group.perturb(values, layer == 0);
      next_y.advance();
      group.multiply(preconditioner);
      next_record.advance();
      next_prior.advance();
      output.advance();
      group.step(preconditioner, values, layer == 0);
      if (layer % 64 == 63 && interrupted(job.flags)) return;
    }
  }

  template <Index LEVELS> void write(Index index) {
    const Index llrs = BITS_OF<LEVELS> * system.regs;
    for (Index n = 0; n < group.count; n++) readout.template demap<LEVELS>(group, n, nan_or_zero(n));
    for (Index n = 0; n < group.count; n++) write_llrs<LEVELS>(system, index + n, group.llr + n * llrs);
  }

  // Zero, or NaN if an input of vector n is not finite. Each entry of b depends on all of y.
  V nan_or_zero(Index n) const { return splat(0 * (group.b[n * system.regs][0] + system.noise)); }

  void write_estimate(Index index, Index n) {
    const Index regs = system.regs;
    for (Index r = 0; r < regs; r++) {
      const V centre = readout.slope[n * regs + r] / readout.curve[n * regs + r];
      group.p[r] =
          centre * system.alphabet.half_distance * system.grid.gain[r] * system.live[r] + nan_or_zero(n);
    }
    memcpy(static_cast<T *>(job.x) + (index + n) * system.end, group.p, system.end * sizeof(T));
  }
};

}  // namespace
