#!/usr/bin/env bash
# Run the tests of the kernels and of the C library under AddressSanitizer and UBSan, on a copy of
# the package. The last pass builds the baseline with 64-byte vectors, which tests the AVX-512
# layout on any processor.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r unfold conf benchmarks checkpoints docs examples tests Makefile setup.py pyproject.toml README.md "$copy"
cd "$copy"

# The kernels take two minutes to compile for each instruction set. So a set that is marked UNUSED gets a
# stand-in, which aborts. The baseline's holds the detection of the others.
mv unfold/native/entry.cpp unfold/native/whole.h
cat >unfold/native/entry.cpp <<'END'
#ifdef UNUSED
extern "C" void ENTRY() { __builtin_abort(); }
#ifdef WITH_DETECTION
extern "C" int unfold_instruction_sets() { return SETS; }
#endif
#else
#include "whole.h"
#endif
END
sets=$("$python" -c 'from unfold.native.library import instruction_sets; print(len(instruction_sets()))')
cp unfold/native/flags.mk flags.mk
leave_out() {
  cp flags.mk unfold/native/flags.mk
  for name in "$@"; do sed -i "s/^FLAGS_$name := /&-DUNUSED -DSETS=$sets /" unfold/native/flags.mk; done
}
absent=$(cut -d' ' -f"$sets"- <<<"avx2 avx512 ")

sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all"
quickly="-Og -fno-unroll-loops --param asan-instrumentation-with-call-threshold=0"
preload="$(cc -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)"

check() {
  local flags="$sanitizers $1"
  find . -name '*.so' -delete
  UNFOLD_FLAGS=$quickly CFLAGS=$flags CXXFLAGS=$flags LDFLAGS=$flags "$python" setup.py -q build_ext --inplace --force
  grep -q __asan_init unfold/native/_kernel*.so
  LD_PRELOAD=$preload \
    ASAN_OPTIONS=detect_leaks=0 "$python" -m pytest -q --capture=sys -n 2 --dist worksteal \
    tests/native/test_apsm_kernel.py tests/native/test_kernels.py tests/native/test_elements.py \
    tests/detectors/baselines/test_rivals.py \
    tests/detectors/test_mixed_modulations.py tests/detectors/test_contract.py::test_idle_users_change_nothing \
    -k "$2"
}

# The C library runs the fastest set.
leave_out $absent $([ "$sets" = 1 ] || echo baseline)
PRELOAD=$preload LDFLAGS=$sanitizers LIBRARY_FLAGS="$quickly $sanitizers" \
  "$python" -m pytest -q tests/native/test_c_library.py

leave_out $absent
check "" "not both_links and not (idle and torch)"
leave_out avx2 avx512
UNFOLD_ISA=baseline check "-DVECTOR_BYTES=64" "baseline and not avx"
