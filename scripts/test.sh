#!/usr/bin/env bash
# Builds and runs the tests. Arguments go to ctest: `scripts/test.sh -L unit`, `-R fork`.
#
# BUILD_DIR names the build directory (default: build/test).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"
build_dir=${BUILD_DIR:-$source_dir/build/test}

mapfile -t packages < <(test_packages)
require_packages "${packages[@]}"

other_glibc=
if unpack_from_release trixie "$unpacked_dir/glibc-trixie" libc6; then
  other_glibc=$(dirname "$unpacked_dir"/glibc-trixie/usr/lib/*/libc.so.6)
fi

echo "Building the tests in $build_dir; the first time takes a few minutes" >&2
configure_build "$build_dir" -DPOOLALLOC_BUILD_TESTS=ON -DPOOLALLOC_OTHER_GLIBC="$other_glibc"
build_targets "$build_dir"
exec ctest --test-dir "$build_dir" --output-on-failure --no-tests=error --parallel "$(nproc)" "$@"
