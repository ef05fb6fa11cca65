#!/bin/busybox sh
# shellcheck shell=dash
# The first process of a guest of scripts/test-vm.sh, which passes the guest's name and a number
# of runs.
if [ $$ != 1 ]; then
  echo "This script changes kernel settings and powers off. Run scripts/test-vm.sh instead." >&2
  exit 2
fi
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /dev /proc /sys /tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
if [ "$1" = workers-v1 ]; then
  groups=/sys/fs/cgroup/memory
  mount -t tmpfs cgroups /sys/fs/cgroup
  mkdir $groups
  mount -t cgroup -o memory cgroup $groups ||
    { echo "This kernel lacks version 1 of the memory controller." && poweroff -f; }
else
  groups=/sys/fs/cgroup
  mount -t cgroup2 cgroup $groups
  echo "+cpuset +memory" >$groups/cgroup.subtree_control
fi

cpus=/sys/devices/system/cpu
huge_pages=/sys/kernel/mm/transparent_hugepage/enabled
runs=$2
failures=0

# check TITLE CONDITION COMMAND...
# The command must succeed, and its last line, which is "NAME VALUE ...", must meet the condition:
# an awk expression over v["NAME"].
check() {
  local title="$1" condition="$2" result=ok
  shift 2
  if ! { "$@" >/tmp/output 2>&1 && tail -n 1 /tmp/output |
    awk "{ for (i = 1; i < NF; i++) v[\$i] = \$(i + 1); met = $condition } END { exit !met }"; }; then
    result=FAILED failures=$((failures + 1))
    cat /tmp/output
    echo "expected: $condition"
  fi
  printf '%-6s %-36s %s\n' "$result" "$title" "$(tail -n 1 /tmp/output)"
}

ours() { LD_PRELOAD=/lib/libpoolalloc.so "$@"; }

# in_group SETTING VALUE COMMAND...: runs the command in a child of a cgroup that has the setting.
in_group() {
  local group=$groups/outer status=0
  mkdir -p $group/inner
  echo "$2" >"$group/$1"
  shift 2
  (echo 0 >$group/inner/cgroup.procs && "$@") || status=$?
  # The children of a command that was killed take a moment to follow it.
  while [ -n "$(cat $group/inner/cgroup.procs)" ]; do sleep 0.1; done
  rmdir $group/inner $group
  return $status
}

# decided [PREFIX...]: prints the table's counts, its bound nodes and the last shard's steal order.
decided() {
  "$@" poolalloc topology | awk '
    /^(source|shards|nodes) / { printf "%s %s ", $1, $2 }
    $4 == "bound" { bound++ }
    { last = $0 }
    END { $0 = last; print "bound", bound + 0, "order", $4 $5 $6 }'
}

stress_for() {
  ours env POOLALLOC_EPOCH_MS=5 stress --seconds "$1" --threads 16 >/tmp/stress &&
    awk 'NR == 1 { count = $2 } END { print "operations", count, $3, $4, $5, $6 }' /tmp/stress
}

stress_with_hotplug() {
  local status=0 switches=0 job
  stress_for 4 &
  job=$!
  while [ $switches -lt 4 ]; do
    sleep 0.7
    echo $((switches % 2)) >$cpus/cpu5/online || status=1
    switches=$((switches + 1))
  done
  wait $job && return $status
}

local_blocks='v["fresh"] >= 95 && v["crossed"] >= 95'
on_rseq='v["on"] == "poolalloc," && v["mode"] == "rseq"'

check_placement() {
  check "topology" 'v["source"] == "hwloc" && v["shards"] == 8 && v["nodes"] == 2 &&
    v["bound"] == 2 && v["order"] == "6-7,4-7"' decided
  check "placement: glibc" 1 placement
  check "placement: jemalloc" 1 env LD_PRELOAD=/lib/libjemalloc.so.2 placement
  check "placement: poolalloc" "$local_blocks"' && v["bound"] == 100 && v["threads"] == 8' \
    ours placement
  check "placement without rseq" "$local_blocks" \
    ours env GLIBC_TUNABLES=glibc.pthread.rseq=0 placement
  check "numactl --membind=1" "$local_blocks"' && v["bound"] == 0' \
    ours numactl --membind=1 placement --node 1
  check "numactl --interleave=all" 'v["fresh"] < 75 && v["bound"] == 0' \
    ours numactl --interleave=all placement
  check "cpuset of 3 CPUs" 'v["shards"] == 3 && v["nodes"] == 2' in_group cpuset.cpus 1,6-7 decided
  check "cpuset of one node's memory" "$local_blocks" \
    in_group cpuset.mems 1 ours placement --node 1
  check "cpuset that widens" "$local_blocks"' && v["threads"] == 8' \
    in_group cpuset.cpus 0,7 ours placement --later "echo 0-7 >/sys/fs/cgroup/outer/cpuset.cpus"

  echo 0 >$cpus/cpu2/online
  echo 0 >$cpus/cpu7/online
  check "two CPUs offline" 'v["shards"] == 6' decided
  check "CPUs that come online later" "$local_blocks"' && v["threads"] == 8' \
    ours placement --later "echo 1 >$cpus/cpu2/online && echo 1 >$cpus/cpu7/online"
}

check_stress() {
  check "stress" "$on_rseq" stress_for 3
  check "stress, a CPU off and on" "$on_rseq" stress_with_hotplug

  echo 2 >/proc/sys/vm/overcommit_memory
  check "stress, strict overcommit" "$on_rseq" stress_for 3
  echo 0 >/proc/sys/vm/overcommit_memory

  check "cgroup limit of 96 MiB" 'v["limit"] == 96' in_group memory.max 96M ours footprint 64 3

  echo always >$huge_pages
  check "stress, huge pages always" "$on_rseq" stress_for 3
  check "tiny program: glibc" 1 footprint 0 0
  check "tiny program: poolalloc" 'v["anonymous"] < 128 * v["page"]' ours footprint 0 0
}

check_odd_nodes() {
  check "topology" 'v["shards"] == 6 && v["nodes"] == 3 && v["bound"] == 2' decided
  check "placement" "$local_blocks"' && v["bound"] == 100 && v["threads"] == 4' ours placement
  check "a node with room" 'v["local"] >= 95' ours taskset -c 4 footprint 48 1
  check "a node that fills up" 'v["local"] > 25 && v["local"] < 80' \
    ours taskset -c 4 footprint 256 1
  check "stress" "$on_rseq" stress_for 2
}

# The kernel's counters lag by a few huge pages, and khugepaged may fill some in again.
check_cgroup() {
  local mode same='v["charged"] >= 60 && v["resident"] < 32 &&
    v["held"] >= v["charged"] - 12 && v["held"] <= v["charged"] + 12'
  check "benchmarks' measure, as root" "$same"' && v["own_frames"] == 1' \
    in_group memory.max max charged hide
  check "benchmarks' measure, as nobody" "$same"' && v["own_frames"] == 0' \
    in_group memory.max max charged hide-as-nobody
  for mode in family family-as-nobody; do
    check "the same of a $mode" 'v["charged"] >= 54 && v["held"] >= 55 && v["held"] <= 58' \
      in_group memory.max max charged $mode
  done
  for mode in madvise always; do
    echo $mode >$huge_pages
    check "burst with survivors, $mode" 'v["peak"] >= 128 && v["huge"] >= 96 && v["after"] <= 16' \
      in_group memory.max max ours charged burst
    check "churn at 80% of a limit, $mode" 'v["limit"] == 200 && v["live"] == 160' \
      in_group memory.max 200M ours charged churn
  done
  echo never >$huge_pages
  check "burst with survivors, never" 'v["peak"] >= 128 && v["huge"] == 0 && v["after"] <= 16' \
    in_group memory.max max ours charged burst
}

# huge_pages_of SIZE SETTING
huge_pages_of() { echo "$2" >"${huge_pages%/*}/hugepages-$1/enabled"; }

faults_of_64k() { echo "faults $(cat "${huge_pages%/*}/hugepages-64kB/stats/anon_fault_alloc")"; }

check_page_sizes() {
  local mode returned='v["peak"] >= 128 && v["after"] <= 16'
  check "huge pages when allowed" 'v["huge"] >= 96' in_group memory.max max ours charged lasting
  huge_pages_of 2048kB never
  for mode in madvise always; do
    echo $mode >$huge_pages
    check "2048kB never, the rest $mode" 'v["charged"] >= 128 && v["huge"] == 0' \
      in_group memory.max max ours charged lasting
  done

  huge_pages_of 64kB always
  in_group memory.max max charged lasting >/dev/null
  check "glibc gets pages of 64 KiB" 'v["faults"] >= 1000' faults_of_64k
  check "burst, only 64 KiB" "$returned" in_group memory.max max ours charged dense-burst
  huge_pages_of 2048kB inherit
  for mode in madvise always never; do
    echo $mode >$huge_pages
    check "burst, 64 KiB and $mode" "$returned" in_group memory.max max ours charged dense-burst
  done
}

# survivals LIMIT_FILE CASE
survivals() {
  local glibc=0 survived=0
  ! in_group "$1" 128M workers "$2" || glibc=1
  for _ in $(seq "$runs"); do
    ! in_group "$1" 128M ours workers "$2" || survived=$((survived + 1))
  done
  echo "glibc $glibc poolalloc $survived of $runs"
}

# check_workers LIMIT_FILE
check_workers() {
  local name
  for name in 4-alone 4-in-pairs 16-in-fours 16-beside-shared; do
    check "under 128 MiB: $name" 'v["glibc"] == 1 && v["poolalloc"] == v["of"]' \
      survivals "$1" $name
  done
  runs=1
  check "too much is killed" 'v["glibc"] == 0 && v["poolalloc"] == 0' survivals "$1" too-much
}

echo "Linux $(uname -rm)"
echo madvise >$huge_pages
case $1 in
  two-nodes)
    check_placement
    check_stress
    ;;
  odd-nodes) check_odd_nodes ;;
  cgroup) check_cgroup ;;
  page-sizes) check_page_sizes ;;
  workers) check_workers memory.max ;;
  workers-v1) check_workers memory.limit_in_bytes ;;
  16k-pages)
    check "purging beside live blocks" 'v["page"] == 16' ours neighbours
    check "the same in checking mode" 'v["page"] == 16' ours env POOLALLOC_CHECK=1 neighbours
    for suite in StillPool LivePool; do
      check "Pool<T> on rseq: $suite" 'v["PASSED"] == "]"' \
        object_pool_test --gtest_brief=1 "--gtest_filter=$suite.*-*Forked*"
    done
    check_placement
    check_stress
    ;;
  *) failures=1 ;;
esac
if [ $failures = 0 ]; then echo "guest: all passed"; else echo "guest: $failures failed"; fi
poweroff -f
