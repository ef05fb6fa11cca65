#!/usr/bin/env bash
# Usage: run_examples.sh PAGE INCLUDE_DIR LIBRARY_DIR
# Each C or C++ block of a Markdown page must be a whole program that builds without warnings and
# exits with status 0.
set -euo pipefail
page=$1 include_dir=$2 library_dir=$3

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# The #line makes the compiler's messages point into the page.
awk '
  /^ *```$/ { file = "" }
  file { print > file }
  /^ *```(c|cpp|c\+\+)$/ {
    file = "line" NR ($1 == "```c" ? ".c" : ".cpp")
    printf "#line %d \"%s\"\n", NR + 1, FILENAME > file
  }' "$page"

for example in line*; do
  echo "$page: $example"
  compiler=("$CXX" -std=c++20)
  [[ $example == *.cpp ]] || compiler=("$CC")
  "${compiler[@]}" -Wall -Wextra -Werror -pthread -I"$include_dir" "$example" -o example \
    -L"$library_dir" -Wl,--no-as-needed -l:libpoolalloc.so
  LD_LIBRARY_PATH=$library_dir ./example
done
