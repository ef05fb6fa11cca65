#!/bin/bash
# Work for redis-server: pipelined writes and reads over loopback. Prints the time of the load.
# Only the server runs on the allocator under test. Usage: redis_job.sh SCRATCH_DIRECTORY
set -euo pipefail
log=$1/redis.log
server=
trap '[[ -z $server ]] || kill "$server"' EXIT

# Only the server's own log shows that the port is its own, so nothing connects before that.
start_server() {
  : >"$log"
  # redis-tools has the server under another name; the package redis-server would start a service.
  (exec -a redis-server "$(command -v redis-server || command -v redis-check-rdb)" \
    --bind 127.0.0.1 --port "$port" --dir "$1" --save '' --logfile "$log") &
  server=$!
  until [[ $(<"$log") == *'Ready to accept connections'* ]]; do
    kill -0 "$server" 2>/dev/null || { server= && return 1; }
    sleep 0.01
  done
}

load() {
  env -u LD_PRELOAD redis-benchmark -h 127.0.0.1 -p "$port" -q -c 16 -P 32 -r 100000 "$@" >/dev/null
}

for _ in 1 2 3 4 5; do
  port=$((20000 + RANDOM % 10000))
  start_server "$1" && break
done
[[ -n $server ]] || { cat "$log" >&2 && exit 1; }

start=${EPOCHREALTIME//[!0-9]/}
load -n 32000 -d 200 -t set,get,lpush,lpop,sadd,hset,zadd
load -n 6400 -d 40 -t mset
echo "seconds $((${EPOCHREALTIME//[!0-9]/} - start))e-6"

kill "$server"
wait "$server"
server=
