// Which of the kernels' builds this processor runs. Only code without their flags may include this file.
#pragma once

namespace {

enum InstructionSet { BASELINE, AVX2, AVX512 };

// A processor also runs the sets before this one.
inline InstructionSet fastest_set() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return BASELINE;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? AVX512 : AVX2;
#else
  return BASELINE;
#endif
}

}  // namespace

// The function NAME_baseline, NAME_avx2 or NAME_avx512, whichever is fastest here.
#ifdef __x86_64__
#define FASTEST(NAME) \
  (fastest_set() == AVX512 ? NAME##_avx512 : fastest_set() == AVX2 ? NAME##_avx2 : NAME##_baseline)
#else
#define FASTEST(NAME) NAME##_baseline
#endif
