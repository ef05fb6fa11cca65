#!/usr/bin/env bash
# Runs the stress program on poolalloc for a long time, with an epoch every millisecond.
#
# BUILD_DIR names the build directory (default: build/soak).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/build.sh"

usage="usage: scripts/soak.sh [--seconds N] [--threads N] [--seed N] [--no-rseq]
By default: 900 seconds, 64 threads and a random seed. POOLALLOC_* variables are passed on."

seconds=900 threads=64 seed=$RANDOM settings=()
while (($# > 0)); do
  case $1=${2:-} in
    --seconds=[0-9]*) seconds=$2 && shift ;;
    --threads=[0-9]*) threads=$2 && shift ;;
    --seed=[0-9]*) seed=$2 && shift ;;
    --no-rseq=*) settings+=(GLIBC_TUNABLES=glibc.pthread.rseq=0) ;;
    -h=* | --help=*) echo "$usage" && exit ;;
    *) printf 'soak.sh: unknown flag, or no number after it: %s\n%s\n' "$1" "$usage" >&2 && exit 2 ;;
  esac
  shift
done

build=$(realpath -m "${BUILD_DIR:-$source_dir/build/soak}")
require_packages "${build_packages[@]}" libgtest-dev
configure_build "$build" -DPOOLALLOC_BUILD_TESTS=ON
build_targets "$build" poolalloc stress

echo "Soaking for $seconds s with $threads threads and seed $seed."
# A relative path, because LD_PRELOAD cannot hold the spaces that the checkout's path may have.
cd "$build"
env "${settings[@]}" POOLALLOC_EPOCH_MS="${POOLALLOC_EPOCH_MS:-1}" LD_PRELOAD=./libpoolalloc.so \
  tests/stress/stress --seconds "$seconds" --threads "$threads" --seed "$seed" | tee soak.log
grep -q 'passed on poolalloc' soak.log || {
  echo "soak.sh: the library was not loaded" >&2
  exit 1
}
