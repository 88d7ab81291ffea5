#!/usr/bin/env bash
# Run the tests of the kernels and of the C library under AddressSanitizer and UBSan, on a copy of
# the package. The last pass builds the baseline with 64-byte vectors, which tests the AVX-512
# layout on any processor.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r unfold conf benchmarks checkpoints docs examples tests Makefile setup.py unfold_commands.py pyproject.toml README.md "$copy"
cd "$copy"

runnable=$("$python" -c 'from unfold.native.library import _runnable_sets; print(*_runnable_sets())')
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
    tests/detectors/test_two_users.py \
    tests/detectors/baselines/test_rivals.py \
    tests/detectors/test_mixed_modulations.py tests/detectors/test_contract.py::test_idle_users_change_nothing \
    -k "$2"
}

# The kernels take minutes to compile for each instruction set, and the C library runs only the fastest.
# So its other entry points are stand-ins that abort. setup.py does not read the lines that mark them.
cp unfold/native/entry.cpp unfold/native/whole.h
cat >unfold/native/entry.cpp <<'END'
#ifdef UNUSED
extern "C" void ENTRY() { __builtin_abort(); }
#else
#include "whole.h"
#endif
END
for name in baseline avx2 avx512; do
  if [[ $runnable != *$name* || ($name = baseline && $runnable != baseline) ]]; then
    echo "FLAGS_$name += -DUNUSED" >>unfold/native/flags.mk
  fi
done
PRELOAD=$preload LDFLAGS=$sanitizers LIBRARY_FLAGS="$quickly $sanitizers" \
  "$python" -m pytest -q tests/native/test_c_library.py

UNFOLD_SETS=$runnable check "" "not both_links and not (idle and torch)"
UNFOLD_SETS=baseline check "-DVECTOR_BYTES=64" "baseline and not avx"
