#!/usr/bin/env bash
# Tries the command on real servers, and prints what the docs show of that.
#
#   scripts/test-services.sh [tree] [redis] [postgres]
#
# tree      stats --tree on PostgreSQL with 100 connections, against the kernel and promtool
# redis     compare on Redis; its picture goes to compare-redis.svg in the build directory
# postgres  compare on PostgreSQL, likewise
#
# BUILD_DIR names the build directory (default: build/benchmarks). PostgreSQL must be installed.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"
build_dir=$(realpath -m "${BUILD_DIR:-$source_dir/build/benchmarks}")

# PostgreSQL refuses root.
as_user=()
((EUID != 0)) || as_user=(setpriv --reuid=nobody --regid=nogroup --clear-groups)

# Runs the text as a reader of the docs would type it.
show() {
  printf '\n$ %s\n' "$1"
  "${as_user[@]}" bash -c "$1" </dev/null
}

stop_postgres() { [[ ! -e data/postmaster.pid ]] || "${as_user[@]}" pg_ctl -s -m fast stop; }

prepare_postgres() {
  [[ ! -d data ]] || return 0
  if ! _have_command initdb; then
    echo "$0: PostgreSQL's server is not installed" >&2
    exit 1
  fi
  quietly "${as_user[@]}" initdb --no-sync --auth=trust
  printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$PWD'" \
    'max_connections = 120' 'fsync = off' >>data/postgresql.conf
  "${as_user[@]}" pg_ctl -s -l log start
  quietly "${as_user[@]}" pgbench -i -s 5
  stop_postgres
}

try_tree() {
  prepare_postgres
  find_promtool
  "${as_user[@]}" poolalloc run -- pg_ctl -s -l log start
  "${as_user[@]}" pgbench -S -c 100 -R 2000 -T 30 &>load.log &
  local load=$! pid rollups ours kernels
  local TIMEFORMAT='It took %R s, with %U s of user and %S s of system time.'
  sleep 15
  pid=$(head -n 1 data/postmaster.pid)
  show "poolalloc stats --tree $pid" | sed -n 1,18p
  mapfile -t rollups < <({ echo "$pid" && pgrep -P "$pid"; } | sed 's|.*|/proc/&/smaps_rollup|')
  time poolalloc stats --tree "$pid" --json >tree.json
  kernels=$(awk '/^(Swap)?Pss:/ { sum += $2 } END { print sum }' "${rollups[@]}")
  ours=$(($(awk -F'[ ,]+' '$2 == "\"bytes\":" { print $3; exit }' tree.json) / 1024))
  echo "Its total is $ours KiB, and the kernel's $kernels KiB."
  if ((100 * ours < 95 * kernels || 100 * ours > 105 * kernels)); then
    echo "$0: they differ by more than 5%" >&2
    exit 1
  fi
  poolalloc stats --tree "$pid" --prometheus >tree.prom
  promtool check metrics <tree.prom
  echo "promtool accepts its $(grep -vc '^#' tree.prom) series."
  wait "$load"
  stop_postgres
}

try_redis() {
  require_packages redis-tools
  # Debian's tools package has the server under another name.
  _have_command redis-server || ln -s "$(command -v redis-check-rdb)" redis-server
  show "poolalloc compare --svg compare-redis.svg --ready 'redis-cli -s socket ping' \\
    --load 'redis-benchmark -s socket -t set -n 1000000 -r 1000000 -d 200 -P 16 &&
            redis-cli -s socket flushall' \\
    -- redis-server --port 0 --unixsocket socket --save ''"
  cp compare-redis.svg "$build_dir"
}

try_postgres() {
  prepare_postgres
  show "poolalloc compare --svg compare-postgres.svg --ready pg_isready \\
    --load 'pgbench -S -c 100 -t 500' -- postgres"
  cp compare-postgres.svg "$build_dir"
}

(($# > 0)) || set -- tree redis postgres
for part; do
  if ! declare -F "try_$part" >/dev/null; then
    echo "$0: unknown part '$part'; there are: tree redis postgres" >&2
    exit 2
  fi
done

require_packages "${build_packages[@]}" procps util-linux
configure_build "$build_dir"
build_targets "$build_dir" poolalloc_cli

# With copies that the user can reach.
work=$(mktemp -d)
trap 'stop_postgres; rm -rf "$work"' EXIT
cd "$work"
cp "$build_dir/poolalloc" "$build_dir"/libpoolalloc.so.? .
((EUID != 0)) || chown -R nobody "$work"
for folder in /usr/lib/postgresql/*/bin; do PATH=$folder:$PATH; done
export PATH=$work:$PATH PGDATA=$work/data PGHOST=$work PGDATABASE=postgres

for part; do "try_$part"; done
