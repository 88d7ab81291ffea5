#!/usr/bin/env bash
# Run the tests of the kernels and of the C library under AddressSanitizer and UBSan, on a copy of
# the package. The last pass builds the baseline with 64-byte vectors, which tests the AVX-512
# layout on any processor.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r unfold conf benchmarks checkpoints examples tests Makefile setup.py pyproject.toml README.md "$copy"
cd "$copy"

sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all"
preload="$(cc -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)"
PRELOAD=$preload LDFLAGS=$sanitizers LIBRARY_FLAGS="-O1 -fno-unroll-loops $sanitizers" \
  "$python" -m pytest -q tests/native/test_c_library.py

check() {
  local flags="$sanitizers $1"
  find . -name '*.so' -delete
  UNFOLD_FLAGS="-O1 -fno-unroll-loops" CFLAGS=$flags CXXFLAGS=$flags LDFLAGS=$flags "$python" setup.py -q build_ext --inplace --force
  grep -q __asan_init unfold/native/_kernel*.so
  LD_PRELOAD=$preload \
    ASAN_OPTIONS=detect_leaks=0 "$python" -m pytest -q --capture=sys -n 2 \
    tests/native/test_apsm_kernel.py tests/native/test_kernels.py tests/detectors/baselines/test_rivals.py \
    tests/detectors/test_mixed_modulations.py -k "$2"
}

check "" ""
check "-DVECTOR_BYTES=64" baseline
