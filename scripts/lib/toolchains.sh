# shellcheck shell=bash
# Sourced after build.sh. Compilers for other C libraries than this machine's, from conda-forge.
# They go into TOOLCHAIN_DIR (default: build/toolchains), and nothing is installed elsewhere.

toolchain_dir=${TOOLCHAIN_DIR:-${source_dir:?}/build/toolchains}
_machine=$(uname -m)
_conda_platform=linux-${_machine/x86_64/64}

# conda_packages DIRECTORY PACKAGE...: does nothing if they are there already.
conda_packages() {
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
    conda_packages "$prefix" "sysroot_$_conda_platform=$1" "gxx_impl_$_conda_platform=14" zlib
  else
    conda_packages "$prefix" "sysroot_$_conda_platform=$1"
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

# _add_to_cxx_runtime SOURCE...: from LLVM's, which come with zig. Building all takes much longer.
# The library is called libstdc++, so that g++ links it as it would its own.
_add_to_cxx_runtime() {
  local runtime=$toolchain_dir/musl/runtime llvm=$toolchain_dir/zig/lib/zig source missing=()
  mkdir -p "$runtime"
  for source; do [[ -e $runtime/${source##*/}.o ]] || missing+=("$source"); done
  ((${#missing[@]} > 0)) || return 0
  echo "Building a C++ runtime for musl" >&2
  for source in "${missing[@]}"; do
    local compiler=("$musl_cxx" -std=c++23)
    [[ $source == *.cpp ]] || compiler=("$toolchain_dir/zig/bin/zig" cc -target "$_machine-linux-musl")
    [[ $source != libunwind/*.cpp ]] || compiler+=(-fno-exceptions -fno-rtti)
    quietly "${compiler[@]}" -c -w -O2 -g0 -fPIC -funwind-tables -DNDEBUG -D_LIBCPP_BUILDING_LIBRARY \
      -D_LIBCXXABI_BUILDING_LIBRARY -DLIBCXX_BUILDING_LIBCXXABI -D_LIBUNWIND_IS_NATIVE_ONLY \
      -DLIBC_NAMESPACE=__llvm_libc_common_utils \
      -U_LIBCPP_DISABLE_VISIBILITY_ANNOTATIONS -U_LIBCXXABI_DISABLE_VISIBILITY_ANNOTATIONS \
      -I"$llvm"/{libcxx/src,libcxx/libc,libunwind/include} "$llvm/$source" \
      -o "$runtime/${source##*/}.o" || return
  done
  ar rcs "$runtime/libstdc++.a" "$runtime"/*.o &&
    quietly "$musl_cc" -shared -Wl,-soname,libstdc++.so "$runtime"/*.o -o "$runtime/libstdc++.so"
}

# Sets `musl_cc` and `musl_cxx`, which link against Debian's musl. A C++ program for another machine
# needs -static-libstdc++.
require_musl_toolchain() {
  local tools=$toolchain_dir/musl musl=/usr/lib/$_machine-linux-musl
  require_packages g++ cmake ninja-build musl-dev || return
  conda_packages "$toolchain_dir/zig" zig=0.15.2 || return
  musl_cc=$tools/bin/cc musl_cxx=$tools/bin/c++
  _write_wrapper "$musl_cc" gcc -specs="$tools/musl.specs" \
    -idirafter"$toolchain_dir"/zig/lib/zig/libc/include/{"${_machine%_64}",any}-linux-any
  cp "$source_dir/scripts/lib/musl-c++.sh" "$tools"
  _write_wrapper "$musl_cxx" "$tools/musl-c++.sh" "$toolchain_dir/zig/bin/zig" "$tools"
  # Debian's specs know neither -static-pie nor exceptions.
  cat >"$tools/musl.specs" <<END
%include <$musl/musl-gcc.specs>

*libgcc:
libgcc.a%s

*startfile:
%{shared:;static-pie:$musl/rcrt1.o;:$musl/Scrt1.o} $musl/crti.o crtbeginS.o%s

*link:
--eh-frame-hdr -nostdlib %{rdynamic:-export-dynamic} \
%{shared:-shared;static:-static;static-pie:-static -pie --no-dynamic-linker; \
:-dynamic-linker /lib/ld-musl-$_machine.so.1}

END
  _add_to_cxx_runtime \
    libunwind/src/{libunwind.cpp,UnwindLevel1{,-gcc-ext}.c,UnwindRegisters{Restore,Save}.S} \
    libcxxabi/src/{abort_message,fallback_malloc,private_typeinfo}.cpp \
    libcxxabi/src/stdlib_{exception,new_delete,stdexcept,typeinfo}.cpp \
    libcxxabi/src/cxa_{aux_runtime,default_handlers,demangle,exception,exception_storage}.cpp \
    libcxxabi/src/cxa_{guard,handlers,personality,thread_atexit,virtual}.cpp \
    libcxx/src/{exception,new_helpers,stdexcept,string,verbose_abort}.cpp
}

# The same with the rest of the C++ library that the command, the benchmarks and GoogleTest use.
require_whole_musl_toolchain() {
  require_musl_toolchain && _add_to_cxx_runtime \
    libcxx/src/{algorithm,call_once,charconv,chrono,condition_variable{,_destructor}}.cpp \
    libcxx/src/{error_category,fstream,functional,future,hash,ios{,.instantiations},iostream}.cpp \
    libcxx/src/{locale,memory,mutex{,_destructor},optional,random,system_error,thread,variant}.cpp \
    libcxx/src/ryu/{d2fixed,d2s,f2s}.cpp
}

# configure_with CC CXX DIRECTORY [CMAKE_ARGUMENT...]: CMake finds none of this machine's libraries.
configure_with() {
  configure_build "$3" -DCMAKE_C_COMPILER="$1" -DCMAKE_CXX_COMPILER="$2" \
    -DCMAKE_FIND_ROOT_PATH="${1%/bin/cc}" -DCMAKE_PREFIX_PATH=/ \
    -DCMAKE_FIND_ROOT_PATH_MODE_{INCLUDE,LIBRARY,PACKAGE}=ONLY \
    -DCMAKE_FIND_ROOT_PATH_MODE_PROGRAM=NEVER "${@:4}"
}

# configure_portable_build DIRECTORY [CMAKE_ARGUMENT...]
configure_portable_build() {
  require_portable_toolchain && configure_with "$portable_cc" "$portable_cxx" "$@"
}

# configure_musl_build DIRECTORY [CMAKE_ARGUMENT...]
configure_musl_build() {
  require_whole_musl_toolchain && configure_with "$musl_cc" "$musl_cxx" "$@"
}
