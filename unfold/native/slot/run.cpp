// Takes a checked slot through the kernel. It is compiled once for each instruction set.
//
// A kernel with an element in each lane reads and writes the slot itself. For the others, and for what that
// leaves out, blocks of the slot are copied into a job's arrays, unless they already have that layout.
#include "elements/layout.h"
#include "runtime/call_flags.h"
#include "slot/llrs.h"
#include "slot/whitening.h"

namespace {

class Run {
  unfold_receiver &receiver;
  Job job;
  Call &call;
  const unfold_slot &slot;
  const Shape &shape;
  const Whitening whitening;
  const bool is_white, is_kept;
  Prepared &prepared;
  Index first = 0;  // the first channel in hand, and how many there are
  Index count = 0;
  float shared_variance = 0;
  bool has_noise = false;

 public:
  Run(unfold_receiver &receiver, const Job &job, Call &call)
      : receiver(receiver),
        job(job),
        call(call),
        slot(call.slot),
        shape(call.shape),
        whitening{shape.noise_kind, shape.antennas},
        is_white(shape.noise_kind == UNFOLD_VARIANCE),
        is_kept(slot.keep || !has_channels(slot)),
        prepared(is_kept ? receiver.kept : receiver.passing) {}

  // This and the functions below return whether the kernel had the memory that it needs.
  bool all() {
    job.llr = receiver.llr;
    const bool plain = !is_kept && !slot.prior && shape.noise_kind != UNFOLD_COVARIANCE && slot.symbols;
    return plain && has_element_lanes(job) ? in_lanes() : in_blocks(0, shape.subcarriers);
  }

 private:
  bool in_lanes() {
    constexpr Index W = WIDTH<float>;
    constexpr Index MOST = W * MARKED_CHANNELS;
    Job whole = job;
    for (call.first = 0; call.first < shape.subcarriers; call.first += MOST) {
      CallFlags flags = {};
      whole.flags = &flags;
      whole.call = &call;
      whole.channels = at_most(shape.subcarriers - call.first, MOST);
      if (receiver.kernel(&whole)) return false;

      // Do each run of registers that it left out.
      const Index registers = any_ill_conditioned(&flags) ? parts(whole.channels, W) : 0;
      for (Index n = 0; n < registers; n++) {
        const Index from = n;
        while (n < registers && may_be_ill_conditioned(&flags, n)) n++;
        if (!in_blocks(call.first + from * W, call.first + at_most(n * W, whole.channels))) return false;
      }
    }
    return true;
  }

  // Does the subcarriers from `start` up to `stop`.
  bool in_blocks(Index start, Index stop) {
    // A block has whole channels if they fit, and otherwise a part of one.
    const Index symbols = slot.symbols;
    const Index most_symbols = clip(symbols, Index(1), BLOCK_SYMBOLS);
    const Index most_subcarriers = BLOCK_VECTORS / most_symbols;
    const Index most_channels = clip(most_subcarriers / shape.group, Index(1), receiver.block_channels);
    const Index piece = shape.group > most_subcarriers ? most_subcarriers / 16 * 16 : most_subcarriers;

    while (start < stop) {
      // A channel stands alone if only a part of it is wanted.
      const Index whole = start % shape.group ? 0 : (stop - start) / shape.group;
      first = start / shape.group;
      count = clip(whole, Index(1), most_channels);
      const Index end = at_most((first + count) * shape.group, stop);
      take_channels(symbols > most_symbols || end - start > piece);
      if (slot.sinr && !add_sinr((end - start) / count)) return false;
      for (Index f = start; f < end; f += piece)
        for (Index t = 0; t < symbols; t += most_symbols)
          if (!detect({f, at_most(end - f, piece), t, at_most(symbols - t, most_symbols)})) return false;
      start = end;
    }
    return true;
  }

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
    if (!has_channels(slot)) return;

    // Read the channels from the caller's arrays.
    job.h = rows_of(call.h, {first, count, 0, 1}, is_white && !is_kept, h);

    // Whiten them. Noise that all share is worked out once.
    for (Index n = 0; n < count; n++) {
      if (!shape.shared_noise || !has_noise)
        shared_variance = whitening.prepare(slot.noise.data + (first + n) * slot.noise.channel,
                                            whitener_of(n), receiver.factor);
      has_noise = true;
      noise_var[n] = shared_variance;
      if (!is_white && noise_var[n] == noise_var[n])
        whitening.of_matrix(whitener_of(n), h + n * entries, shape.users);
    }
  }

  // Adds the SINRs on the channels in hand, which each stand for so many subcarriers. They need no y.
  bool add_sinr(Index subcarriers) {
    Job linear = sinr_job(job);
    linear.y = memset(receiver.y, 0, count * 2 * shape.antennas * sizeof(float));
    linear.sinr = receiver.sinr;
    if (receiver.kernel(&linear)) return false;
    for (Index i = 0; i < count * shape.users; i++) {
      if (!(receiver.sinr[i] > 0)) continue;
      call.sinr[i % shape.users].inverses += subcarriers / double(receiver.sinr[i]);
      call.sinr[i % shape.users].subcarriers += subcarriers;
    }
    return true;
  }

  bool detect(Block block) {
    // Read the vectors, and whiten them.
    job.vectors = block.vectors() / count;
    job.y = rows_of(call.y, block, is_white, receiver.y);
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
    if (slot.prior && slot.negated_qpsk) negate_qpsk(receiver.prior, block, bits);
    job.prior = slot.prior ? receiver.prior : nullptr;
    if (receiver.kernel(&job)) return false;
    if (slot.negated_qpsk) negate_qpsk(receiver.llr, block, bits);

    // The kernel gives NaN to a vector with bad data. All of its LLRs go, even if some were spared.
    const Index length = shape.users * bits;
    for (float *llr = receiver.llr; llr < receiver.llr + block.vectors() * length; llr += length) {
      int has_nan = 0;
      for (Index i = 0; i < length; i++) has_nan |= !(fabsf(llr[i]) < INFINITY);
      if (has_nan) memset(llr, 0, length * sizeof(float));
      call.bad += has_nan;
    }
    theirs.write(receiver.llr, slot.llr);
    return true;
  }

  // The negative of a QPSK symbol has both bits inverted.
  void negate_qpsk(float *llr, Block block, Index bits) const {
    for (Index k = 0; k < shape.users; k++)
      for (Index n = 0; receiver.bits[k] == 2 && n < block.vectors(); n++) {
        llr[(n * shape.users + k) * bits] *= -1;
        llr[(n * shape.users + k) * bits + 1] *= -1;
      }
  }
};

}  // namespace

extern "C" unfold_status ENTRY(unfold_receiver &receiver, const Job &job, Call &call) {
  return Run(receiver, job, call).all() ? UNFOLD_OK : UNFOLD_NO_MEMORY;
}
