#!/usr/bin/env bash
# Builds the libFuzzer targets with AddressSanitizer and UBSan, and runs them.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/build.sh"

usage() {
  cat <<'END'
Usage: scripts/fuzz.sh [SECONDS [FUZZER...]]

Without arguments, runs each fuzzer for a few seconds from a fixed seed. With SECONDS, runs each for
that long from a random seed, and keeps what it learns for the next run.
The fuzzers are calls, options, cgroup and record.
END
}

seconds=${1:-}
fuzzers=("${@:2}")
((${#fuzzers[@]} > 0)) || fuzzers=(options cgroup record calls)
if [[ $seconds == -h || $seconds == --help ]]; then
  usage
  exit 0
fi
if [[ ! $seconds =~ ^([1-9][0-9]*)?$ || ! "${fuzzers[*]}" =~ ^((calls|options|cgroup|record) ?)+$ ]]; then
  printf 'fuzz.sh: wrong arguments: %s\n' "$*" >&2
  usage >&2
  exit 2
fi

require_packages "${build_packages[@]}" libgtest-dev python3 clang libclang-rt-dev
build=$source_dir/build/fuzz
flags='-O1 -gline-tables-only -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all'
echo "Building in $build" >&2
configure_build "$build" -DPOOLALLOC_BUILD_TESTS=ON -DCMAKE_BUILD_TYPE=None "${unity_build[@]}" \
  -DCMAKE_C_COMPILER=clang -DCMAKE_CXX_COMPILER=clang++ -DCMAKE_CXX_FLAGS="$flags"
build_targets "$build" "${fuzzers[@]/%/_fuzzer}"

# fuzz NAME SHORT_RUNS PERCENT_OF_SECONDS [VARIABLE=VALUE...]
fuzz() {
  local name=$1 runs=$2 percent=$3 log=$build/$1.log corpus=$build/corpus/$1 arguments
  shift 3
  if [[ -n $seconds ]]; then
    arguments=("-max_total_time=$(((seconds * percent + 99) / 100))")
  else
    corpus=$build/corpus/short
    rm -rf "$corpus"
    arguments=(-seed=1 "-runs=$runs")
  fi
  mkdir -p "$corpus"
  arguments+=(-max_len=512 -len_control=0 -timeout=60 "-artifact_prefix=$build/$name-" "$corpus")
  [[ ! -d $source_dir/tests/fuzz/seeds/$name ]] || arguments+=("$source_dir/tests/fuzz/seeds/$name")
  printf '%s%s: ' "$name" "${*:+ with $*}"
  # Epochs happen only where an input asks for them.
  if ! env POOLALLOC_THREAD=0 POOLALLOC_EPOCH_MS=3600000 "$@" \
    "$build/tests/fuzz/${name}_fuzzer" "${arguments[@]}" >"$log" 2>&1; then
    echo "FAILED; the log is $log"
    tail -n 50 "$log"
    exit 1
  fi
  grep '^Done ' "$log"
}

for name in "${fuzzers[@]}"; do
  if [[ $name == calls ]]; then
    fuzz calls 300 50
    fuzz calls 100 25 GLIBC_TUNABLES=glibc.pthread.rseq=0
    fuzz calls 50 25 POOLALLOC_CHECK=1 "POOLALLOC_PROFILE=$build/heap"
  elif [[ $name == record ]]; then
    fuzz record 2000 100
  else
    fuzz "$name" 10000 100
  fi
done
