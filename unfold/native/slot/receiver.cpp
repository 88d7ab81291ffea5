// The functions of unfold.h that take slots: their memory, and the checks of a call.
#include "slot/receiver.h"

#include <stdlib.h>

#include "elements/layout.h"
#include "stored.h"

extern "C" {
unfold_status unfold_slot_baseline(unfold_receiver &, const Job &, Call &);
unfold_status unfold_slot_avx2(unfold_receiver &, const Job &, Call &);
unfold_status unfold_slot_avx512(unfold_receiver &, const Job &, Call &);
}

namespace {

constexpr int MOST_SYMBOL_BITS = 8;

// No array of a kernel holds this pattern, which is a signalling NaN as a double.
constexpr int64_t FIRST_STAMP = int64_t(0x7ff5a5a5) << 32;

int64_t greater(int64_t a, int64_t b) { return a < b ? b : a; }
int own_bits(const Job &job) { return job.axes * __builtin_ctzll(job.levels); }

// Copies a caller's struct, which has at least the `oldest` size. What it lacks is zero. It may be longer
// than ours, if all that we lack is zero.
template <class Struct> bool read_sized(const Struct *given, size_t oldest, Struct &own) {
  if (given->size < oldest || given->size > 4096) return false;
  own = {};
  memcpy(&own, given, lesser(given->size, sizeof own));
  for (size_t i = sizeof own; i < given->size; i++)
    if (reinterpret_cast<const char *>(given)[i]) return false;
  return true;
}

void set_modulation(Job &job, int bits) {
  job.axes = 2;
  job.levels = 1 << bits / 2;
  job.margin = sqrt(1.5 / (job.levels * job.levels - 1));
}

// Asks the kernels what the largest call needs. The layout changes with the number of users, and LMMSE
// gives the SINRs.
void measure(unfold_receiver &receiver) {
  Job largest = receiver.job;
  if (largest.kernel != APSM) set_modulation(largest, MOST_SYMBOL_BITS);
  largest.record_bytes = &receiver.job.record_pitch;
  Call call = {};
  call.shape.noise_kind = UNFOLD_PER_ANTENNA;
  int64_t &most = receiver.job.workspace_bytes;
  const auto ask = [&](int64_t users) {
    largest.users = lesser(users, receiver.limits.users);
    Job on_slot = largest;
    on_slot.call = &call;
    on_slot.llr = &call;
    for (const Job &job : {largest, sinr_job(largest), has_element_lanes(on_slot) ? on_slot : largest})
      most = greater(most, workspace_bytes(receiver.kernel, job));
  };
  ask(receiver.limits.users);
  for (int64_t users : LAYOUT_LIMITS) ask(users);
  const int64_t antennas = receiver.limits.antennas;
  receiver.whitener_pitch = receiver.limits.covariance ? 2 * antennas * antennas : antennas;
  const int64_t entries = antennas * receiver.limits.users;
  receiver.block_channels = entries <= 64 ? 64 : greater(1, lesser(16, (1 << 18) / entries));
}

// Points each array into `block`, and returns the bytes that they take. With no block it only counts.
size_t place(unfold_receiver &receiver, char *block) {
  size_t used = 0;
  const auto take = [&](auto *&array, size_t count) {
    array = block ? reinterpret_cast<decltype(+array)>(block + used) : nullptr;
    used += (count * sizeof *array + 63) / 64 * 64;
  };
  const size_t antennas = receiver.limits.antennas;
  const size_t users = receiver.limits.users;
  const auto take_channels = [&](Prepared &prepared, size_t channels, size_t records) {
    take(prepared.h, channels * 2 * antennas * users);
    take(prepared.noise_var, channels);
    take(prepared.whiteners, channels * receiver.whitener_pitch);
    take(prepared.records, records * receiver.job.record_pitch);
  };
  take_channels(receiver.passing, receiver.block_channels, 1);
  take_channels(receiver.kept, receiver.limits.kept_channels, receiver.limits.kept_channels);

  float *values;
  float *stored;
  char *workspace;
  take(values, receiver.job.table_size + receiver.job.network_size);
  take(receiver.table, receiver.job.table_size);
  take(receiver.bits, users);
  take(receiver.kept_bits, users);
  take(receiver.y_starts, antennas);
  take(receiver.h_starts, antennas * users);
  take(receiver.sinr_sums, users);
  take(receiver.sinr, receiver.block_channels * users);
  take(receiver.y, BLOCK_VECTORS * 2 * antennas);
  take(receiver.prior, BLOCK_VECTORS * users * MOST_SYMBOL_BITS);
  take(receiver.llr, BLOCK_VECTORS * users * MOST_SYMBOL_BITS);
  take(stored, BLOCK_VECTORS * users * MOST_SYMBOL_BITS);
  take(receiver.factor, receiver.limits.covariance ? 2 * antennas * antennas : 0);
  take(workspace, receiver.job.workspace_bytes);
  if (!block) return used;

  // The table and the network lie side by side in the schedule too.
  Job &job = receiver.job;
  job.table = memcpy(values, job.table, (job.table_size + job.network_size) * sizeof(float));
  if (job.network) job.network = values + job.table_size;
  job.workspace = workspace;
  receiver.stored = stored;
  return used;
}

// Creates a receiver from a schedule whose `bytes` are aligned.
unfold_status create(const unsigned char *bytes, size_t size, const unfold_limits &limits,
                     unfold_receiver **out) {
  unfold_receiver made = {};
  made.limits = limits;
  made.stamps = FIRST_STAMP;
  if (!read_job(bytes, size, limits.antennas, limits.users, made.job)) return UNFOLD_BAD_SCHEDULE;
  made.job.fixed_time = limits.fixed_time;
  made.kernel = FASTEST(unfold);
  made.run = FASTEST(unfold_slot);

  // Take one block for everything, and write to it, which maps every page now.
  measure(made);
  const size_t arrays = place(made, nullptr) + 64;
  auto *const receiver = static_cast<unfold_receiver *>(malloc(sizeof made + arrays));
  if (!receiver) return UNFOLD_NO_MEMORY;
  char *const block = reinterpret_cast<char *>(receiver + 1);
  memset(block, 1, arrays);
  place(made, block + -reinterpret_cast<uintptr_t>(block) % 64);
  *receiver = made;
  *out = receiver;
  return UNFOLD_OK;
}

bool is_sample_type(unfold_type type) { return within(type, UNFOLD_FLOAT, UNFOLD_INT16); }

unfold_status check_arrays(const unfold_slot &slot) {
  const unfold_llr_format &format = slot.format;
  if (!(slot.y.data || slot.y_ports) || !slot.llr || (has_channels(slot) && !slot.noise.data))
    return UNFOLD_NULL_POINTER;
  for (int n = 0; slot.y_ports && n < slot.antennas; n++)
    if (!slot.y_ports[n]) return UNFOLD_NULL_POINTER;
  for (int n = 0; slot.h_ports && n < slot.antennas * (slot.h_ports_per_user ? slot.users : 1); n++)
    if (!slot.h_ports[n]) return UNFOLD_NULL_POINTER;
  if (!is_sample_type(slot.y.type) || !is_sample_type(slot.h.type)) return UNFOLD_BAD_TYPE;
  if (!within(format.type, UNFOLD_FLOAT, UNFOLD_INT8) || format.type == UNFOLD_BFLOAT16)
    return UNFOLD_BAD_TYPE;
  if (!within(slot.noise.kind, UNFOLD_VARIANCE, UNFOLD_COVARIANCE)) return UNFOLD_BAD_TYPE;
  for (float scale : {slot.y.scale, slot.h.scale, format.scale})
    if (!within(scale, 0, __FLT_MAX__)) return UNFOLD_BAD_VALUE;
  const double most = format.type == UNFOLD_INT8 ? 127 : format.type == UNFOLD_INT16 ? 32767 : INFINITY;
  return within(format.limit, 0, most) ? UNFOLD_OK : UNFOLD_BAD_VALUE;
}

// Gives the job the call's modulations, and notes each user's bits.
bool modulate(unfold_receiver &receiver, const unfold_slot &slot, Job &job) {
  const int own = own_bits(job);
  int most = 0;
  int least = MOST_SYMBOL_BITS;
  for (int k = 0; k < slot.users; k++) {
    const int bits = slot.bits ? slot.bits[k] : own;
    if (bits != own && (bits % 2 || !within(bits, 2, MOST_SYMBOL_BITS))) return false;
    receiver.bits[k] = bits;
    most = greater(most, bits);
    least = lesser(least, bits);
  }
  const bool mixes =
      job.kernel == GUIDED || job.kernel == SOFT || job.kernel == SEARCH || is_baseline(job.kernel);
  if (least < most && (!mixes || least == 1)) return false;
  if (least < most) job.user_bits = receiver.bits;
  if (most == own) return true;
  if (job.kernel == APSM) return false;
  set_modulation(job, most);

  // A search's tau is so many margins.
  if (!is_search(job.kernel)) return true;
  job.table = memcpy(receiver.table, job.table, job.table_size * sizeof(float));
  for (int64_t n = 0; n < job.layers; n++)
    receiver.table[n * COLUMNS + TAU] *= job.margin / receiver.job.margin;
  return true;
}

// Notes where the samples of each antenna's users start. `by_user` is the ports from one user to the next.
Samples locate(const unfold_samples &given, const void *const *ports, int64_t by_user, int64_t antennas,
               int64_t users, int64_t items, const char **starts) {
  const int64_t bytes = given.type == UNFOLD_FLOAT ? 8 : 4;
  for (int64_t n = 0; n < antennas; n++)
    for (int64_t k = 0; k < users; k++) {
      const char *const port = static_cast<const char *>(ports ? ports[k * by_user + n] : given.data);
      starts[n * users + k] =
          port + bytes * ((ports ? 0 : n * given.antenna) + (ports && by_user ? 0 : k * given.user));
    }

  // Entries in the same array may lie side by side: all, or an antenna's.
  const bool by_antenna = users == 1 || (given.user == 1 && !(ports && by_user));
  const bool whole = by_antenna && !ports && (antennas == 1 || given.antenna == users);
  int64_t run = by_antenna ? users : 1;
  if (whole) run *= antennas;
  const float scale = given.scale ? given.scale : 1;
  return {starts,
          antennas * users,
          items,
          run,
          given.type,
          scale,
          bytes,
          bytes * given.subcarrier,
          bytes * given.symbol,
          0,
          0};
}

Call call_of(unfold_receiver &receiver, const unfold_slot &slot, const Shape &shape) {
  Call call = {slot, shape, {}, {}, receiver.bits, 0, 0, receiver.sinr_sums};
  call.y = locate(slot.y, slot.y_ports, 0, slot.antennas, 1, slot.subcarriers, receiver.y_starts);
  call.y.block = slot.y_block < slot.subcarriers ? slot.y_block : 0;
  call.y.by_block = call.y.bytes * slot.y_block_stride;
  const int64_t channels = (shape.subcarriers + shape.group - 1) / shape.group;
  const int64_t by_user = slot.h_ports_per_user ? slot.antennas : 0;
  if (has_channels(slot))
    call.h = locate(slot.h, slot.h_ports, by_user, slot.antennas, slot.users, channels, receiver.h_starts);
  memset(call.sinr, 0, slot.users * sizeof *call.sinr);
  return call;
}

// Runs a checked call, and writes what it has added up.
unfold_status run(unfold_receiver &receiver, const Job &job, const unfold_slot &slot, const Shape &shape) {
  Call call = call_of(receiver, slot, shape);
  if (const unfold_status failure = receiver.run(receiver, job, call)) return failure;
  if (slot.bad_elements) *slot.bad_elements = call.bad;
  for (int k = 0; slot.sinr && k < slot.users; k++)
    slot.sinr[k] = call.sinr[k].subcarriers ? call.sinr[k].subcarriers / call.sinr[k].inverses : 0;
  return UNFOLD_OK;
}

// Tells whether the kept channels are those of a call.
bool are_kept(const unfold_receiver &receiver, const Shape &shape) {
  const Shape &kept = receiver.kept_shape;
  if (kept.antennas != shape.antennas || kept.users != shape.users) return false;
  if (kept.subcarriers != shape.subcarriers || kept.group != shape.group) return false;
  return !memcmp(receiver.kept_bits, receiver.bits, shape.users);
}

}  // namespace

unfold_status unfold_receiver_create(const void *schedule, size_t bytes, const unfold_limits *given,
                                     unfold_receiver **out) {
  unfold_limits limits;
  if (out) *out = nullptr;
  if (!schedule || !given || !out) return UNFOLD_NULL_POINTER;
  if (!read_sized(given, offsetof(unfold_limits, fixed_time), limits) || limits.kept_channels > MOST_VECTORS)
    return UNFOLD_BAD_SIZE;
  if (!within(limits.antennas, 1, 4096) || !within(limits.users, 1, 1024)) return UNFOLD_BAD_SIZE;
  if (!within(bytes, 1, 1 << 28)) return UNFOLD_BAD_SCHEDULE;
  void *const aligned = malloc(bytes);
  if (!aligned) return UNFOLD_NO_MEMORY;
  memcpy(aligned, schedule, bytes);
  const unfold_status status = create(static_cast<unsigned char *>(aligned), bytes, limits, out);
  free(aligned);
  return status;
}

void unfold_receiver_destroy(unfold_receiver *receiver) { free(receiver); }

unfold_status unfold_slot_llrs(unfold_receiver *receiver, const unfold_slot *given) {
  // Check the sizes.
  unfold_slot slot;
  if (!receiver || !given) return UNFOLD_NULL_POINTER;
  if (!read_sized(given, offsetof(unfold_slot, y_ports), slot) || slot.antennas < 1 || slot.users < 1)
    return UNFOLD_BAD_SIZE;
  if (slot.subcarriers > MOST_VECTORS || slot.symbols > MOST_VECTORS / greater(slot.subcarriers, 1))
    return UNFOLD_BAD_SIZE;
  const unfold_limits &limits = receiver->limits;
  if (slot.antennas > limits.antennas || slot.users > limits.users) return UNFOLD_TOO_LARGE;

  // Check what the schedule is asked to do.
  if (const unfold_status refusal = check_arrays(slot)) return refusal;
  Job job = receiver->job;
  job.antennas = slot.antennas;
  job.users = slot.users;
  if (slot.prior && !takes_prior(job.kernel)) return UNFOLD_NO_PRIOR;
  if (!modulate(*receiver, slot, job)) return UNFOLD_BAD_MODULATION;

  // Take the kept channels, or new ones.
  const int64_t group = greater(1, lesser(slot.subcarriers_per_channel, slot.subcarriers));
  const Shape shape = {slot.antennas, slot.users,      int64_t(slot.subcarriers),
                       group,         slot.noise.kind, !slot.noise.channel};
  if (!has_channels(slot)) {
    if (!are_kept(*receiver, shape)) return UNFOLD_NOT_KEPT;
    return run(*receiver, job, slot, receiver->kept_shape);
  }
  if (slot.noise.kind == UNFOLD_COVARIANCE && !limits.covariance) return UNFOLD_TOO_LARGE;
  if (slot.keep) {
    if ((slot.subcarriers + group - 1) / group > limits.kept_channels) return UNFOLD_TOO_LARGE;
    receiver->kept_shape = shape;
    receiver->stamps++;
    receiver->kept.stamp = receiver->stamps;
    memcpy(receiver->kept_bits, receiver->bits, slot.users);
  }
  return run(*receiver, job, slot, shape);
}
