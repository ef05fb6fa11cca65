#!/usr/bin/env bash
# Runs tests/vm in emulated machines that have no network and no disk.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"

usage() {
  cat <<EOF
Usage: $0 [--arch amd64|arm64] [--kernel FILE] [--runs N] [GUEST...]

Guests (default: all that the architecture has):
  two-nodes   8 CPUs on 2 nodes: placement, policies, cgroups and stress
  odd-nodes   one node without memory, one without CPUs, one that fills up
  cgroup      amd64 only: what a cgroup is charged after a burst, and churn near its limit
  16k-pages   arm64 only: as two-nodes, on a kernel with 16 KiB pages

Guests that run only when named, for amd64:
  page-sizes  Linux 6.9 or later: the charge with huge pages of 64 KiB, and settings for each size
  workers     4 and 16 forked workers with bursts under one limit, in N runs (default 10)
  workers-v1  the same with version 1 of cgroups

BUILD_DIR names the build directory (default: build/test, or build/arm64 for a cross build).
EOF
}

refuse() {
  echo "$0: $1" >&2
  usage >&2
  exit 2
}

host_arch=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
arch=$host_arch own_kernel='' runs=10 guests=()
while (($# > 0)); do
  case $1 in
    --arch | --kernel | --runs)
      (($# > 1)) || refuse "$1 needs a value"
      case $1 in
        --arch) arch=$2 ;;
        --kernel) own_kernel=$2 ;;
        --runs) runs=$2 ;;
      esac
      shift
      ;;
    two-nodes | odd-nodes | cgroup | 16k-pages | page-sizes | workers | workers-v1) guests+=("$1") ;;
    -h | --help) usage && exit ;;
    *) refuse "unknown argument '$1'" ;;
  esac
  shift
done
[[ -z $own_kernel || -r $own_kernel ]] || refuse "cannot read the kernel '$own_kernel'"
[[ $runs =~ ^[1-9][0-9]{0,3}$ ]] || refuse "--runs needs a number from 1 to 9999, not '$runs'"

case $arch in
  amd64)
    [[ $host_arch == amd64 ]] || refuse "the amd64 guest needs an amd64 host"
    [[ ${guests[*]} != *16k-pages* ]] || refuse "16k-pages needs --arch arm64"
    ((${#guests[@]} > 0)) || guests=(two-nodes odd-nodes cgroup)
    triple=x86_64-linux-gnu qemu_package=qemu-system-x86 console=ttyS0
    qemu=(qemu-system-x86_64 -machine q35 -cpu Nehalem) limit_seconds=300
    ;;
  arm64)
    [[ ! ${guests[*]} =~ cgroup|page-sizes|workers ]] || refuse "${BASH_REMATCH[0]} needs --arch amd64"
    ((${#guests[@]} > 0)) || guests=(two-nodes 16k-pages)
    triple=aarch64-linux-gnu qemu_package=qemu-system-arm console=ttyAMA0
    # A clock that counts instructions, so that a busy host does not starve the guest.
    qemu=(qemu-system-aarch64 -machine virt -cpu neoverse-n1 -icount "shift=2,sleep=off")
    limit_seconds=1200
    ;;
  *) refuse "unknown architecture '$arch'" ;;
esac

# Sets `build_dir`, and `root`, under which the guest's programs and libraries are found.
build() {
  require_packages "$qemu_package" cpio binutils
  if [[ $arch == "$host_arch" ]]; then
    build_dir=${BUILD_DIR:-$source_dir/build/test} root=''
    local packages
    mapfile -t packages < <(test_packages)
    require_packages "${packages[@]}" busybox-static libjemalloc2 numactl
    configure_build "$build_dir" -DPOOLALLOC_BUILD_TESTS=ON
  else
    build_dir=${BUILD_DIR:-$source_dir/build/arm64}
    configure_arm64_build "$build_dir"
    root=$arm64_root
  fi
  echo "Building in $build_dir" >&2
  build_targets "$build_dir" poolalloc_cli stress placement footprint charged workers neighbours \
    object_pool_test
}

# add_file NAME DESTINATION: copies a program or library, and the libraries that it needs.
add_file() {
  local file=$1 folder needed
  [[ ! -e $image/$2 ]] || return 0
  for folder in "$root"{/usr,}/{bin,lib/$triple,lib}; do
    [[ $file == */* || ! -e $folder/$1 ]] || file=$folder/$1
  done
  install -D "$file" "$image/$2"
  for needed in $(readelf --dynamic "$file" | sed -n 's/.*(NEEDED).*\[\(.*\)\]/\1/p'); do
    add_file "$needed" "lib/$needed"
  done
}

make_image() {
  local file
  image=$build_dir/vm/image
  rm -rf "$image"
  for file in busybox numactl "$build_dir"/{poolalloc,tests/stress/stress,tests/pages/neighbours} \
    "$build_dir"/tests/{vm/{placement,footprint,charged,workers},object_pool/object_pool_test}; do
    add_file "$file" "bin/${file##*/}"
  done
  for file in "$build_dir/libpoolalloc.so" libhwloc.so.15 libjemalloc.so.2; do
    add_file "$file" "lib/${file##*/}"
  done
  ln -s lib "$image/lib64"
  install "$source_dir/tests/vm/init.sh" "$image/init"
  (cd "$image" && find . | cpio --quiet --create --format newc --owner 0:0) >"$image.cpio"
}

# add_node MEBIBYTES [CPUS]: appends to `layout`.
add_node() {
  local node=node,nodeid=$node_count${2:+,cpus=$2}
  if (($1 > 0)); then
    layout+=(-object "memory-backend-ram,id=ram$node_count,size=$1M")
    node+=,memdev=ram$node_count
  fi
  layout+=(-numa "$node")
  ((++node_count))
}

run_guest() {
  local guest=$1 kernel=$unpacked_dir/kernel-$arch log=$build_dir/vm/$1.log layout node_count=0
  local metapackages=("linux-image-cloud-$arch" linux-image-virtual) seconds=$limit_seconds
  if [[ $guest == odd-nodes ]]; then
    layout=(-smp "6,sockets=3,cores=2" -m 960)
    add_node 512 0-1 && add_node 0 2-3 && add_node 192 4-5 && add_node 256
  elif [[ $guest == cgroup ]]; then
    layout=(-smp 4 -m 768)
  elif [[ $guest == page-sizes || $guest == workers* ]]; then
    # A clock that counts instructions. On the host's, the emulated bursts would be so slow that
    # an allocator which looks at the limit now and then always came in time.
    layout=(-m 768 -icount "shift=0,sleep=off") seconds=$((limit_seconds + 120 * runs))
    # Debian's 6.12 lacks version 1, and its 6.1 cannot start a second CPU on this clock.
    [[ $guest == workers-v1 ]] || layout+=(-smp 2)
  else
    layout=(-smp "8,sockets=2,cores=2,threads=2" -m 2048)
    add_node 1024 0-3 && add_node 1024 4-7
  fi
  if [[ $guest == 16k-pages ]]; then
    kernel+=-16k metapackages=(linux-image-arm64-16k linux-image-6.12-arm64-16k)
  elif [[ $guest == page-sizes || $guest == workers ]]; then
    kernel+=-recent metapackages=("linux-image-6.12-cloud-$arch" "${metapackages[@]}")
  fi
  [[ -n $own_kernel ]] || unpack_kernel "$arch" "$kernel" "${metapackages[@]}"

  echo "==== $guest ($arch)"
  # One host thread runs all CPUs. With one each, QEMU 7.2 may keep the translation of a breakpoint
  # that the x86 kernel set while patching its code, and the guest then traps on it for ever.
  # The kernel's balancing would move pages behind the allocator's back. On a busy host, its check
  # of the timer would see no tick, and panic. Without a value, arm64 would give that word to init.
  timeout --foreground "$seconds" "${qemu[@]}" "${layout[@]}" -accel tcg,thread=single \
    -nodefaults -nic none -display none -serial stdio -no-reboot \
    -kernel "${own_kernel:-$kernel}" -initrd "$image.cpio" \
    -append "console=$console loglevel=1 panic=-1 numa_balancing=disable mitigations=off \
      cryptomgr.notests no_timer_check=1 -- $guest $runs" </dev/null | sed -u 's/\r//' | tee "$log" || true
  grep -qx "guest: all passed" "$log" || failed+=("$guest")
}

build
make_image
failed=()
for guest in "${guests[@]}"; do run_guest "$guest"; done
if ((${#failed[@]} > 0)); then
  echo "FAILED: ${failed[*]}. The logs are in $build_dir/vm." >&2
  exit 1
fi
