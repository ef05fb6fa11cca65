# shellcheck shell=bash disable=SC2154 # same_results.sh sets `here` and `tested`
# Each job runs in an empty folder and prints a result that depends on all the work that it did.

# Lines in a scrambled order that is the same in every run.
scrambled_lines() {
  awk -v count="$1" 'BEGIN { for (i = 0; i < count; i++) print i * 7919 % 100003, "line", i % 977 }'
}

job_python() {
  local python=/usr/bin/python3
  [[ -x $python ]] || python=python3
  need "$python"
  PYTHONMALLOC=malloc "${tested[@]}" "$python" "$here/job.py"
}

job_sqlite() {
  need sqlite3
  "${tested[@]}" sqlite3 -bail -init /dev/null test.db <"$here/job.sql"
}

job_git() {
  need git
  unset "${!GIT_@}"
  export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
  export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.invalid,DATE='1700000000 +0000'}
  local git=("${tested[@]}" git) round
  "${git[@]}" init --quiet --initial-branch=main .
  for round in 1 2 3 4; do
    scrambled_lines $((20000 + round * 500)) | sed "s/line $round$/edit/" | split -l 1000 - part
    "${git[@]}" add .
    "${git[@]}" commit --quiet --message "Round $round"
  done
  "${git[@]}" repack -adfq --threads=4
  "${git[@]}" fsck --strict
  "${git[@]}" log --patch | cksum
  "${git[@]}" grep --threads=4 edit | cksum
  "${git[@]}" rev-parse HEAD
}

job_compiler() {
  need g++
  cat >unit.cpp <<'SOURCE'
#include <cstdio>
#include <map>
int main() {
  std::map<int, long> sums;
  for (int i = 0; i < 1000; ++i) sums[i % 7] += i;
  for (const auto& [key, sum] : sums) std::printf("%d %ld\n", key, sum);
}
SOURCE
  "${tested[@]}" g++ -std=c++17 -O2 unit.cpp -o unit
  cksum <unit
  "${tested[@]}" ./unit
}

job_node() {
  need node
  "${tested[@]}" node "$here/job.js"
}

job_sort() {
  # sort starts threads only for more than 128 Ki lines in one buffer.
  scrambled_lines 300000 >input
  "${tested[@]}" sort --parallel=4 --buffer-size=128M input | cksum
  "${tested[@]}" sort --parallel=4 --buffer-size=1M --temporary-directory=. input | cksum
}

job_pipeline() {
  scrambled_lines 5000 >input
  "${tested[@]}" bash -euo pipefail <<'SCRIPT'
declare -A seen
while read -r number _ group; do seen[$group]+=" $number"; done <input
for group in "${!seen[@]}"; do echo "$group${seen[$group]}"; done |
  sort -n | tr ' ' '\n' | sed 's/1/one/g' | grep -v 77 | gzip | gzip -d | uniq -c | cksum
for group in 1 2 3; do echo "$(wc -w <<<"${seen[$group]}") $(cksum < <(echo "$group"))"; done
SCRIPT
}

# Sets `server` and `port`. The kernel cannot choose the port, as 0 means "none" to Redis.
start_redis() {
  # One binary is both programs, and Debian's redis-tools has it without installing a service.
  ln -s "$(command -v redis-server || command -v redis-check-rdb)" redis-server
  local attempt
  for attempt in {1..20}; do
    port=$((20000 + RANDOM % 10000))
    "${tested[@]}" ./redis-server --bind 127.0.0.1 --port "$port" --save '' --dir . \
      --enable-debug-command local >"log.$attempt" &
    server=$!
    trap 'kill "$server" 2>/dev/null' EXIT
    # Only the log shows that the port is this server's, and not some other program's.
    while kill -0 "$server" 2>/dev/null; do
      grep -qs 'Ready to accept connections' "log.$attempt" && return
      sleep 0.05
    done
  done
  fail "redis-server did not start: $(cat "log.$attempt")"
}

job_redis() {
  need redis-check-rdb redis-benchmark redis-cli
  start_redis
  local address=(-h 127.0.0.1 -p "$port")
  local load=(redis-benchmark "${address[@]}" -q -c 8 -P 25 -n 10000)
  local ask=(redis-cli "${address[@]}")
  # Random keys go to a database that is then emptied, by a background thread.
  "${load[@]}" --dbnum 1 -r 100000 -d 300 -t set,get,sadd,hset,zadd,spop >/dev/null
  "${ask[@]}" -n 1 flushdb async
  "${load[@]}" -d 100 -t set,incr,lpush,rpush,lpop >/dev/null
  "${ask[@]}" debug populate 20000 key 200
  # The benchmark may overshoot its count by a few pipelines.
  "${ask[@]}" ltrim mylist 0 4999
  "${ask[@]}" del counter:__rand_int__
  "${ask[@]}" bgsave
  while [[ $("${ask[@]}" info persistence) == *rdb_bgsave_in_progress:1* ]]; do sleep 0.05; done
  "${ask[@]}" debug reload nosave
  "${ask[@]}" dbsize
  "${ask[@]}" debug digest
  "${ask[@]}" shutdown nosave
  wait "$server"
  trap - EXIT
}

job_stress_ng() {
  need stress-ng
  "${tested[@]}" stress-ng --malloc 2 --malloc-pthreads 2 --malloc-ops 20000 --malloc-max 2000 \
    --verify --metrics-brief --oomable --timeout 120 >log 2>&1 || fail "$(cat log)"
  ! grep -E 'fail:|error:|warn:|poolalloc:' log >&2 || fail "stress-ng complained"
  # A worker that crashes does not fail the run, but it does leave the count short.
  awk '$4 == "malloc" && $5 + 0 >= 20000 { print "all operations done" }' log | grep . ||
    fail "$(cat log)"
  grep -o ' successful run completed' log
}
