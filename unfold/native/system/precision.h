// What each precision can serve, as in system/precision.py. The noises are for a G with a mean diagonal of
// one.
#pragma once
#include "job.h"

namespace {

constexpr float MOST_CONDITION = 1e4;  // for float32
constexpr float LEAST_NOISE = 3e-8;    // for a singular G in double precision

// A job with a fixed time has no second pass, so its noise is at least a share of |H|^2 that float32
// resolves. With more than four users, the soft layers need a larger share than a search or LMMSE does.
inline float fixed_noise(const Job &job) {
  return job.fixed_time ? (job.users <= 4 ? 3e-6f : 3e-5f) * job.users : 0;
}

}  // namespace
