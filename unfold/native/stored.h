// From a stored schedule to a job, for both halves of unfold.h.
#pragma once
#include <math.h>
#include <string.h>

#include <initializer_list>

#include "instruction_sets.h"
#include "job.h"
#include "unfold.h"
#include "weights.h"

extern "C" {
int64_t unfold_baseline(const Job *);
int64_t unfold_avx2(const Job *);
int64_t unfold_avx512(const Job *);
}

namespace {

constexpr size_t MOST_VECTORS = size_t(1) << 31;  // in a call

inline bool within(double value, double low, double high) { return low <= value && value <= high; }
inline size_t lesser(size_t a, size_t b) { return a < b ? a : b; }
inline bool is_soft(int64_t kernel) { return kernel == SOFT || kernel == SOFT_INVERSE_FREE; }
inline bool is_search(int64_t kernel) { return kernel == SEARCH || kernel == STOP; }
inline bool is_baseline(int64_t kernel) {
  return kernel == LMMSE || kernel == SIC || kernel == KBEST || kernel == EP;
}
inline bool has_paths(int64_t kernel) { return kernel == KBEST || kernel == GUIDED; }
inline bool takes_prior(int64_t kernel) { return kernel != APSM && kernel != STOP && kernel != SIC; }
inline size_t table_size(const unfold_schedule &s) {
  if (is_baseline(s.kernel)) return 0;
  return size_t(s.layers) * (is_soft(s.kernel) || s.kernel == GUIDED ? int(SOFT_COLUMNS) : COLUMNS);
}
inline size_t network_size(const unfold_schedule &s) {
  if (s.kernel == LMMSE) return 0;
  if (s.kernel == GUIDED) return GUIDED_WEIGHTS;
  if (is_soft(s.kernel)) return SOFT_WEIGHTS;
  return s.version == 1 ? WEIGHTS : s.version == 2 ? ALL_WEIGHTS : LIST_WEIGHTS;
}

inline bool is_sound(const unfold_schedule &s) {
  // Its kind and its sizes.
  if (!within(s.version, 1, s.kernel == KBEST ? 3 : 2) || !s.table || !s.network) return false;
  if (!within(s.kernel, APSM, GUIDED) || s.kernel == ZF || s.kernel == SPHERE) return false;
  if (!within(s.axes, 1, 2) || !within(s.levels, 2, s.axes == 1 ? 2 : 16) || (s.levels & (s.levels - 1)))
    return false;
  if (!within(s.layers, is_baseline(s.kernel) && s.kernel != EP ? 0 : 1, 1e5) || !within(s.depth, 0, 1e5) ||
      !within(s.least_depth, 0, 1e5))
    return false;
  if (!within(s.restarts, 0, 4096) || s.best_every < 0) return false;
  if (!within(s.metric, IDENTITY, s.kernel == APSM ? GRAM : IDENTITY)) return false;

  // Check that its real settings are in range.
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

inline Job job_of(const unfold_schedule &s, int antennas, int users) {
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

// Given no room to work in, a kernel says how much it needs.
inline int64_t workspace_bytes(int64_t (*run)(const Job *), Job job) {
  job.channels = 1;
  job.vectors = 1;
  job.x = &job;
  job.llr = &job;
  job.workspace = &job;
  job.workspace_bytes = 0;
  return run(&job);
}

inline uint32_t adler32(const unsigned char *bytes, size_t count) {
  uint32_t low = 1;
  uint32_t high = 0;
  for (size_t i = 0; i < count; i++) {
    low = (low + bytes[i]) % 65521;
    high = (high + low) % 65521;
  }
  return high << 16 | low;
}

// Reads the bytes of export/c_bytes.py, which must be aligned for floats and outlive the job.
inline bool read_job(const unsigned char *bytes, size_t size, int antennas, int users, Job &job) {
  // Check the frame: the name, the version, the three lengths and the checksum.
  uint32_t head[5];
  uint32_t checksum;
  if (size < sizeof head + sizeof checksum) return false;
  memcpy(head, bytes, sizeof head);
  memcpy(&checksum, bytes + size - sizeof checksum, sizeof checksum);
  const uint64_t arrays = sizeof head + uint64_t(head[2]) * sizeof(double);
  const uint64_t end = arrays + (uint64_t(head[3]) + head[4]) * sizeof(float);
  if (memcmp(bytes, "UNFS", 4) || head[1] != 1 || end + sizeof checksum != size) return false;
  if (checksum != adler32(bytes, end)) return false;

  // Fields that the schedule lacks are zero, and so must those be that this library lacks.
  unfold_schedule s = {};
  int32_t paths = 0;
  int32_t paths_of_few = 0;
  size_t count = 0;
  bool fits = true;
  const auto next = [&] {
    double value = 0;
    if (count < head[2]) memcpy(&value, bytes + sizeof head + count * sizeof value, sizeof value);
    count++;
    return value;
  };
  const auto whole = [&](int32_t &field) {
    const double value = next();
    fits = fits && within(value, 0, 1e9);
    field = fits ? int32_t(value) : 0;
  };
  for (int32_t *field : {&s.version, &s.kernel, &s.axes, &s.levels, &s.layers, &s.rho_in_noise, &s.inertial,
                         &s.tapered, &s.metric, &s.best_every, &s.restarts, &s.depth, &s.least_depth})
    whole(*field);
  for (double *field : {&s.margin, &s.load, &s.tolerance, &s.gate, &s.offset, &s.slope, &s.tail})
    *field = next();
  whole(paths);
  whole(paths_of_few);
  while (count < head[2]) fits = !next() && fits;

  if (!fits || head[3] != table_size(s) || head[4] != network_size(s)) return false;
  s.table = reinterpret_cast<const float *>(bytes + arrays);
  s.network = s.table + head[3];
  if (!is_sound(s) || (has_paths(s.kernel) && !within(paths, 1, 65536))) return false;
  if (s.kernel == GUIDED ? paths > MOST_PATHS || !within(paths_of_few, 1, MOST_PATHS) : paths_of_few)
    return false;
  job = job_of(s, antennas, users);
  if (has_paths(s.kernel)) job.settings.tree = {paths, paths_of_few};
  if (!job.network_size) job.network = nullptr;
  return true;
}

}  // namespace
