# shellcheck shell=bash
# Sourced after build.sh. Fetches Debian packages of any architecture into build/unpacked and
# installs nothing: apt runs with package lists of its own, and needs no root.

unpacked_dir=${source_dir:?}/build/unpacked
_apt_options=()

# _private_apt ARCHITECTURE COMMAND ARGUMENT...
_private_apt() {
  local state=$unpacked_dir/apt-$1
  "$2" -o "APT::Architecture=$1" -o "APT::Architectures=$1" -o "Dir::State=$state" \
    -o "Dir::State::status=/dev/null" -o "Dir::Cache=$state" -o APT::Sandbox::User= \
    "${_apt_options[@]}" "${@:3}"
}

_update_lists() {
  if ! _have_command apt-get; then
    echo "Fetching $1 packages needs Debian's apt-get." >&2
    return 1
  fi
  mkdir -p "$unpacked_dir/apt-$1"/{lists,archives}/partial
  # A repository without this architecture fails the update, yet does no harm.
  quietly _private_apt "$1" apt-get update || true
}

# _unpack ARCHITECTURE DIRECTORY PACKAGE...
_unpack() (
  cd "$unpacked_dir/apt-$1/archives" || exit
  rm -rf ./*.deb "$2"
  mkdir -p "$2"
  echo "Downloading for $1: ${*:3}" >&2
  quietly _private_apt "$1" apt-get download "${@:3}" || exit
  for package in ./*.deb; do dpkg-deb --extract "$package" "$2" || exit; done
  rm ./*.deb
)

# unpack_packages ARCHITECTURE DIRECTORY PACKAGE...: does nothing if they are there already.
unpack_packages() {
  [[ $(cat "$2/.packages" 2>/dev/null) != "${*:3}" ]] || return 0
  _update_lists "$1"
  _unpack "$@" && echo "${*:3}" >"$2/.packages"
}

# Puts promtool on PATH. Installing its package would start a server.
find_promtool() {
  ! _have_command promtool || return 0
  unpack_packages "$(dpkg --print-architecture)" "$unpacked_dir/prometheus" prometheus
  PATH=$PATH:$unpacked_dir/prometheus/usr/bin
}

# unpack_from_release RELEASE DIRECTORY PACKAGE...: for this machine, but from another release of
# Debian, which is fetched from the mirror that apt already uses.
unpack_from_release() {
  [[ $(cat "$2/.packages" 2>/dev/null) != "${*:3}" ]] || return 0
  local architecture mirror
  architecture=$(dpkg --print-architecture) || return
  _update_lists "$architecture" || return
  # shellcheck disable=SC2016 # apt expands it
  mirror=$(_private_apt "$architecture" apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' |
    sed -n 1p)
  if [[ -z $mirror ]]; then
    echo "apt has no Debian mirror from which to fetch $1's ${*:3}." >&2
    return 1
  fi
  # The functions above see these two in place of the global ones.
  local unpacked_dir=$unpacked_dir/$1 _apt_options
  mkdir -p "$unpacked_dir"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" \
    >"$unpacked_dir/sources.list"
  _apt_options=(-o "Dir::Etc::SourceList=$unpacked_dir/sources.list" -o Dir::Etc::SourceParts=-)
  unpack_packages "$architecture" "${@:2}"
}

# unpack_kernel ARCHITECTURE FILE METAPACKAGE...: from the first metapackage that exists.
unpack_kernel() {
  [[ ! -e $2 ]] || return 0
  _update_lists "$1"
  local metapackage package
  for metapackage in "${@:3}"; do
    package=$(_private_apt "$1" apt-cache depends "$metapackage" 2>/dev/null |
      awk '$1 == "Depends:" && $2 ~ /^linux-image-[0-9]/ { print $2 }') || true
    [[ -n $package ]] || continue
    _unpack "$1" "$2.tree" "$package"
    mv "$2.tree"/boot/vmlinuz-* "$2"
    rm -rf "$2.tree"
    return
  done
  echo "No repository has a kernel for $1 (tried: ${*:3}). Name one with --kernel." >&2
  return 1
}

# configure_arm64_build DIRECTORY: a cross build with the tests. Sets `arm64_root`.
configure_arm64_build() {
  arm64_root=$unpacked_dir/arm64
  require_packages cmake ninja-build g++-aarch64-linux-gnu qemu-user
  unpack_packages arm64 "$arm64_root" busybox-static libgtest-dev libhwloc-dev libhwloc15 \
    libjemalloc2 libnuma1 libudev1 numactl
  mkdir -p "$arm64_root/lib"
  ln -sf /usr/aarch64-linux-gnu/lib/*.so.* "$arm64_root/lib"
  configure_build "$1" --toolchain "$source_dir/scripts/lib/arm64.cmake" \
    -DARM64_ROOT="$arm64_root" -DPOOLALLOC_BUILD_TESTS=ON
}
