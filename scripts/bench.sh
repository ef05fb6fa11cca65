#!/usr/bin/env bash
# Installs the other allocators and the real programs, builds, and runs the benchmark suite.
# See --help and docs/benchmarks.md. BUILD_DIR names another build folder.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
# shellcheck source=scripts/lib/unpack.sh
source "$source_dir/scripts/lib/unpack.sh"
build_dir=${BUILD_DIR:-$source_dir/build/benchmarks}

measures=true services=false
for argument; do
  case $argument in
    -h | --help | --from | --from=*) measures=false ;;
    --full | services*) services=true ;;
  esac
done

require_packages python3
if $measures; then
  require_packages "${build_packages[@]}" libjemalloc-dev libmimalloc-dev libgoogle-perftools-dev \
    sqlite3 redis-tools rocksdb-tools lua5.4 mariadb-server-core mariadb-client
  if $services; then
    require_packages gunicorn python3-django
    # Its package starts a service, so any version that is there will do.
    compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || require_packages postgresql
  fi
  # Debian 13's mimalloc 3 never asks for huge pages; the next release's does.
  for peer in mimalloc3=trixie mimalloc3-next=forky; do
    unpack_from_release "${peer#*=}" "$unpacked_dir/${peer%=*}" libmimalloc3 ||
      echo "Going on without ${peer%=*}. --library ${peer%=*}=PATH names one." >&2
  done
  echo "Building in $build_dir" >&2
  configure_build "$build_dir" -DCMAKE_BUILD_TYPE=Release -DPOOLALLOC_BUILD_BENCHMARKS=ON
  build_targets "$build_dir" bench_suite
fi
PYTHONPATH=$source_dir/bench exec python3 -B -m suite --build "$build_dir" "$@"
