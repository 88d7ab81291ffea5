// unfold.h on top of the kernels' entry point.
#include "unfold.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "job.h"

extern "C" {
int unfold_instruction_sets();
int64_t unfold_baseline(const Job *);
#ifdef __x86_64__
int64_t unfold_avx2(const Job *), unfold_avx512(const Job *);
#endif
}

struct unfold_detector {
  Job job;
  int64_t (*run)(const Job *);
  int bits;
  float *staged;  // LLRs on their way to int8
};

namespace {

constexpr size_t STAGED_VECTORS = 256, MOST_VECTORS = size_t(1) << 31;

bool within(double value, double low, double high) { return low <= value && value <= high; }

bool is_soft(int64_t kernel) { return kernel == SOFT || kernel == SOFT_INVERSE_FREE; }
size_t table_size(const unfold_schedule &s) { return size_t(s.layers) * (is_soft(s.kernel) ? int(SOFT_COLUMNS) : COLUMNS); }
size_t network_size(const unfold_schedule &s) { return is_soft(s.kernel) ? SOFT_WEIGHTS : int(s.version == 1 ? WEIGHTS : ALL_WEIGHTS); }

// The soft APSM's stages must not go back, since it prepares only those from its first layer's on.
bool stages_rise(const unfold_schedule &s) {
  for (int n = 1; is_soft(s.kernel) && n < s.layers; n++)
    if (s.table[n * SOFT_COLUMNS + SOFT_STAGE] < s.table[(n - 1) * SOFT_COLUMNS + SOFT_STAGE]) return false;
  return true;
}

bool is_sound(const unfold_schedule &s) {
  const bool searches = s.kernel == SEARCH || s.kernel == STOP;
  if (!within(s.version, 1, 2) || !s.table || !s.network || !(searches || is_soft(s.kernel) || s.kernel == APSM)) return false;
  if (!within(s.axes, 1, 2) || !within(s.levels, 2, 16) || (s.levels & (s.levels - 1))) return false;
  if (!within(s.layers, 1, 1e5) || !within(s.depth, 0, 1e5) || !within(s.least_depth, 0, 1e5)) return false;
  if (!within(s.restarts, 0, 4096) || !within(s.metric, IDENTITY, s.kernel == APSM ? GRAM : IDENTITY) ||
      s.best_every < 0)
    return false;
  if (!within(s.margin, 1e-3, 1) || !within(s.load, 0, 1e12) || (searches && !(s.slope > 0))) return false;
  double sum = s.tolerance + s.gate + s.offset + s.slope + s.tail;
  for (size_t i = 0; i < network_size(s); i++) sum += s.network[i];
  for (size_t i = 0; i < table_size(s); i++) sum += s.table[i];
  return isfinite(sum) && stages_rise(s);
}

Job job_of(const unfold_schedule &s, int antennas, int users) {
  Job job = {};
  job.antennas = antennas, job.users = users, job.members = job.threads = 1;
  job.kernel = s.kernel, job.axes = s.axes, job.levels = s.levels, job.layers = s.layers;
  job.rho_in_noise = s.rho_in_noise, job.inertial = s.inertial, job.tapered = s.tapered,
  job.metric = s.metric;
  job.best_every = s.best_every, job.restarts = s.restarts, job.depth = s.depth;
  job.least_depth = s.least_depth < s.depth ? s.least_depth : s.depth;
  job.margin = s.margin, job.load = s.load, job.tolerance = s.tolerance;
  job.gate = s.gate, job.offset = s.offset, job.slope = s.slope, job.tail = s.tail;
  job.table_size = table_size(s);
  job.network_size = network_size(s);
  return job;
}

unfold_status checked(const unfold_detector *detector, size_t channels, size_t vectors, const float *y,
                      const float *h, const float *noise_var, const float *prior, const void *out) {
  if (!detector || !y || !h || !noise_var || !out) return UNFOLD_NULL_POINTER;
  if (channels > MOST_VECTORS || vectors > MOST_VECTORS / (channels ? channels : 1)) return UNFOLD_BAD_SIZE;
  if (prior && detector->job.kernel != SEARCH && !is_soft(detector->job.kernel)) return UNFOLD_NO_PRIOR;
  for (size_t n = 0; n < channels; n++)
    if (noise_var[n] < 0) return UNFOLD_BAD_VALUE;
  for (size_t i = 0; prior && i < channels * vectors * detector->job.users * detector->bits; i++)
    if (isnan(prior[i])) return UNFOLD_BAD_VALUE;
  return UNFOLD_OK;
}

unfold_status run(const unfold_detector &detector, size_t channels, size_t vectors, const float *y,
                  const float *h, const float *noise_var, const float *prior, float *x, float *llr) {
  Job job = detector.job;
  job.channels = channels, job.vectors = vectors;
  job.y = y, job.h = h, job.noise_var = noise_var, job.prior = prior, job.x = x, job.llr = llr;
  if (!llr) job.least_depth = 0;
  return channels && vectors && detector.run(&job) ? UNFOLD_NO_MEMORY : UNFOLD_OK;
}

}  // namespace

unfold_status unfold_create(const unfold_schedule *schedule, int antennas, int users, unfold_detector **out) {
  if (out) *out = nullptr;
  if (!schedule || !out) return UNFOLD_NULL_POINTER;
  if (!within(antennas, 1, 4096) || !within(users, 1, 1024)) return UNFOLD_BAD_SIZE;
  if (!is_sound(*schedule)) return UNFOLD_BAD_SCHEDULE;
  unfold_detector made = {job_of(*schedule, antennas, users), unfold_baseline,
                          schedule->axes * __builtin_ctz(schedule->levels), nullptr};
#ifdef __x86_64__
  if (const int sets = unfold_instruction_sets(); sets > 1)
    made.run = sets == 2 ? unfold_avx2 : unfold_avx512;
#endif
  Job largest = made.job;  // with no room to work in, the kernel says how much it needs
  largest.network = schedule->network;
  largest.channels = largest.vectors = 1, largest.llr = largest.workspace = &made;
  const size_t table = table_size(*schedule);
  const size_t weights = network_size(*schedule);
  const size_t staged = STAGED_VECTORS * users * made.bits;
  made.job.workspace_bytes = made.run(&largest);
  const size_t bytes = sizeof made + (table + weights + staged) * sizeof(float) + made.job.workspace_bytes;
  auto *const detector = static_cast<unfold_detector *>(malloc(bytes));
  if (!detector) return UNFOLD_NO_MEMORY;
  float *const values =
      static_cast<float *>(memset(detector + 1, 1, bytes - sizeof made));  // maps every page now
  made.job.table = memcpy(values, schedule->table, table * sizeof(float));
  made.job.network = memcpy(values + table, schedule->network, weights * sizeof(float));
  made.staged = values + table + weights, made.job.workspace = made.staged + staged;
  *(*out = detector) = made;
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
  if (const unfold_status status = checked(detector, channels, vectors, y, h, noise_var, prior, llr))
    return status;
  if (!(scale > 0) || isinf(scale)) return UNFOLD_BAD_VALUE;
  const size_t samples = 2 * detector->job.antennas, users = detector->job.users,
               bits = users * detector->bits;
  for (size_t done = 0; done < channels * vectors;) {  // whole channels, or a part of one, at a time
    const size_t channel = done / vectors, left = vectors - done % vectors, fit = STAGED_VECTORS / vectors;
    const size_t rows = !fit ? 1 : fit < channels - channel ? fit : channels - channel;
    const size_t columns = left < STAGED_VECTORS ? left : STAGED_VECTORS;
    if (const unfold_status status =
            run(*detector, rows, columns, y + done * samples, h + channel * samples * users,
                noise_var + channel, prior ? prior + done * bits : nullptr, nullptr, detector->staged))
      return status;
    for (size_t i = 0; i < rows * columns * bits; i++) {
      const float value = scale * detector->staged[i], low = value > -127 ? value : -127,
                  cut = low < 127 ? low : 127;
      llr[done * bits + i] = isnan(value) ? 0 : int8_t(cut + copysignf(0.5f, cut));
    }
    done += rows * columns;
  }
  return UNFOLD_OK;
}

const char *unfold_message(unfold_status status) {
  switch (status) {
    case UNFOLD_OK: return "no error";
    case UNFOLD_NULL_POINTER: return "an argument is NULL; only the prior may be";
    case UNFOLD_BAD_SIZE:
      return "use 1 to 4,096 antennas, 1 to 1,024 users, and at most 2^31 vectors in a call";
    case UNFOLD_BAD_SCHEDULE: return "the schedule is damaged or too new; export it again with this release";
    case UNFOLD_BAD_VALUE:
      return "pass variances of zero or more, a prior without NaN, and a finite scale above zero";
    case UNFOLD_NO_PRIOR: return "this schedule takes no prior; pass NULL, or export soft or search";
    case UNFOLD_NO_MEMORY: return "there is not enough memory; use fewer users";
  }
  return "unknown status";
}
