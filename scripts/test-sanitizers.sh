#!/usr/bin/env bash
# Builds the core's unit tests and the threaded shadow model with sanitizers, and runs them.
# Usage: scripts/test-sanitizers.sh [thread] [address]     (default: both; address includes UBSan)
# BUILD_DIR names the build directory (default: build/sanitizers).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"

kinds=("$@")
(($# > 0)) || kinds=(thread address)
for kind in "${kinds[@]}"; do
  if [[ $kind != thread && $kind != address ]]; then
    echo "$0: unknown sanitizer '$kind'; there are: thread address" >&2
    exit 2
  fi
done
require_packages "${build_packages[@]}" libgtest-dev python3 util-linux

export TSAN_OPTIONS=halt_on_error=1 UBSAN_OPTIONS=print_stacktrace=1
no_rseq=GLIBC_TUNABLES=glibc.pthread.rseq=0

# The sanitizers' shadow memory needs fixed addresses, which newer kernels may randomise away.
fixed_layout=(setarch "$(uname -m)" --addr-no-randomize)
"${fixed_layout[@]}" true 2>/dev/null || fixed_layout=()

# check TITLE [NAME=VALUE...] COMMAND...
check() {
  echo "[$SECONDS s] $kind: $1"
  quietly "${fixed_layout[@]}" env "${@:2}"
}

for kind in "${kinds[@]}"; do
  if [[ $kind == thread ]]; then
    flags="-fsanitize=thread"
    # It cannot see into restartable sequences, so it gets the thread caches.
    mode=$no_rseq
    # What fills a big heap from a single thread is slow here and cannot race. That goes for all of
    # tests/reclaim; the reclaimer's thread runs beside the shadow model.
    layers=(pool heap cache)
    filter=(--exclude-regex 'no-rseq$|MappingsGrow|TheWindowCovers|ArraysStart|^Reuse|AWalkGoesOn')
  else
    flags="-fsanitize=address,undefined -fno-sanitize-recover=all"
    mode=GLIBC_TUNABLES=
    layers=(pool heap cache reclaim)
    filter=()
  fi

  build=${BUILD_DIR:-$source_dir/build/sanitizers}/$kind
  echo "[$SECONDS s] $kind: building in $build"
  configure_build "$build" -DPOOLALLOC_BUILD_TESTS=ON -DCMAKE_BUILD_TYPE=Sanitize \
    -DCMAKE_CXX_FLAGS="-O1 -g1 $flags"
  build_targets "$build" "${layers[@]/%/_test}" shadow_prefixed

  for layer in "${layers[@]}"; do
    check "tests/$layer" "$mode" ctest --test-dir "$build/tests/$layer" --label-regex '^unit$' \
      "${filter[@]}" --no-tests=error --output-on-failure
  done
  shadow=(POOLALLOC_EPOCH_MS=1 "$build/tests/api/shadow_prefixed")
  check "shadow model" "$mode" "${shadow[@]}" 3 4 4000
  check "shadow model in checking mode" "$no_rseq" POOLALLOC_CHECK=1 "${shadow[@]}" 4 4 2000
done
echo "No sanitizer found a fault."
