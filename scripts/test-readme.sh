#!/usr/bin/env bash
# Runs the README's commands for building by hand, word for word, in a fresh copy of the source, and
# then a real program on the result. CC and CXX choose the compiler, as they do for a user.
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
require_packages "${build_packages[@]}" git

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$source_dir" --anchored --exclude='./build*' --exclude=./.git -c . | tar -C "$copy" -x
cd "$copy"
git init --quiet
git -c user.name=test -c user.email=test@localhost commit --quiet --allow-empty -m 'A commit'

# From the first line that begins so to the end of its block.
# shellcheck disable=SC2016 # the backquotes are a fence
mapfile -t commands < <(sed -n '/^cmake -B build/,/^```/{/^```/q;p}' README.md)
if ((${#commands[@]} == 0)); then
  echo "README.md has no line that begins with 'cmake -B build'." >&2
  exit 1
fi
for command in "${commands[@]}"; do
  echo "+ $command"
  if ! bash -c "$command" &>command.log </dev/null; then
    cat command.log >&2
    exit 1
  fi
  grep -A4 'warning:' command.log || true
done

echo '+ build/poolalloc run --stats -- git log'
summary=$(build/poolalloc run --stats -- git log 2>&1)
echo "$summary"
grep -q 'A commit' <<<"$summary"
# Or else the system has no rseq to offer.
grep -qE 'mode (rseq|thread-cache \((glibc did not register|the kernel refuses))' <<<"$summary"
