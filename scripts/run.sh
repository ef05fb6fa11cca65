#!/usr/bin/env bash
# Builds poolalloc, then runs a program on it. Only the program writes to stdout.
#
#   scripts/run.sh                       a short job, followed by the allocator's summary
#   scripts/run.sh PROGRAM [ARGUMENT...] the options of `poolalloc run` may come first
#
# BUILD_DIR names the build directory (default: build).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
build_dir=${BUILD_DIR:-$source_dir/build}

mkdir -p "$build_dir"
{
  # Both ends of a pipeline may be this script.
  flock 9
  require_packages "${build_packages[@]}"
  if [[ ! -e $build_dir/poolalloc ]]; then
    echo "Building poolalloc in $build_dir" >&2
    configure_build "$build_dir"
  fi
  build_targets "$build_dir" poolalloc_cli
} 9>"$build_dir/run.lock"

(($# == 0)) || exec "$build_dir/poolalloc" run "$@"

echo "Running 'cmake --help-full' on poolalloc. For your own program: $0 PROGRAM [ARGUMENT...]" >&2
words=$("$build_dir/poolalloc" run --stats -- cmake --help-full | wc -w)
echo "CMake rendered its manual of $words words."
