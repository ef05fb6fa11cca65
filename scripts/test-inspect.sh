#!/usr/bin/env bash
# Runs the tests of poolalloc stats, top and profile with promtool at hand, then attaches to a loaded
# Redis. Arguments go to bench/inspect_cost.py.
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
find_promtool

configure_build "$build_dir" -DPOOLALLOC_BUILD_TESTS=ON
build_targets "$build_dir" poolalloc_cli inspect_subject inspect_subject_static
ctest --test-dir "$build_dir" --output-on-failure --no-tests=error -L inspect
exec python3 "$source_dir/bench/inspect_cost.py" "$build_dir/poolalloc" "$@"
