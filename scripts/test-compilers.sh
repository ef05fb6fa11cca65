#!/usr/bin/env bash
# Tries the newest GCC and clang that conda-forge has, on this system's libc and libraries.
#
#   scripts/test-compilers.sh [STEP...]
#
#   quick   what CI runs: GCC follows the README, and clang reads the libraries and the command
#   gcc     GCC follows the README, builds the tests and runs them, with Python 3.13 or later
#   clang   clang follows the README and builds the tests
#
# The default is the last two. Delete build/toolchains/newest-* to get newer versions.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/toolchains.sh
source "$source_dir/scripts/lib/toolchains.sh"
work=$source_dir/build/compilers

# use_compiler C_DRIVER CXX_DRIVER PACKAGE...: sets CC and CXX. conda-forge's compilers come with a
# libc of their own, and do not know Debian's folders for each architecture.
use_compiler() {
  local prefix=$toolchain_dir/newest-$1 driver multiarch flags
  conda_packages "$prefix" "${@:3}"
  # Its GCC gives a run path even to a static PIE, which glibc cannot start with one.
  [[ $1 != gcc ]] ||
    sed -i 's/%{!static:\(-rpath [^}]*\)}/%{!static:%{!static-pie:\1}}/' "$prefix"/lib/gcc/*/*/*specs
  multiarch=$(cc -print-multiarch)
  flags=(--sysroot=/ -idirafter "/usr/include/$multiarch" "-B/usr/lib/$multiarch"
    "-Wl,-rpath-link,/usr/lib/$multiarch" "-Wl,--build-id")
  [[ $1 != clang ]] || flags+=(-Qunused-arguments)
  for driver in "$1" "$2"; do
    _write_wrapper "$prefix/$driver" "$prefix/bin/$driver" "${flags[@]}"
  done
  export CC=$prefix/$1 CXX=$prefix/$2
  "$CXX" --version | sed -n 1p
}

use_gcc() { use_compiler gcc g++ 'gcc>=14' 'gxx>=14'; }
use_clang() { use_compiler clang clang++ 'clang>=19' 'clangxx>=19'; }

step_quick() {
  require_packages "${build_packages[@]}" python3
  use_gcc
  "$source_dir/scripts/test-readme.sh"
  use_clang
  configure_build "$work/syntax" "${unity_build[@]}"
  python3 -c 'import json, sys; print(*(unit["command"] for unit in json.load(sys.stdin)), sep="\n")' \
    <"$work/syntax/compile_commands.json" | sed 's/$/ -fsyntax-only/' |
    xargs -d '\n' -n 1 -P "$(nproc)" sh -c
}

step_gcc() {
  use_gcc
  "$source_dir/scripts/test-readme.sh"
  conda_packages "$toolchain_dir/newest-python" 'python>=3.13'
  BUILD_DIR=$work/gcc "$source_dir/scripts/test.sh"
  PATH=$toolchain_dir/newest-python/bin:$PATH \
    ctest --test-dir "$work/gcc" --output-on-failure -R python_forks
}

step_clang() {
  local packages
  mapfile -t packages < <(test_packages)
  require_packages "${packages[@]}"
  use_clang
  "$source_dir/scripts/test-readme.sh"
  configure_build "$work/clang" -DPOOLALLOC_BUILD_TESTS=ON
  build_targets "$work/clang"
}

(($# > 0)) || set -- gcc clang
for step; do
  if ! declare -F "step_$step" >/dev/null; then
    echo "$0: unknown step '$step'; there are: quick gcc clang" >&2
    exit 2
  fi
done
for step; do ("step_$step"); done
