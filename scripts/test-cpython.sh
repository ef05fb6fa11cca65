#!/usr/bin/env bash
# Runs CPython's own tests on glibc, on poolalloc and in its checking mode, with every object
# allocated by malloc, and compares the outcome of each test case.
#
# BUILD_DIR names the build directory (default: build/cpython).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/build.sh"

modules=(test_threading test_subprocess test_os test_signal test_mmap test_ctypes test_json test_re
  test_thread test_threading_local test_fork1 test_gc test_dict test_list test_bytes test_zlib)
case ${1:-} in
  '') ;;
  -*)
    echo "usage: scripts/test-cpython.sh [MODULE...]"
    echo "By default: ${modules[*]}"
    [[ $1 == -h || $1 == --help ]] && exit
    exit 2
    ;;
  *) modules=("$@") ;;
esac

python=/usr/bin/python3
build=$(realpath -m "${BUILD_DIR:-$source_dir/build/cpython}")
require_packages "${build_packages[@]}" python3
require_packages "libpython$($python -c 'import sys; print("%d.%d" % sys.version_info[:2])')-testsuite"
configure_build "$build"
build_targets "$build" poolalloc

# Some tests change user, and their children must still be able to read the library.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
cp "$build/libpoolalloc.so" "$scratch"
unset LD_PRELOAD "${!POOLALLOC_@}"
export PYTHONMALLOC=malloc

# run_suite NAME [VARIABLE=VALUE...]
run_suite() {
  local name=$1
  shift
  if (($# > 0)) && [[ $(env "$@" POOLALLOC_STATS=1 $python -c '' 2>&1) != poolalloc\ * ]]; then
    echo "test-cpython.sh: python3 did not load the library" >&2
    exit 1
  fi
  echo "Running on $name; the log is $build/$name.log"
  rm -f "$build/$name.xml"
  # Without -u no resource is enabled, so no test uses the network. A test may fail on glibc too:
  # the comparison decides.
  (cd "$scratch" && env "$@" $python -m test -j "$(nproc)" --timeout 900 \
    --junit-xml "$build/$name.xml" "${modules[@]}") >"$build/$name.log" 2>&1 </dev/null || true
}

run_suite glibc
run_suite poolalloc "LD_PRELOAD=$scratch/libpoolalloc.so"
run_suite checking "LD_PRELOAD=$scratch/libpoolalloc.so" POOLALLOC_CHECK=1
$python "$source_dir/scripts/lib/compare_junit.py" "$build"/{glibc,poolalloc,checking}.xml
