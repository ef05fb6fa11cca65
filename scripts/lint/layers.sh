#!/usr/bin/env bash
# Checks that each layer of the tree in the current directory includes only itself and those before
# it, and that the public headers include none.
set -euo pipefail

layers=(src/base src/os src/pool src/topology src/thread src/heap src/cache src/reclaim
  src/stats src/profile src/check src/object_pool src/api preload src/cli src/rust)

status=0
for folder in src/*/; do
  if [[ " ${layers[*]} " != *" ${folder%/} "* ]]; then
    echo "$folder: not in the list of layers in $0"
    status=1
  fi
done

# `cargo package` takes only what is beneath the crate's folder.
for layer in "${layers[@]}"; do
  [[ $layer != preload ]] || break
  if [[ ! src/rust/native/$layer -ef $layer ]]; then
    echo "$layer: not in the crate; run: ln -sr $layer src/rust/native/src"
    status=1
  fi
done

# forbid FOLDER LAYER...
forbid() {
  local folder=$1 names
  shift
  names=$(IFS='|' && echo "\\.\\.|src|${*##*/}")
  if grep -rnE "^\\s*#\\s*include\\s*[\"<]($names)/" "$folder"; then
    echo "$folder may not include the above; the order is: ${layers[*]}"
    status=1
  fi
}

forbid include "${layers[@]}"
for index in "${!layers[@]}"; do
  later=("${layers[@]:index+1}")
  forbid "${layers[index]}" "${later[@]}" tests bench
done
exit "$status"
