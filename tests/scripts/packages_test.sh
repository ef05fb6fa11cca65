#!/usr/bin/env bash
# require_packages, on a PATH whose package tools are stand-ins that only record their calls.
set -euo pipefail
library=$(dirname "$(readlink -f "$0")")/../../scripts/lib/packages.sh

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir bin
ln -s "$(command -v env)" "$(command -v flock)" bin

# stand_in NAME SCRIPT
stand_in() {
  printf '#!/bin/sh\n%s\n' "$2" >"bin/$1"
  chmod +x "bin/$1"
}

# expect STATUS MESSAGE_PATTERN CALLS_PATTERN PACKAGE...
expect() {
  local status=0 message
  : >calls
  # shellcheck source=scripts/lib/packages.sh
  message=$( (PATH=$work/bin && source "$library" && require_packages "${@:4}") 2>&1 >stdout) ||
    status=$?
  [[ $status == "$1" && $message =~ $2 && $(<calls) =~ $3 && ! -s stdout ]] && return
  echo "FAILED for ${*:4}: status $status, stderr '$message', calls '$(<calls)', stdout '$(<stdout)'"
  exit 1
}

# Another distribution.
stand_in node true
expect 0 '^$' '^$' nodejs
expect 1 'Missing .*: cmake make\.' '^$' cmake nodejs make
expect 0 'not checked here.*: relacy-dev' '^$' relacy-dev

# Debian, where only make is installed, and git has been removed.
# shellcheck disable=SC2016  # the stand-in expands it
stand_in dpkg-query 'case $4 in make) echo installed ;; git) echo not-installed ;; *) exit 1 ;; esac'
stand_in apt-get 'echo noise; echo "$*" >>calls'
((EUID == 0)) || expect 1 'As root, run: apt-get install cmake$' '^$' cmake make
stand_in sudo 'exec "$@"'
expect 0 '^$' '^$' make nodejs
expect 0 'Installing missing packages: cmake git' 'update.* install .*s cmake git$' cmake make git
stand_in apt-get 'exit 100'
expect 1 'Could not install: cmake$' '^$' cmake
