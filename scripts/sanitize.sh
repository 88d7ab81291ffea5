#!/usr/bin/env bash
# Run the kernel's tests under AddressSanitizer, on a copy of the package. The second pass builds
# the baseline with 64-byte vectors, which tests the AVX-512 layout on any processor.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r unfold conf checkpoints tests setup.py pyproject.toml README.md "$copy"
cd "$copy"

check() {
  local flags="-fsanitize=address,undefined -fno-sanitize-recover=all $1"
  find . -name '*.so' -delete
  CFLAGS=$flags CXXFLAGS=$flags LDFLAGS=$flags "$python" setup.py -q build_ext --inplace --force
  grep -q __asan_init unfold/detectors/apsm/native/_kernel*.so
  LD_PRELOAD="$(cc -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 "$python" -m pytest -q --capture=sys tests/test_native.py -k "$2"
}

check "" ""
check "-DVECTOR_BYTES=64" baseline
