# shellcheck shell=bash
# Sourced by the other scripts. Everything here prints on stderr only and leaves stdin unread.

_have_command() { command -v "$1" >/dev/null; }
_have_header() { c++ -x c++ -E -include "$1" /dev/null >/dev/null 2>&1; }
_have_library() { PATH=$PATH:/sbin:/usr/sbin ldconfig -p 2>/dev/null | grep -F "$1" >/dev/null; }

# Looks for what a Debian package provides, without asking dpkg: a tool may have come from
# elsewhere. Returns 0 if it is there, 1 if not, and 2 if there is no way to tell.
_probe_package() {
  case $1 in
    g++) _have_command c++ ;;
    ninja-build) _have_command ninja ;;
    nodejs) _have_command node ;;
    golang-go) _have_command go ;;
    binutils) _have_command objdump ;;
    util-linux) _have_command setarch ;;
    dpkg-dev) return 0 ;; # only the test of the .deb needs it, and that one skips itself
    groff-base) _have_command groff ;;
    redis-tools) _have_command redis-benchmark ;;
    qemu-user) _have_command qemu-aarch64 ;;
    qemu-system-x86) _have_command qemu-system-x86_64 ;;
    qemu-system-arm) _have_command qemu-system-aarch64 ;;
    g++-aarch64-linux-gnu) _have_command aarch64-linux-gnu-g++ ;;
    libgtest-dev) _have_header gtest/gtest.h ;;
    libhwloc-dev) _have_header hwloc.h ;;
    libdw-dev) _have_header elfutils/libdwfl.h ;;
    zlib1g-dev) _have_header zlib.h ;;
    procps) _have_command pgrep ;;
    libseccomp-dev) _have_header seccomp.h ;;
    libjemalloc*) _have_library libjemalloc.so ;;
    libmimalloc*) _have_library libmimalloc.so ;;
    libtcmalloc* | libgoogle-perftools*) _have_library libtcmalloc ;;
    lib* | linux-* | python3-* | *-dev | *-static) return 2 ;;
    *) _have_command "$1" ;;
  esac
}

_debian_has() {
  [[ $(dpkg-query -W -f '${db:Status-Status} ' "$1" 2>/dev/null) =~ (^| )installed ]] && return
  case $1 in
    cmake | ninja-build | nodejs | golang-go | git) _probe_package "$1" ;;
    *) return 1 ;;
  esac
}

_install_packages() {
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300
    -o Dpkg::Use-Pty=0)
  if ((EUID != 0)); then
    if ! _have_command sudo; then
      echo "Missing packages, and no sudo to install them. As root, run: apt-get install $*"
      return 1
    fi
    apt=(sudo "${apt[@]}")
  fi
  echo "Installing missing packages: $*"
  # Scripts may run side by side, and `apt-get update` does not wait for its lock.
  apt=(flock "${BASH_SOURCE[0]}" "${apt[@]}")
  # One unreachable repository fails the update, yet may hold none of these packages.
  "${apt[@]}" update || echo "Could not refresh every package list; trying with those at hand."
  # Never at the cost of another package: the benchmarks' MariaDB conflicts with MySQL.
  "${apt[@]}" --no-remove install -y --no-install-recommends "$@" >/dev/null && return
  echo "Could not install: $*"
  return 1
}

# require_packages PACKAGE...
# Takes Debian's names. On Debian and Ubuntu it installs the missing ones; elsewhere it names them
# and fails.
require_packages() {
  local package missing=() unknown=() found
  if _have_command dpkg-query && _have_command apt-get; then
    for package; do _debian_has "$package" || missing+=("$package"); done
    ((${#missing[@]} == 0)) || _install_packages "${missing[@]}"
    return
  fi
  for package; do
    found=0
    _probe_package "$package" || found=$?
    case $found in
      1) missing+=("$package") ;;
      2) unknown+=("$package") ;;
    esac
  done
  ((${#unknown[@]} == 0)) || echo "Also needed, but not checked here (Debian's names): ${unknown[*]}"
  ((${#missing[@]} == 0)) && return
  echo "Missing (Debian's names): ${missing[*]}. Install them with your package manager."
  return 1
} >&2 </dev/null

# Debian 12's own Rust is too old for the crate, so this installs none.
require_cargo() {
  PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
  _have_command cargo && return
  echo "Missing: cargo, of Rust 1.74 or later. Use rustup, or on Debian 12 the package cargo-web." >&2
  return 1
}
