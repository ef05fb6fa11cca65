#!/usr/bin/env bash
# Model-checks src/pool with Relacy, and the protocols of the caches and the heap with SPIN. Then it
# plants each bug of tests/model/planted_bugs.txt in a copy and requires the checker to find it.
#
# Usage: scripts/test-model.sh [--long]
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$0")/lib/build.sh"

case $* in
  "") searches=("bounded 1" "random 10000") ;;
  --long) searches=("bounded 2" "random 500000") ;;
  *)
    echo "Usage: $0 [--long]" >&2
    exit 2
    ;;
esac

require_packages g++ relacy-dev spin
models=$source_dir/tests/model
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# copy_sources: makes $work/copy a fresh copy of what is checked.
copy_sources() {
  rm -rf "$work/copy"
  mkdir -p "$work/copy/src" "$work/copy/tests"
  cp -r "$source_dir"/src/{base,os,pool} "$work/copy/src"
  cp -r "$models" "$work/copy/tests"
}

build_relacy() {
  quietly c++ -std=c++20 "$1" -I"$work/copy/src" "$models/scenarios.cpp" "$work/checker.o" \
    -o "$work/checker"
}

build_spin() {
  (cd "$work" && quietly spin -a "copy/$1" && quietly cc -DSAFETY -DMEMLIM=512 pan.c -o pan)
}

# The next two leave their output in $work/log, and fail if the checker found an error.
run_relacy() {
  local search
  read -ra search <<<"$2"
  "$work/checker" "$1" "${search[@]}" >"$work/log" 2>&1
}

run_spin() {
  (cd "$work" && ./pan -m1000000 -w20 -n >log 2>&1) && grep -q 'errors: 0' "$work/log" &&
    ! grep -qE 'too small|not completed' "$work/log"
}

fail() {
  cat "$work/log"
  echo "FAILED: $1"
  exit 1
}

echo "The real code:"
# Relacy replaces only the unsized operator delete, and its fibers switch stacks with longjmp.
quietly c++ -std=c++20 -O1 -fno-sized-deallocation -U_FORTIFY_SOURCE -I"$source_dir/src" \
  -c "$models/checker.cpp" -o "$work/checker.o"
copy_sources
build_relacy -Og
for scenario in dequeue chain grace pin nonempty rotation; do
  for search in "${searches[@]}"; do
    run_relacy "$scenario" "$search" || fail "$scenario, $search"
    echo "  $scenario, $search: passed $(sed -n 's/^iterations: //p' "$work/log") executions"
  done
done
for model in drain_cpu drain_thread span_sweep page_release; do
  build_spin "tests/model/$model.pml"
  run_spin || fail "$model"
  echo "  $model: passed $(awk '/states, stored/ { print $1 }' "$work/log") states"
done

echo "Planted bugs:"
while IFS='|' read -r name scenario file edit; do
  [[ $name != '#'* ]] || continue
  name=${name% } scenario=${scenario// /} file=${file// /}
  copy_sources
  sed -i "$edit" "$work/copy/$file"
  : >"$work/log"
  ! cmp -s "$source_dir/$file" "$work/copy/$file" || fail "'$name' no longer applies to $file"
  if [[ $scenario == spin ]]; then
    build_spin "$file"
    run_spin || true
    verdict=$(grep -m1 -o 'assertion violated' "$work/log" || true)
  else
    build_relacy -O0
    for search in "${searches[@]}"; do run_relacy "$scenario" "$search" || break; done
    verdict=$(grep -m1 -E '^(DATA RACE|USER ASSERT|ACCESS TO FREED)' "$work/log" || true)
  fi
  [[ -n $verdict ]] || fail "the checker missed '$name'"
  echo "  $name: found, $verdict"
done <"$models/planted_bugs.txt"
echo "All models passed, and every planted bug was found."
