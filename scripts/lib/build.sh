# shellcheck shell=bash
# Sourced by the other scripts. Gives them `source_dir`, `require_packages` and the functions
# below, which print on stderr only.

source_dir=$(CDPATH='' cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# shellcheck source=scripts/lib/packages.sh
source "$source_dir/scripts/lib/packages.sh"

# What `cmake -B build && cmake --build build` needs.
build_packages=(g++ cmake make libhwloc-dev libdw-dev zlib1g-dev)

# Compiles each folder as one file, in less than half the time. That hides a missing include, so it
# is only for further builds of code that CI also builds as users do.
# shellcheck disable=SC2034 # for the other scripts
unity_build=(-DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0)

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
  local output status=0
  output=$("$@" 2>&1 </dev/null) || status=$?
  ((status == 0)) || printf '%s\n' "$output" >&2
  return "$status"
}

# configure_build DIRECTORY [CMAKE_ARGUMENT...]: a new directory gets Ninja if that is installed.
configure_build() {
  local directory=$1 generator=()
  shift
  if [[ ! -e $directory/CMakeCache.txt && -z ${CMAKE_GENERATOR:-} ]] && _have_command ninja; then
    generator=(-G Ninja)
  fi
  quietly cmake -S "$source_dir" -B "$directory" "${generator[@]}" "$@"
}

# build_targets DIRECTORY [TARGET...]: all of them by default, on CMAKE_BUILD_PARALLEL_LEVEL or all
# CPUs.
build_targets() {
  local directory=$1
  shift
  quietly cmake --build "$directory" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}" \
    ${1:+--target} "$@"
}

# Prints what the tests need, one package a line. Each suite lists its own in a packages.txt.
test_packages() {
  {
    printf '%s\n' "${build_packages[@]}" ninja-build libgtest-dev
    sed 's/#.*//' "$source_dir"/tests/*/packages.txt
  } | xargs -n 1 | sort -u
}
