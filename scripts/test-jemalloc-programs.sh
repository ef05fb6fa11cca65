#!/usr/bin/env bash
# Runs Debian's BIND, MariaDB and toulbar2, which know of jemalloc, on poolalloc. The packages are
# unpacked and not installed. named listens on loopback and asks nobody; MariaDB has only a socket.
#
# BUILD_DIR names the build directory (default: build/jemalloc).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"

build=$(realpath -m "${BUILD_DIR:-$source_dir/build/jemalloc}")
require_packages "${build_packages[@]}" python3 libjemalloc2
configure_build "$build"
build_targets "$build" poolalloc_cli

root=$unpacked_dir/jemalloc-programs
programs=(bind9 bind9-utils bind9-dnsutils mariadb-server-core mariadb-client-core toulbar2)
# And the libraries that they need and this machine lacks.
mapfile -t packages < <({
  printf '%s\n' "${programs[@]}"
  apt-get install --simulate --no-install-recommends "${programs[@]}" |
    awk '$1 == "Inst" && $2 ~ /lib/ { print $2 }'
} | sort -u)
unpack_packages "$(dpkg --print-architecture)" "$root" "${packages[@]}"
PATH=$root/usr/bin:$root/usr/sbin:$PATH
LD_LIBRARY_PATH=$root/usr/lib/$(c++ -print-multiarch)
export LD_LIBRARY_PATH
unset LD_PRELOAD "${!POOLALLOC_@}"

scratch=$(mktemp -d)
server=
trap '[[ -z $server ]] || { kill -KILL "$server"; wait; }; rm -rf "$scratch"' EXIT
cd "$scratch"
on_poolalloc=("$build/poolalloc" run --stats --)

fail() {
  echo "FAILED: $1" >&2
  tail -n 20 ./*.log >&2
  exit 1
}

# retry COMMAND...: until a server is ready.
retry() {
  for _ in {1..300}; do
    "$@" &>/dev/null && return
    sleep 0.2
  done
  fail "no answer to: $*"
}

stop_server() {
  local pid=$server
  server=
  kill "$pid"
  wait "$pid" || fail "the server ended with status $?"
}

# require_heap NAME: the zone takes tens of MiB, which the summary in NAME.log must show.
require_heap() {
  local peak
  peak=$(sed -n 's/^memory: .* peak \([0-9]*\)\.[0-9] MiB.*/\1/p' "$1.log")
  ((${peak:-0} >= 30)) || fail "poolalloc served ${peak:-0} MiB of $1's heap"
  echo "$1: the same output as on jemalloc; poolalloc served $peak MiB"
}

awk 'BEGIN {
  print "$TTL 60\n@ SOA ns admin 1 60 60 60 60\n@ NS ns\nns A 127.0.0.1"
  for (i = 0; i < 200000; ++i) printf "host%d A 192.0.2.%d\nhost%d TXT \"%d\"\n", i, i % 256, i, i
}' >zone

named-checkzone -i none -D example.test zone >expected
"${on_poolalloc[@]}" named-checkzone -i none -D example.test zone >actual 2>named-checkzone.log
cmp expected actual || fail "named-checkzone's output differs"
require_heap named-checkzone

port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
cat >named.conf <<END
options {
  directory "$scratch";
  pid-file none;
  session-keyfile none;
  listen-on port $port { 127.0.0.1; };
  listen-on-v6 { none; };
  recursion no;
  dnssec-validation no;
  trust-anchor-telemetry no;
  notify no;
  allow-transfer { 127.0.0.1; };
};
controls { };
zone "example.test" { type primary; file "zone"; };
END
ask() { dig -r @127.0.0.1 -p "$port" +norecurse +noall +answer +time=10 "$@"; }
has_zone() { [[ $(ask example.test SOA) == *admin* ]]; }

# serve_zone [PREFIX...]: prints the answers of a named that is started through PREFIX.
serve_zone() {
  "$@" named -g -4 -n 2 -c named.conf 2>named.log &
  server=$!
  retry has_zone
  ask host{0,77,199999}.example.test
  ask example.test AXFR
  stop_server
}
serve_zone >expected
serve_zone "${on_poolalloc[@]}" >actual
(($(wc -l <actual) > 400000)) || fail "named did not transfer the zone"
cmp expected actual || fail "named's answers differ"
require_heap named

mkdir data
"${on_poolalloc[@]}" mariadbd --no-defaults --basedir="$root/usr" --datadir="$scratch/data" \
  --socket="$scratch/socket" --skip-networking --skip-grant-tables --user="$(id -un)" \
  2>mariadbd.log &
server=$!
sql() { mariadb --no-defaults --socket="$scratch/socket" --skip-column-names --execute "$1"; }
retry sql 'SELECT 1'
allocator=$(sql 'SELECT @@version_malloc_library')
stop_server
[[ $allocator == *poolalloc* ]] || fail "MariaDB names its allocator '$allocator'"
echo "mariadbd: its allocator is '$allocator'"

printf 'p cnf 3 3\n1 2 0\n-1 3 0\n-2 -3 0\n' >problem.cnf
"$build/poolalloc" compare --runs 1 -- toulbar2 problem.cnf &>toulbar2.log </dev/null ||
  fail "toulbar2 has no result under some allocator"
echo "toulbar2: compare has a row for every allocator"
