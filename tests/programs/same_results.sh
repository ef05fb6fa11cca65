#!/usr/bin/env bash
# Usage: same_results.sh LIBRARY JOB
# Runs a job of jobs.sh on glibc, on poolalloc, and on poolalloc without rseq, and requires the
# same output from all three.
set -euo pipefail

library=$(realpath --no-symlinks "$1")
job=$2
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export LC_ALL=C
unset LD_PRELOAD

fail() {
  echo "$job ($variant): $*" >&2
  exit 1
}

# need COMMAND...: skips the test if one is missing.
need() {
  local command
  for command; do
    command -v "$command" >/dev/null && continue
    echo "skipped: $command is not installed" >&2
    exit 77
  done
}

# The dynamic loader logs, for each process, where every symbol was found. Unlike the summary at
# exit, that also covers programs that close stderr or leave through _exit.
check_malloc_was_ours() {
  local providers
  providers=$(sed -n "s/.* to \(.*\.so[.0-9]*\) \[0\]: normal symbol \`malloc'.*/\1/p" \
    "$scratch/$variant".loader.* | sort -u)
  [[ $providers == "$library" ]] || fail "malloc came from: ${providers:-nowhere}"
}

# shellcheck source=tests/programs/jobs.sh
source "$here/jobs.sh"

for variant in glibc default no_rseq; do
  # Jobs put "${tested[@]}" before each command that is to run on the allocator under test.
  tested=(env LD_DEBUG=bindings "LD_DEBUG_OUTPUT=$scratch/$variant.loader")
  [[ $variant == glibc ]] ||
    tested+=("LD_LIBRARY_PATH=${library%/*}" "LD_PRELOAD=${library##*/}" POOLALLOC_EPOCH_MS=10)
  [[ $variant != no_rseq ]] || tested+=(GLIBC_TUNABLES=glibc.pthread.rseq=0)
  mkdir "$scratch/$variant"
  (
    cd "$scratch/$variant"
    "job_$job"
  ) >"$scratch/$variant.output"
  [[ -s $scratch/$variant.output ]] || fail "no output"
  [[ $variant != glibc ]] || continue
  check_malloc_was_ours
  diff "$scratch/glibc.output" "$scratch/$variant.output" || fail "the results differ from glibc's"
done
cat "$scratch/glibc.output"
