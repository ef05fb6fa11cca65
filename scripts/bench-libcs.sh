#!/usr/bin/env bash
# Times the synthetic workloads on the portable build and on musl. Prints ratios of the shortest
# times in ROUNDS (default: 5) interleaved rounds, and their geometric means. Needs micromamba.
#
# Usage: bench-libcs.sh [WORKLOAD...]
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/toolchains.sh
source "$source_dir/scripts/lib/toolchains.sh"
build_dir=${BUILD_DIR:-$source_dir/build/bench-libcs}

workloads=("$@")
(($# > 0)) || workloads=(one-size burst-{2,50,1000,100000} random-{520,1k,32k,4m} realloc
  heap-{1x,10x} threads-{1,2,16,256} handoff-{1to1,4to4} server false-sharing {sized,aligned}-new
  trees maps startup)

require_packages "${build_packages[@]}"
configure_build "$build_dir/native" -DPOOLALLOC_BUILD_BENCHMARKS=ON
configure_portable_build "$build_dir/portable"
configure_musl_build "$build_dir/musl" -DPOOLALLOC_BUILD_BENCHMARKS=ON \
  -DCMAKE_BUILD_RPATH="$toolchain_dir/musl/runtime"
build_targets "$build_dir/native" libpoolalloc.so bench_workloads
build_targets "$build_dir/portable" libpoolalloc.so
build_targets "$build_dir/musl" libpoolalloc.so bench_workloads

# seconds PROGRAM_BUILD LIBRARY_BUILD WORKLOAD: without a library, on libc's own malloc.
seconds() {
  local TIMEFORMAT=%R
  { time LD_PRELOAD=${2:+$build_dir/$2/libpoolalloc.so} "$build_dir/$1/bench/workloads" "$3" \
    >/dev/null 2>&3; } 3>&2 2>&1
}

for ((round = 0; round < ${ROUNDS:-5}; ++round)); do
  for workload in "${workloads[@]}"; do
    native=$(seconds native native "$workload")
    portable=$(seconds native portable "$workload")
    musl=$(seconds musl musl "$workload")
    # It takes many times as long, so once is enough.
    ((round > 0)) || own=$(seconds musl "" "$workload")
    echo "$workload $native $portable $musl $( ((round > 0)) || echo "$own")"
  done
done | awk '
  !(($1, 2) in best) { names[count++] = $1 }
  { for (i = 2; i <= NF; ++i) if (!(($1, i) in best) || $i < best[$1, i]) best[$1, i] = $i }
  END {
    row = "%-16s %16.3f %16.3f %16.3f\n"
    printf "%-16s %16s %16s %16s\n", "", "portable/native", "musl/glibc", "to musl malloc"
    for (n = 0; n < count; ++n) {
      w = names[n]
      a = best[w, 3] / best[w, 2]; b = best[w, 4] / best[w, 2]; c = best[w, 4] / best[w, 5]
      printf row, w, a, b, c
      x += log(a); y += log(b); z += log(c)
    }
    if (count > 0) printf row, "geometric mean", exp(x / count), exp(y / count), exp(z / count)
  }'
