#!/usr/bin/env bash
# Install from a wheel and from a git URL, each into a new environment outside the checkout, and run
# the main job there on the native back end. Then install without a compiler.
set -euo pipefail
root=$PWD
work="$(mktemp -d)/un été"
trap 'rm -rf "$(dirname "$work")"' EXIT
mkdir "$work"
"$1" -m build --outdir "$work/dist" . >/dev/null
cd "$work"

install() {
  rm -rf env
  python3 -m venv env
  env/bin/python -m pip install -q -c "$root/constraints.txt" "$1"
}

for source in dist/*.whl "git+file://$root"; do
  install "$source"
  env/bin/unfold-train model.backend=native "run_dir=résultats 1"
  env/bin/unfold-export "résultats 1" "résultats 1/schedule.h"
  env/bin/unfold-evaluate schedule=uma-16qam backend=native max_vectors=2000
  rm -r "résultats 1"
done

CC=false CXX=false env/bin/python -m pip install -q --no-cache-dir --no-deps --force-reinstall dist/*.tar.gz
env/bin/unfold-evaluate schedule=uma-16qam data=iid max_vectors=1000 2>log
test "$(grep -c 'slower torch back end' log)" = 1
echo "The wheel, the git URL and the install without a compiler all work."
