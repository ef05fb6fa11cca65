# shellcheck shell=bash
# Sourced after build.sh. Compilers for other C libraries than this machine's, from conda-forge.
# They go into TOOLCHAIN_DIR (default: build/toolchains), and nothing is installed elsewhere.

toolchain_dir=${TOOLCHAIN_DIR:-${source_dir:?}/build/toolchains}
_machine=$(uname -m)
_conda_platform=linux-${_machine/x86_64/64}

# _conda_packages DIRECTORY PACKAGE...: does nothing if they are there already.
_conda_packages() {
  [[ $(cat "$1/.packages" 2>/dev/null) != "${*:2}" ]] || return 0
  if ! _have_command micromamba; then
    echo "Fetching ${*:2} from conda-forge needs micromamba." >&2
    return 1
  fi
  echo "Downloading from conda-forge: ${*:2}" >&2
  rm -rf "$1"
  quietly micromamba create --yes --prefix "$1" --override-channels --channel conda-forge "${@:2}" &&
    echo "${*:2}" >"$1/.packages"
}

# _write_wrapper FILE WORD...: a command that runs these words, followed by its own arguments.
_write_wrapper() {
  mkdir -p "$(dirname "$1")"
  printf '#!/usr/bin/env bash\nexec%s "$@"\n' "$(printf ' %q' "${@:2}")" >"$1.new"
  chmod +x "$1.new"
  if cmp -s "$1.new" "$1"; then rm "$1.new"; else mv "$1.new" "$1"; fi
}

# glibc_folder VERSION: prints the folder with the loader and libraries of glibc 2.28 or 2.34.
glibc_folder() {
  local prefix=$toolchain_dir/glibc-$1
  if [[ $1 == 2.28 ]]; then
    _conda_packages "$prefix" "sysroot_$_conda_platform=$1" "gxx_impl_$_conda_platform=14" zlib
  else
    _conda_packages "$prefix" "sysroot_$_conda_platform=$1"
  fi && echo "$prefix/$_machine-conda-linux-gnu/sysroot/lib64"
}

# Sets `portable_cc` and `portable_cxx`, which build for glibc 2.28 and every later one.
require_portable_toolchain() {
  local prefix=$toolchain_dir/glibc-2.28 tools=$toolchain_dir/portable header specs
  require_packages cmake ninja-build libhwloc-dev libdw-dev || return
  glibc_folder 2.28 >/dev/null || return
  # These libraries are loaded at run time, so any system's headers will do. The rest of
  # /usr/include would describe the wrong glibc.
  mkdir -p "$tools"/{include/hwloc,lib}
  for header in /usr/include/{hwloc.h,elfutils,dwarf.h,gelf.h,libelf.h} \
    "$prefix"/include/{zlib.h,zconf.h}; do
    ln -sfn "$header" "$tools/include/${header##*/}"
  done
  for header in /usr/include/hwloc/* /usr/include/"$_machine"-linux-gnu/hwloc/*; do
    ln -sfn "$header" "$tools/include/hwloc/${header##*/}"
  done
  ln -sf "$prefix/lib/libz.a" "$tools/lib"
  # conda-forge's compiler would write its own folder into each program's search path.
  for specs in "$prefix"/lib/gcc/*/*/specs; do
    ! grep -q -- -rpath "$specs" || sed -i -E 's/%\{!static[^ ]*-rpath [^}]*\}+//' "$specs"
  done
  portable_cc=$tools/bin/cc portable_cxx=$tools/bin/c++
  _write_wrapper "$portable_cc" "$prefix/bin/$_machine-conda-linux-gnu-gcc" -idirafter "$tools/include"
  _write_wrapper "$portable_cxx" "$prefix/bin/$_machine-conda-linux-gnu-g++" -idirafter "$tools/include"
}

# Sets `musl_cc` and `musl_cxx`. What they link dynamically runs on the loader of Debian's musl.
require_musl_toolchain() {
  local zig=$toolchain_dir/zig/bin/zig tools=$toolchain_dir/musl
  require_packages cmake ninja-build musl || return
  _conda_packages "$toolchain_dir/zig" zig=0.15.2 || return
  musl_cc=$tools/bin/cc musl_cxx=$tools/bin/c++
  _write_wrapper "$musl_cc" "$zig" cc -target "$_machine-linux-musl" -g0
  _write_wrapper "$musl_cxx" "$zig" c++ -target "$_machine-linux-musl" -g0
}

# _configure_with CC CXX DIRECTORY [CMAKE_ARGUMENT...]: CMake finds none of this machine's libraries.
_configure_with() {
  configure_build "$3" -DCMAKE_C_COMPILER="$1" -DCMAKE_CXX_COMPILER="$2" \
    -DCMAKE_FIND_ROOT_PATH="${1%/bin/cc}" -DCMAKE_PREFIX_PATH=/ \
    -DCMAKE_FIND_ROOT_PATH_MODE_{INCLUDE,LIBRARY,PACKAGE}=ONLY \
    -DCMAKE_FIND_ROOT_PATH_MODE_PROGRAM=NEVER "${@:4}"
}

# configure_portable_build DIRECTORY [CMAKE_ARGUMENT...]
configure_portable_build() {
  require_portable_toolchain && _configure_with "$portable_cc" "$portable_cxx" "$@"
}

# configure_musl_build DIRECTORY [CMAKE_ARGUMENT...]
configure_musl_build() {
  require_musl_toolchain && _configure_with "$musl_cc" "$musl_cxx" "$@"
}
