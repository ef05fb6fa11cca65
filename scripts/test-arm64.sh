#!/usr/bin/env bash
# Cross-compiles for aarch64 and runs the tests under qemu-user. Arguments go to ctest.
#
# qemu-user has no rseq; `scripts/test-vm.sh --arch arm64` covers that.
# BUILD_DIR names the build directory (default: build/arm64).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"
build_dir=${BUILD_DIR:-$source_dir/build/arm64}

configure_arm64_build "$build_dir"
echo "Building the tests in $build_dir; the first time takes a few minutes" >&2
build_targets "$build_dir"
exec ctest --test-dir "$build_dir" --output-on-failure --no-tests=error --parallel "$(nproc)" "$@"
