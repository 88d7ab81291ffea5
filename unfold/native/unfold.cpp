// unfold.h on top of the kernels' entry point.
#include "unfold.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "job.h"
#include "weights.h"

extern "C" {
int unfold_instruction_sets();
int64_t unfold_baseline(const Job *);
int64_t unfold_avx2(const Job *);
int64_t unfold_avx512(const Job *);
}

// In the same block of memory follow the table, the network, `staged` and the kernel's workspace.
struct unfold_detector {
  Job job;
  int64_t (*run)(const Job *);
  int bits;
  float *staged;  // LLRs on their way to int8
};

namespace {

constexpr size_t STAGED_VECTORS = 256;
constexpr size_t MOST_VECTORS = size_t(1) << 31;

bool within(double value, double low, double high) { return low <= value && value <= high; }
size_t lesser(size_t a, size_t b) { return a < b ? a : b; }
bool is_soft(int64_t kernel) { return kernel == SOFT || kernel == SOFT_INVERSE_FREE; }
bool is_search(int64_t kernel) { return kernel == SEARCH || kernel == STOP; }
size_t table_size(const unfold_schedule &s) {
  return size_t(s.layers) * (is_soft(s.kernel) ? int(SOFT_COLUMNS) : COLUMNS);
}
size_t network_size(const unfold_schedule &s) {
  return is_soft(s.kernel) ? SOFT_WEIGHTS : s.version == 1 ? WEIGHTS : ALL_WEIGHTS;
}

bool is_sound(const unfold_schedule &s) {
  // Its kind and its sizes.
  if (!within(s.version, 1, 2) || !s.table || !s.network) return false;
  if (!is_search(s.kernel) && !is_soft(s.kernel) && s.kernel != APSM) return false;
  if (!within(s.axes, 1, 2) || !within(s.levels, 2, s.axes == 1 ? 2 : 16) || (s.levels & (s.levels - 1)))
    return false;
  if (!within(s.layers, 1, 1e5) || !within(s.depth, 0, 1e5) || !within(s.least_depth, 0, 1e5)) return false;
  if (!within(s.restarts, 0, 4096) || s.best_every < 0) return false;
  if (!within(s.metric, IDENTITY, s.kernel == APSM ? GRAM : IDENTITY)) return false;

  // Its numbers.
  if (!within(s.margin, 1e-3, 1) || !within(s.load, 0, 1e12)) return false;
  if ((is_search(s.kernel) && !(s.slope > 0)) || (s.metric == GRAM && !(s.load > 0))) return false;
  double sum = s.tolerance + s.gate + s.offset + s.slope + s.tail;
  for (size_t i = 0; i < network_size(s); i++) sum += s.network[i];
  for (size_t i = 0; i < table_size(s); i++) sum += s.table[i];

  // The soft APSM prepares only the stages from its first layer's on, so they must not go back.
  for (int n = 1; is_soft(s.kernel) && n < s.layers; n++)
    if (s.table[n * SOFT_COLUMNS + SOFT_STAGE] < s.table[(n - 1) * SOFT_COLUMNS + SOFT_STAGE]) return false;
  return isfinite(sum);
}

Job job_of(const unfold_schedule &s, int antennas, int users) {
  Job job = {};
  job.antennas = antennas;
  job.users = users;
  job.axes = s.axes;
  job.levels = s.levels;
  job.margin = s.margin;
  job.kernel = s.kernel;
  job.layers = s.layers;
  job.table = s.table;
  job.table_size = table_size(s);
  job.network = s.network;
  job.network_size = network_size(s);
  job.threads = 1;
  const int64_t least_depth = lesser(s.least_depth, s.depth);
  if (is_search(s.kernel))
    job.settings.search = {s.restarts, s.depth, least_depth, s.load, s.tail, s.gate, s.offset, s.slope};
  else
    job.settings.apsm = {1,      s.rho_in_noise, s.inertial, s.tapered, s.metric, s.best_every,
                         s.load, s.tolerance,    0,          nullptr,   nullptr};
  return job;
}

// Given no room to work in, the kernel says how much it needs.
int64_t workspace_bytes(const unfold_detector &detector) {
  Job job = detector.job;
  job.channels = 1;
  job.vectors = 1;
  job.llr = &job;
  job.workspace = &job;
  return detector.run(&job);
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
  if (!is_sound(*schedule)) return UNFOLD_BAD_SCHEDULE;

  // Choose the instruction set.
  const int bits = schedule->axes * __builtin_ctz(schedule->levels);
  unfold_detector made = {job_of(*schedule, antennas, users), unfold_baseline, bits, nullptr};
#ifdef __x86_64__
  const int sets = unfold_instruction_sets();
  if (sets > 1) made.run = sets == 2 ? unfold_avx2 : unfold_avx512;
#endif

  // Take one block for everything, and write to it, which maps every page now.
  const size_t table = made.job.table_size;
  const size_t weights = made.job.network_size;
  const size_t staged = STAGED_VECTORS * users * bits;
  made.job.workspace_bytes = workspace_bytes(made);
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
