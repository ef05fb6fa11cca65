#!/usr/bin/env bash
# Runs bench/rust on the crate, on the system's allocator, and on that with jemalloc or mimalloc
# preloaded, interleaved, and prints a table.
#
# Usage: scripts/bench-rust.sh [RUNS]
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"
# shellcheck source=scripts/lib/summarise.sh
source "$source_dir/scripts/lib/summarise.sh"

runs=${1:-7}
if (($# > 1)) || [[ ! $runs =~ ^[1-9][0-9]*$ ]]; then
  echo "Usage: $0 [RUNS]" >&2
  exit 2
fi

require_cargo
require_packages g++ libhwloc-dev libjemalloc-dev libmimalloc-dev
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${BUILD_DIR:-$source_dir/build/rust}
for features in '' poolalloc; do
  quietly cargo build --release --manifest-path "$source_dir/bench/rust/Cargo.toml" \
    --features "$features"
  cp "$CARGO_TARGET_DIR/release/events" "$work/${features:-system}"
done

names=(poolalloc system jemalloc mimalloc)
declare -A preloads=([jemalloc]=libjemalloc.so [mimalloc]=libmimalloc.so)
if unpack_from_release forky "$unpacked_dir/mimalloc3-next" libmimalloc3; then
  names+=(mimalloc3)
  preloads[mimalloc3]=$(echo "$unpacked_dir"/mimalloc3-next/usr/lib/*/libmimalloc.so.3)
fi

for ((run = 0; run < runs; ++run)); do
  for index in "${!names[@]}"; do
    name=${names[(index + run) % ${#names[@]}]}
    program=$work/system
    [[ $name != poolalloc ]] || program=$work/poolalloc
    # The loader only warns of a library that it cannot preload.
    if ! LD_PRELOAD=${preloads[$name]:-} "$program" >>"$work/$name.runs" 2>"$work/errors" ||
      [[ -s $work/errors ]]; then
      echo "$0: the run on $name failed: $(<"$work/errors")" >&2
      exit 1
    fi
  done
done
if (($(cut -d ' ' -f 4 "$work"/*.runs | sort -u | wc -l) != 1)); then
  echo "$0: the runs' checksums differ" >&2
  exit 1
fi

echo "Median (range) of $runs runs on $(nproc) CPUs; $(rustc --version)"
echo
echo "| Allocator | Seconds | Peak MiB | MiB after 6 idle seconds |"
echo "|---|---|---|---|"
for name in "${names[@]}"; do
  file=$work/$name.runs
  echo "| $name | $(summarise "$file" 1 2) | $(summarise "$file" 2 0) | $(summarise "$file" 3 0) |"
done
