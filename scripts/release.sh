#!/usr/bin/env bash
# Writes the files of a release for this machine's architecture to build/release, which it empties
# first. scripts/test-release.sh tries them out.
#
# BUILD_DIR names the directory for the builds behind them (default: build/release-work).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/toolchains.sh
source "$source_dir/scripts/lib/toolchains.sh"

if (($# > 0)); then
  echo "Usage: $0" >&2
  exit 2
fi

require_cargo
require_packages dpkg-dev file rpm binutils
build_dir=$(realpath -m "${BUILD_DIR:-$source_dir/build/release-work}")
release_dir=$source_dir/build/release
# The files gather here, so that a failure leaves no partial release.
files=$build_dir/files
rm -rf "$files" "$build_dir"/{trees,packages,cargo/package}
mkdir -p "$files"

version=$(sed -n 's/^project(poolalloc VERSION \([0-9.]*\).*/\1/p' "$source_dir/CMakeLists.txt")
machine=$(uname -m)
umask 022
# The date of every file in the archives.
: "${SOURCE_DATE_EPOCH:=$(git -C "$source_dir" log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH

# build gnu|musl LIBDIR: the command learns the libraries' folder when it is compiled.
build() {
  local configure=configure_musl_build
  [[ $1 == musl ]] || configure=configure_portable_build
  "$configure" "$build_dir/$1" -DCMAKE_BUILD_TYPE=Release -DCMAKE_INSTALL_PREFIX=/usr \
    -DCMAKE_INSTALL_LIBDIR="$2" -DCMAKE_POSITION_INDEPENDENT_CODE=ON \
    -DCMAKE_EXE_LINKER_FLAGS='-s -static-libstdc++ -static-libgcc'
  build_targets "$build_dir/$1"
}

# make_tarball gnu|musl
make_tarball() {
  local name=poolalloc-$version-$machine-linux-$1
  echo "Making $name.tar.gz" >&2
  build "$1" lib
  quietly cmake --install "$build_dir/$1" --prefix "$build_dir/trees/$name"
  tar -C "$build_dir/trees" -c --sort=name --owner=0 --group=0 --numeric-owner \
    --mtime="@$SOURCE_DATE_EPOCH" "$name" | gzip -9n >"$files/$name.tar.gz"
}

# make_package deb|rpm LIBDIR [CPACK_ARGUMENT...]
make_package() {
  echo "Making the .$1" >&2
  build gnu "$2"
  quietly cpack --config "$build_dir/gnu/CPackConfig.cmake" -G "${1^^}" -B "$build_dir/packages" \
    "${@:3}"
  mv "$build_dir"/packages/*."$1" "$files"
}

make_crate() {
  echo "Making poolalloc-$version.crate" >&2
  # test-release.sh builds it.
  quietly cargo package --no-verify --allow-dirty --target-dir "$build_dir/cargo" \
    --manifest-path "$source_dir/src/rust/Cargo.toml"
  mv "$build_dir/cargo/package/poolalloc-$version.crate" "$files"
}

make_crate
make_tarball gnu
# This machine's glibc would be taken for the oldest that will do.
make_package deb "lib/$machine-linux-gnu" -D CPACK_DEBIAN_PACKAGE_SHLIBDEPS=OFF \
  -D 'CPACK_DEBIAN_PACKAGE_DEPENDS=libc6 (>= 2.28)'
make_package rpm lib64
make_tarball musl

(cd "$files" && sha256sum poolalloc* >SHA256SUMS)
rm -rf "$release_dir"
mkdir -p "$source_dir/build"
mv "$files" "$release_dir"
ls -d "$release_dir"/*
