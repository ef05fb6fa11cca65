#!/usr/bin/env bash
# Usage: install_test.sh prefix|deb|fetch_content|subdirectory BUILD_DIR
# Builds programs as a user would, and checks whose malloc each one gets.
set -euo pipefail
here=$(dirname "$(readlink -f "$0")")
source_dir=$here/../..
build_dir=$2
# shellcheck source=tests/support/expect.sh
source "$here/../support/expect.sh"

work=$(realpath "$(mktemp -d)")
trap 'rm -rf "$work"' EXIT
cd "$work"
cp -r "$here/consumer" .
unset LD_LIBRARY_PATH LD_PRELOAD CMAKE_BUILD_TYPE CMAKE_GENERATOR CXXFLAGS DESTDIR

expect_replaced() { expect_output '^poolalloc_malloc=ours malloc=ours strdup=ours$' "$@"; }
expect_prefixed_only() { expect_output '^poolalloc_malloc=ours malloc=other strdup=other$' "$@"; }
# For a program that cannot ask: the summary counts the batches carved for its blocks.
expect_served() { expect_output 'batches: .* spans [1-9]' env POOLALLOC_STATS=1 "$@"; }

# check_cmake_project CMAKE_ARGUMENT...
check_cmake_project() {
  cmake -S consumer -B "consumer build" "$@"
  cmake --build "consumer build" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}"
  expect_replaced "consumer build/aware_poolalloc"
  expect_replaced "consumer build/aware_static"
  expect_prefixed_only "consumer build/aware_prefixed"
  expect_served "consumer build/unaware_poolalloc"
  expect_served "consumer build/unaware_static"
}

# link_with COMPILER_AND_FLAGS SOURCE PKG_CONFIG_ARGUMENT...: makes ./program.
link_with() {
  local compiler flags
  read -ra compiler <<<"$1"
  read -ra flags < <(pkg-config --cflags --libs "${@:3}")
  "${compiler[@]}" -Wall -Werror -Wl,--as-needed "consumer/$2" "${flags[@]}" -o program
}

check_pkg_config() {
  local libdir
  libdir=$(dirname "$(find "$1" -name libpoolalloc.a)")
  local -x PKG_CONFIG_PATH=$libdir/pkgconfig LD_LIBRARY_PATH=$libdir

  link_with cc aware.c poolalloc
  expect_replaced ./program
  expect_output 'NEEDED +libpoolalloc\.so\.[0-9]+[[:space:]]' objdump -p program
  link_with cc aware.c poolalloc-prefixed
  expect_prefixed_only ./program
  link_with c++ unaware.cpp poolalloc
  expect_served ./program
  link_with "cc -static" aware.c --static poolalloc
  expect_replaced ./program
  expect_output 'statically linked' file program
  link_with "c++ -static-pie" unaware.cpp --static poolalloc
  expect_served ./program

  # The control: without our flags the linker does drop the library.
  c++ -Wl,--as-needed consumer/unaware.cpp -L"$libdir" -lpoolalloc -o program
  expect_output '^$' env POOLALLOC_STATS=1 ./program
}

check_command() {
  expect_output "^$1/lib.*/libpoolalloc\\.so[.0-9]*\$" "$1/bin/poolalloc" run printenv LD_PRELOAD
  expect_served "$1/bin/poolalloc" run cmake -E true
  expect_output '^$' groff -man -ww -z "$1/share/man/man1/poolalloc.1"
}

test_prefix() {
  need groff
  cmake --install "$build_dir" --prefix "$work/first"
  mv first moved
  check_command "$work/moved"
}

test_deb() {
  need dpkg-deb dpkg-shlibdeps file groff objdump pkg-config
  cpack --config "$build_dir/CPackConfig.cmake" -B "$work"
  expect_output 'libc6' dpkg-deb --field poolalloc_*.deb Depends
  dpkg-deb --extract poolalloc_*.deb root
  check_command "$work/root/usr"
  check_pkg_config "$work/root/usr"
  # As on a system where /lib is a link, and /bin is first on PATH.
  ln -s usr/lib root/lib
  check_cmake_project -DCMAKE_PREFIX_PATH="$work/root"
}

test_fetch_content() {
  need git
  snapshot "$source_dir" upstream

  check_cmake_project -DGIT_URL="file://$work/upstream" -DCMAKE_EXPORT_COMPILE_COMMANDS=ON

  local commands
  commands=$(grep '"command"' "consumer build/compile_commands.json")
  grep poolalloc-src/src/heap/ <<<"$commands" >/dev/null || fail "no command compiles the heap"
  ! grep -E 'poolalloc-src/(src|preload)/' <<<"$commands" | grep -v -e ' -O[23] ' ||
    fail "not optimised in a project without a build type"
  ! grep -E 'poolalloc-src/(tests|bench)/' <<<"$commands" || fail "tests or benchmarks are built"
  ! grep -F consumer/ <<<"$commands" | grep -E -e ' -(O[23]|Wall|fno-|std=)' ||
    fail "our flags reach the user's code"
  grep -x 'CMAKE_BUILD_TYPE:STRING=' "consumer build/CMakeCache.txt" || fail "the build type changed"
  cmake --install "consumer build" --prefix "$work/installed"
  [[ ! -e installed ]] || fail "installing the user's project installs poolalloc"
}

# The settings under which a reference to libstdc++ is most likely to survive into the library.
test_subdirectory() {
  check_cmake_project -DFOLDER="$source_dir" -DCMAKE_BUILD_TYPE=Debug \
    -DCMAKE_CXX_FLAGS='-D_GLIBCXX_ASSERTIONS -flto'
}

"test_$1"
