#!/bin/bash
# Work for redis-server: pipelined writes and reads. Usage: redis_job.sh SCRATCH_DIRECTORY
set -euo pipefail
# shellcheck source=bench/programs/server.sh
source "${0%/*}/server.sh"
scratch=$1 log=$1/redis.log

# redis-tools has the server under another name; the package redis-server would start a service.
serve() {
  exec -a redis-server "$(command -v redis-server || command -v redis-check-rdb)" \
    --bind 127.0.0.1 --port "$port" --dir "$scratch" --save '' --logfile "$log"
}

load() {
  local client=(redis-benchmark -h 127.0.0.1 -p "$port" -q -c 16 -P 32 -r 100000)
  "${client[@]}" -n 32000 -d 200 -t set,get,lpush,lpop,sadd,hset,zadd &&
    "${client[@]}" -n 6400 -d 40 -t mset
}

start_server 'Ready to accept connections'
time_load load
