#!/usr/bin/env bash
# Builds and runs the tests. Arguments go to ctest: `scripts/test.sh -L unit`, `-R fork`.
#
# BUILD_DIR names the build directory (default: build/test).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
build_dir=${BUILD_DIR:-$source_dir/build/test}

mapfile -t packages < <(test_packages)
require_packages "${packages[@]}"

echo "Building the tests in $build_dir; the first time takes a few minutes" >&2
configure_build "$build_dir" -DPOOLALLOC_BUILD_TESTS=ON
build_targets "$build_dir"
exec ctest --test-dir "$build_dir" --output-on-failure --no-tests=error --parallel "$(nproc)" "$@"
