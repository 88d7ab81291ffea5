// The functions of unfold.h that take plain arrays, and its messages.
#include <stdlib.h>

#include "stored.h"

// In the same block of memory follow the table, the network, `staged` and the kernel's workspace.
struct unfold_detector {
  Job job;
  int64_t (*run)(const Job *);
  int bits;
  float *staged;  // LLRs on their way to int8
};

namespace {

constexpr size_t STAGED_VECTORS = 256;

unfold_status checked(const unfold_detector *detector, size_t channels, size_t vectors, const float *y,
                      const float *h, const float *noise_var, const float *prior, const void *out) {
  if (!detector || !y || !h || !noise_var || !out) return UNFOLD_NULL_POINTER;
  if (channels > MOST_VECTORS || vectors > MOST_VECTORS / (channels ? channels : 1)) return UNFOLD_BAD_SIZE;
  if (prior && !takes_prior(detector->job.kernel)) return UNFOLD_NO_PRIOR;
  for (size_t n = 0; n < channels; n++)
    if (noise_var[n] < 0) return UNFOLD_BAD_VALUE;
  for (size_t i = 0; prior && i < channels * vectors * detector->job.users * detector->bits; i++)
    if (isnan(prior[i])) return UNFOLD_BAD_VALUE;
  return UNFOLD_OK;
}

unfold_status run(const unfold_detector &detector, size_t channels, size_t vectors, const float *y,
                  const float *h, const float *noise_var, const float *prior, float *x, float *llr) {
  Job job = detector.job;
  job.channels = channels;
  job.vectors = vectors;
  job.y = y;
  job.h = h;
  job.noise_var = noise_var;
  job.prior = prior;
  job.x = x;
  job.llr = llr;
  if (!llr && is_search(job.kernel)) job.settings.search.least_depth = 0;
  return channels && vectors && detector.run(&job) ? UNFOLD_NO_MEMORY : UNFOLD_OK;
}

// Rounds, saturates, and turns NaN into zero.
int8_t to_int8(float value) {
  const float low = value > -127 ? value : -127;
  const float cut = low < 127 ? low : 127;
  return isnan(value) ? 0 : int8_t(cut + copysignf(0.5f, cut));
}

}  // namespace

unfold_status unfold_create(const unfold_schedule *schedule, int antennas, int users, unfold_detector **out) {
  if (out) *out = nullptr;
  if (!schedule || !out) return UNFOLD_NULL_POINTER;
  if (!within(antennas, 1, 4096) || !within(users, 1, 1024)) return UNFOLD_BAD_SIZE;
  if (is_baseline(schedule->kernel) || has_paths(schedule->kernel) || !is_sound(*schedule))
    return UNFOLD_BAD_SCHEDULE;

  const int bits = schedule->axes * __builtin_ctz(schedule->levels);
  unfold_detector made = {job_of(*schedule, antennas, users), FASTEST(unfold), bits, nullptr};

  // Take one block for everything, and write to it, which maps every page now.
  const size_t table = made.job.table_size;
  const size_t weights = made.job.network_size;
  const size_t staged = STAGED_VECTORS * users * bits;
  made.job.workspace_bytes = workspace_bytes(made.run, made.job);
  const size_t bytes = (table + weights + staged) * sizeof(float) + made.job.workspace_bytes;
  auto *const detector = static_cast<unfold_detector *>(malloc(sizeof made + bytes));
  if (!detector) return UNFOLD_NO_MEMORY;
  float *const values = reinterpret_cast<float *>(detector + 1);
  memset(values, 1, bytes);

  made.job.table = memcpy(values, schedule->table, table * sizeof(float));
  made.job.network = memcpy(values + table, schedule->network, weights * sizeof(float));
  made.staged = values + table + weights;
  made.job.workspace = made.staged + staged;
  *detector = made;
  *out = detector;
  return UNFOLD_OK;
}

void unfold_destroy(unfold_detector *detector) { free(detector); }

int unfold_bits(const unfold_detector *detector) { return detector ? detector->bits : 0; }

unfold_status unfold_detect(unfold_detector *detector, size_t channels, size_t vectors, const float *y,
                            const float *h, const float *noise_var, float *x) {
  const unfold_status status = checked(detector, channels, vectors, y, h, noise_var, nullptr, x);
  return status ? status : run(*detector, channels, vectors, y, h, noise_var, nullptr, x, nullptr);
}

unfold_status unfold_llrs(unfold_detector *detector, size_t channels, size_t vectors, const float *y,
                          const float *h, const float *noise_var, const float *prior, float *llr) {
  const unfold_status status = checked(detector, channels, vectors, y, h, noise_var, prior, llr);
  return status ? status : run(*detector, channels, vectors, y, h, noise_var, prior, nullptr, llr);
}

unfold_status unfold_llrs_int8(unfold_detector *detector, size_t channels, size_t vectors, const float *y,
                               const float *h, const float *noise_var, const float *prior, float scale,
                               int8_t *llr) {
  const unfold_status refusal = checked(detector, channels, vectors, y, h, noise_var, prior, llr);
  if (refusal) return refusal;
  if (!(scale > 0) || isinf(scale)) return UNFOLD_BAD_VALUE;
  const size_t samples = 2 * detector->job.antennas;
  const size_t users = detector->job.users;
  const size_t bits = users * detector->bits;

  // Stage whole channels, or a part of one, at a time.
  for (size_t done = 0; done < channels * vectors;) {
    const size_t channel = done / vectors;
    const size_t rows = vectors > STAGED_VECTORS ? 1 : lesser(STAGED_VECTORS / vectors, channels - channel);
    const size_t columns = lesser(vectors - done % vectors, STAGED_VECTORS);
    const unfold_status status =
        run(*detector, rows, columns, y + done * samples, h + channel * samples * users, noise_var + channel,
            prior ? prior + done * bits : nullptr, nullptr, detector->staged);
    if (status) return status;
    for (size_t i = 0; i < rows * columns * bits; i++)
      llr[done * bits + i] = to_int8(scale * detector->staged[i]);
    done += rows * columns;
  }
  return UNFOLD_OK;
}

const char *unfold_message(unfold_status status) {
  switch (status) {
    case UNFOLD_OK: return "no error";
    case UNFOLD_NULL_POINTER: return "a pointer is NULL; only those that unfold.h calls optional may be";
    case UNFOLD_BAD_SIZE:
      return "use 1 to 4,096 antennas, 1 to 1,024 users, and at most 2^31 vectors in a call, and set each "
             "struct's size";
    case UNFOLD_BAD_SCHEDULE: return "the schedule is damaged or too new; export it again with this release";
    case UNFOLD_BAD_VALUE:
      return "pass variances of zero or more, a prior without NaN, a finite scale above zero, and a limit "
             "that the type holds";
    case UNFOLD_NO_PRIOR: return "this schedule takes no prior; pass NULL, or export guided, soft or search";
    case UNFOLD_NO_MEMORY: return "there is not enough memory; use fewer users or kept channels";
    case UNFOLD_BAD_MODULATION:
      return "give each user 2, 4, 6 or 8 bits; only guided, soft, search and the baselines mix them, and an "
             "APSM of a fixed depth has those of its schedule";
    case UNFOLD_BAD_TYPE:
      return "pass samples as float, bfloat16 or int16, LLRs as float, int16 or int8, and a kind of noise "
             "that unfold.h has";
    case UNFOLD_NOT_KEPT:
      return "the call has no h, but no channels are kept for these antennas, users, bits and subcarriers; "
             "first call with keep";
    case UNFOLD_TOO_LARGE:
      return "the call has more antennas, users or kept channels than the receiver's limits, or a covariance "
             "that they lack; raise them";
  }
  return "unknown status";
}
