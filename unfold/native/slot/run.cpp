// Takes a checked slot through the kernel, block by block. It is compiled once for each instruction set.
#include "slot/llrs.h"
#include "slot/receiver.h"
#include "slot/samples.h"
#include "slot/whitening.h"

namespace {

class Run {
  unfold_receiver &receiver;
  Job job;
  const unfold_slot &slot;
  const Shape &shape;
  const Whitening whitening;
  const bool is_white, is_kept;
  Prepared &prepared;
  Index first = 0;  // the first channel in hand, and how many there are
  Index count = 0;
  float shared_variance = 0;
  size_t bad = 0;

 public:
  Run(unfold_receiver &receiver, const Job &job, const unfold_slot &slot, const Shape &shape)
      : receiver(receiver),
        job(job),
        slot(slot),
        shape(shape),
        whitening{shape.noise_kind, shape.antennas},
        is_white(shape.noise_kind == UNFOLD_VARIANCE),
        is_kept(slot.keep || !slot.h.data),
        prepared(is_kept ? receiver.kept : receiver.passing) {}

  unfold_status all() {
    // A block has whole channels if they fit, and otherwise a part of one.
    const Index symbols = slot.symbols;
    const Index most_symbols = clip(symbols, Index(1), BLOCK_SYMBOLS);
    const Index most_subcarriers = BLOCK_VECTORS / most_symbols;
    const Index most_channels = clip(most_subcarriers / shape.group, Index(1), receiver.block_channels);
    const Index piece = shape.group > most_subcarriers ? most_subcarriers / 16 * 16 : most_subcarriers;

    for (Index start = 0; start < shape.subcarriers;) {
      // The last channel stands alone if it is narrower.
      const Index whole = (shape.subcarriers - start) / shape.group;
      first = start / shape.group;
      count = clip(whole, Index(1), most_channels);
      const Index end = at_most(start + count * shape.group, shape.subcarriers);
      take_channels(symbols > most_symbols || end - start > piece);
      for (Index f = start; f < end; f += piece)
        for (Index t = 0; t < symbols; t += most_symbols)
          if (!detect({f, at_most(end - f, piece), t, at_most(symbols - t, most_symbols)}))
            return UNFOLD_NO_MEMORY;
      start = end;
    }
    if (slot.bad_elements) *slot.bad_elements = bad;
    return UNFOLD_OK;
  }

 private:
  // Where channel n of those in hand lies among the prepared ones.
  Index place_of(Index n) const { return is_kept ? first + n : n; }

  float *whitener_of(Index n) const {
    return prepared.whiteners + (shape.shared_noise ? 0 : place_of(n) * receiver.whitener_pitch);
  }

  // Gives the job the channels in hand, with white noise. `recurs` tells whether they serve several blocks.
  void take_channels(bool recurs) {
    const Index entries = 2 * shape.antennas * shape.users;
    float *const h = prepared.h + place_of(0) * entries;
    float *const noise_var = prepared.noise_var + place_of(0);
    job.channels = count;
    job.h = h;
    job.noise_var = noise_var;

    // A passing channel that recurs gets the one spare record.
    if (!is_kept) {
      receiver.stamps++;
      prepared.stamp = receiver.stamps;
    }
    job.stamp = prepared.stamp;
    job.records =
        is_kept || (recurs && count == 1) ? prepared.records + place_of(0) * job.record_pitch : nullptr;
    if (!slot.h.data) return;

    // Read them.
    const unfold_samples &given = slot.h;
    const Index left = round_up(shape.subcarriers, shape.group) / shape.group - first;
    job.h =
        rows_of(given, first * given.subcarrier, {count, given.subcarrier}, {shape.antennas, given.antenna},
                {shape.users, given.user}, left, is_white && !is_kept, h);

    // Whiten them. Noise that all share is worked out once.
    for (Index n = 0; n < count; n++) {
      if (!shape.shared_noise || first + n == 0)
        shared_variance = whitening.prepare(slot.noise.data + (first + n) * slot.noise.channel,
                                            whitener_of(n), receiver.factor);
      noise_var[n] = shared_variance;
      if (!is_white && noise_var[n] == noise_var[n])
        whitening.of_matrix(whitener_of(n), h + n * entries, shape.users);
    }
  }

  // Returns whether the kernel had the memory that it needs.
  bool detect(Block block) {
    // Read the vectors, and whiten them.
    const unfold_samples &given = slot.y;
    const Index offset = block.subcarrier * given.subcarrier + block.symbol * given.symbol;
    job.vectors = block.vectors() / count;
    job.y =
        rows_of(given, offset, {block.subcarriers, given.subcarrier}, {block.symbols, given.symbol},
                {shape.antennas, given.antenna}, shape.subcarriers - block.subcarrier, is_white, receiver.y);
    for (Index n = 0; !is_white && n < count; n++)
      whitening.of_vectors(whitener_of(n), receiver.y + n * job.vectors * 2 * shape.antennas, job.vectors);

    if (slot.format.type == UNFOLD_INT8) return llrs<int8_t>(block);
    return slot.format.type == UNFOLD_INT16 ? llrs<int16_t>(block) : llrs<float>(block);
  }

  template <class E> bool llrs(Block block) {
    const Index bits = job.axes * __builtin_ctzll(job.levels);
    const Llrs<E> theirs = {slot.format, receiver.bits, shape.users,
                            bits,        block,         static_cast<E *>(receiver.stored)};
    if (slot.prior) theirs.read(slot.prior, receiver.prior);
    job.prior = slot.prior ? receiver.prior : nullptr;
    job.llr = receiver.llr;
    if (receiver.kernel(&job)) return false;

    // The kernel gives NaN to a vector with bad data. All of its LLRs go, even if some were spared.
    const Index length = shape.users * bits;
    for (float *llr = receiver.llr; llr < receiver.llr + block.vectors() * length; llr += length) {
      int spoilt = 0;
      for (Index i = 0; i < length; i++) spoilt |= !(fabsf(llr[i]) < INFINITY);
      if (spoilt) memset(llr, 0, length * sizeof(float));
      bad += spoilt;
    }
    theirs.write(receiver.llr, slot.llr);
    return true;
  }
};

}  // namespace

extern "C" unfold_status ENTRY(unfold_receiver &receiver, const Job &job, const unfold_slot &slot,
                               const Shape &shape) {
  return Run(receiver, job, slot, shape).all();
}
