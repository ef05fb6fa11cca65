#!/usr/bin/env bash
# Usage: musl-c++.sh ZIG TOOLS ARGUMENT...
# A C++ compiler for musl; see toolchains.sh. zig compiles, but its linker refuses many options. So
# objects are linked as on Alpine, by GCC and GNU ld, which make position-independent programs.
set -euo pipefail
compile=("$1" c++ -target "$(uname -m)-linux-musl" -g0 -fPIE -fomit-frame-pointer)
link=(g++ -specs="$2/musl.specs" -L"$2/runtime")
shift 2
[[ ! " $* " =~ \ (-[cES]|--version)\  ]] || exec "${compile[@]}" "$@"

objects=$(mktemp -d)
trap 'rm -r "$objects"' EXIT
for word; do
  [[ ! $word =~ ^-([DIO]|std=|f) ]] || compile+=("$word")
done
for word; do
  if [[ $word == *.cpp ]]; then
    "${compile[@]}" -c "$word" -o "$objects/${#link[@]}.o"
    word=$objects/${#link[@]}.o
  fi
  link+=("$word")
done
"${link[@]}"
