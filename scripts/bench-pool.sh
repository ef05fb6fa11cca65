#!/usr/bin/env bash
# Times poolalloc::Pool<T> beside Go's sync.Pool, interleaved, and prints a table.
#
# Usage: scripts/bench-pool.sh [RUNS]
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$0")/lib/build.sh"
# shellcheck source=scripts/lib/summarise.sh
source "$source_dir/scripts/lib/summarise.sh"

runs=${1:-5}
if (($# > 1)) || [[ ! $runs =~ ^[1-9][0-9]*$ ]]; then
  echo "Usage: $0 [RUNS]" >&2
  exit 2
fi

require_packages "${build_packages[@]}" golang-go
build=$(realpath -m "${BUILD_DIR:-$source_dir/build}")
configure_build "$build"
build_targets "$build" poolalloc
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
quietly c++ -std=c++20 -O2 -pthread -I"$source_dir/include" "$source_dir/bench/pool/main.cpp" \
  -o "$work/ours" -L"$build" -Wl,-rpath,"$build" -lpoolalloc
GOCACHE=$build/go-cache quietly go build -o "$work/go" "$source_dir/bench/pool/main.go"

echo "Nanoseconds per get and put: median (range) of $runs runs on $(nproc) CPUs; $(go version)"
echo
echo "| Pattern | \`Pool<T>\` | \`Pool<T>\` without rseq | Go's \`sync.Pool\` |"
echo "|---|---|---|---|"
for pattern in one-thread bursts all-cores producer-consumer; do
  times=$work/$pattern
  for ((run = 0; run < runs; ++run)); do
    "$work/ours" "$pattern" >>"$times.ours"
    GLIBC_TUNABLES=glibc.pthread.rseq=0 "$work/ours" "$pattern" >>"$times.no-rseq"
    "$work/go" "$pattern" >>"$times.go"
  done
  echo "| $pattern | $(summarise "$times.ours") | $(summarise "$times.no-rseq")" \
    "| $(summarise "$times.go") |"
done
