// What each precision can serve, as in system/precision.py. The noises are for a G with a mean diagonal of
// one.
#pragma once
#include "job.h"

namespace {

constexpr float MOST_CONDITION = 1e4;  // for float32
constexpr float LEAST_NOISE = 3e-8;    // for a singular G in double precision

// A job with a fixed time has no second pass, so its noise is at least 3e-6 |H|^2, which float32 resolves.
inline float fixed_noise(const Job &job) { return job.fixed_time ? 3e-6f * job.users : 0; }

}  // namespace
