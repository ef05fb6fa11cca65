#!/usr/bin/env bash
# Runs the tests of the interface and the hazards on other C libraries than this machine's. One
# build, against glibc 2.28, serves every glibc. Needs micromamba.
#
# Usage: test-libcs.sh [--quick] [LIBC...] [-- CTEST_ARGUMENT...]
# A LIBC is 2.28 (RHEL 8's), 2.31 (Debian 11's), 2.34 (RHEL 9's), 2.41 (Debian 13's), native or musl;
# the default is all. --quick is what CI runs: 2.28 and musl, with each hazard in one variant.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/toolchains.sh
source "$source_dir/scripts/lib/toolchains.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"
build_dir=${BUILD_DIR:-$source_dir/build/libcs}

libcs=() defaults=(2.28 2.31 2.34 native 2.41 musl) targets=() selection=()
settings=(-DCMAKE_UNITY_BUILD=OFF)
require_musl=require_whole_musl_toolchain
while (($# > 0)); do
  case $1 in
    --quick)
      defaults=(2.28 musl) require_musl=require_musl_toolchain settings=("${unity_build[@]}")
      targets=(hazards hazards_static libc_contract out_of_memory)
      selection=(-R '^hazards\..*\.default$|^api\.(libc_contract|out_of_memory)\.preloaded'
        -E '^hazards\.(dynamic|static_pie|archive)\.|many_free_pages|under_|destructors_allocate')
      ;;
    2.28 | 2.31 | 2.34 | 2.41 | native | musl) libcs+=("$1") ;;
    --) shift && break ;;
    *) echo "$0: unknown argument '$1'; see the head of this script" >&2 && exit 2 ;;
  esac
  shift
done
((${#libcs[@]} > 0)) || libcs=("${defaults[@]}")
require_packages g++ googletest libseccomp-dev

debian_glibc() {
  unpack_from_release "$1" "$unpacked_dir/glibc-$1" libc6 &&
    dirname "$(find "$unpacked_dir/glibc-$1" -name libc.so.6)"
}

# The test programs reach their glibc through a link; see tests/libcs/libcs.cmake.
choose_glibc() {
  local folder
  case $1 in
    2.31) folder=$(debian_glibc bullseye) ;;
    2.41) folder=$(debian_glibc trixie) ;;
    native) folder=$(dirname "$(readlink -f "$(cc -print-file-name=libc.so.6)")") ;;
    *) folder=$(glibc_folder "$1") ;;
  esac
  mkdir -p "$directory"
  ln -sfn "$folder" "$directory/glibc"
  # This machine's own need a newer glibc.
  conda_packages "$toolchain_dir/old-libraries" libstdcxx libhwloc=2
  ln -sfn "$toolchain_dir/old-libraries/lib" "$directory/glibc-libraries"
}

failed=()
for libc in "${libcs[@]}"; do
  echo "==== $libc"
  if [[ $libc == musl ]]; then
    directory=$build_dir/musl
    $require_musl
    # The macro halves the time that libc++'s headers take to compile.
    configure_with "$musl_cc" "$musl_cxx" "$directory" -DPOOLALLOC_BUILD_TESTS=ON \
      -DPOOLALLOC_TEST_LIBC=musl -DCMAKE_CXX_FLAGS=-D_LIBCPP_REMOVE_TRANSITIVE_INCLUDES "${settings[@]}"
  else
    directory=$build_dir/portable
    choose_glibc "$libc"
    configure_portable_build "$directory" -DPOOLALLOC_BUILD_TESTS=ON \
      -DPOOLALLOC_TEST_LIBC=glibc-2.28 "${settings[@]}"
  fi
  build_targets "$directory" "${targets[@]}"
  ctest --test-dir "$directory" --output-on-failure --no-tests=error --parallel "$(nproc)" \
    "${selection[@]}" "$@" || failed+=("$libc")
done
if ((${#failed[@]} > 0)); then
  echo "Failed on: ${failed[*]}" >&2
  exit 1
fi
