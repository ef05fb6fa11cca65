#!/usr/bin/env bash
# Installs or unpacks each file of a release in a temporary folder, and runs a program on it.
#
# Usage: scripts/test-release.sh [FOLDER]    (default: build/release, from scripts/release.sh)
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/toolchains.sh
source "$source_dir/scripts/lib/toolchains.sh"
# shellcheck source=tests/support/expect.sh
source "$source_dir/tests/support/expect.sh"

release=$(realpath -m "${1:-$source_dir/build/release}")
if (($# > 1)) || [[ ! -e $release/SHA256SUMS ]]; then
  echo "Usage: $0 [FOLDER], after scripts/release.sh has filled $release" >&2
  exit 2
fi

require_cargo
require_packages g++ binutils git musl-tools pkg-config rpm
oldest_glibc=$(glibc_folder 2.28)
work=$(realpath "$(mktemp -d)")
trap 'rm -rf "$work"' EXIT
cd "$work"
unset LD_LIBRARY_PATH LD_PRELOAD
# What POOLALLOC_STATS=1 prints once a program has allocated.
served='mode rseq.*batches: .* spans [1-9]'

# check_files PREFIX: they need nothing but libc, and look for it in no folder of the builder's.
check_files() {
  local file
  for file in "$1/bin/poolalloc" $(find "$1" -type f -name '*.so.*'); do
    ! objdump -p "$file" | grep -E 'NEEDED|R(UN)?PATH' |
      grep -vE 'NEEDED +(lib(c|m|dl|pthread|rt)\.so|ld-linux)' || fail "$file needs the above"
  done
}

# check_links PREFIX COMPILER: a program takes each library through pkg-config.
check_links() {
  local flags libdir source=$source_dir/tests/install/consumer/aware.c
  libdir=$(dirname "$(find "$1" -name libpoolalloc.a)")
  local -x PKG_CONFIG_PATH=$libdir/pkgconfig
  read -ra flags < <(pkg-config --cflags --libs poolalloc)
  "$2" "$source" "${flags[@]}" -o linked
  expect_output ' malloc=ours strdup=ours' env LD_LIBRARY_PATH="$libdir" ./linked
  read -ra flags < <(pkg-config --static --cflags --libs poolalloc)
  quietly "$2" -static "$source" "${flags[@]}" -o linked
  expect_output " malloc=ours strdup=ours.*$served|$served.* malloc=ours strdup=ours" \
    env POOLALLOC_STATS=1 ./linked
}

# check_tree PREFIX COMPILER
check_tree() {
  check_files "$1"
  "$2" -O2 -pthread "$source_dir/tests/install/consumer/threaded.c" -o threaded
  expect_output "^$1/lib" "$1/bin/poolalloc" run ./threaded LD_PRELOAD
  expect_output "$served" "$1/bin/poolalloc" run --stats ./threaded
  check_links "$1" "$2"
}

# unpack gnu|musl
unpack() {
  mkdir "$1"
  tar -xf "$release"/poolalloc-*-linux-"$1".tar.gz -C "$1" --strip-components 1
}

test_checksums() {
  (cd "$release" && sha256sum --check --quiet SHA256SUMS)
  diff <(cut -d ' ' -f 3 "$release/SHA256SUMS") <(cd "$release" && ls poolalloc*)
}

test_gnu() {
  unpack gnu
  check_tree "$work/gnu" cc
  expect_output "$served" gnu/bin/poolalloc run --stats git --version

  local loader=("$oldest_glibc"/ld-linux*.so.? --library-path "$oldest_glibc")
  require_portable_toolchain
  "$portable_cc" -O2 -pthread "$source_dir/tests/install/consumer/threaded.c" -o old
  expect_output "$served" gnu/bin/poolalloc run --stats "${loader[@]}" ./old
  expect_output '"shards"' "${loader[@]}" gnu/bin/poolalloc topology --json
}

test_musl() {
  unpack musl
  check_tree "$work/musl" musl-gcc
}

# The packages go into roots of their own, whose databases know of no libc.
test_deb() {
  local dpkg=(env "PATH=$PATH:/usr/sbin:/sbin" dpkg --root "$work/deb" --log /dev/null
    "--force-depends,not-root,script-chrootless")
  mkdir -p deb/var/lib/dpkg
  expect_output '^libc6 \(>= 2\.28\)$' dpkg-deb --field "$release"/*.deb Depends
  quietly "${dpkg[@]}" --install "$release"/*.deb
  check_tree "$work/deb/usr" cc
  quietly "${dpkg[@]}" --purge poolalloc
  [[ ! -e deb/usr ]] || fail "removing the .deb left: $(find deb/usr)"
}

test_rpm() {
  local rpm=(rpm --dbpath "$work/rpmdb" --nodeps)
  ! rpm --dbpath "$work/rpmdb" -qp --requires "$release"/*.rpm |
    grep -E 'GLIBC_(PRIVATE|2\.(29|[3-9][0-9]))' || fail "the .rpm needs the above"
  quietly "${rpm[@]}" --install --prefix "$work/rpm" "$release"/*.rpm
  check_tree "$work/rpm" cc
  quietly "${rpm[@]}" --erase poolalloc
  expect_output '^$' find rpm ! -type d
}

test_crate() {
  local way
  for way in package static; do
    quietly "$source_dir/tests/rust/rust_test.sh" "$way" gnu/bin/poolalloc "$release"/*.crate
  done
}

for name in checksums gnu musl deb rpm crate; do
  "test_$name"
  echo "$name: passed"
done
