#!/usr/bin/env bash
# Usage: rust_test.sh package|git|static|refusals POOLALLOC_COMMAND [CRATE_FILE]
# Takes the crate into a new Cargo project as a user would, and runs that and the crate's own tests.
set -euo pipefail
here=$(dirname "$(readlink -f "$0")")
source_dir=$here/../..
# shellcheck source=tests/support/expect.sh
source "$here/../support/expect.sh"
command=$(realpath "$2")
crate_file=${3:+$(realpath "$3")}

PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
need cargo git
work=$(realpath "$(mktemp -d)")
trap 'rm -rf "$work"' EXIT
cd "$work"
# Cargo would leave its clone of the repository in the user's home.
export CARGO_HOME=$work/home CARGO_TARGET_DIR=$work/target
host=$(rustc -vV | sed -n 's/^host: //p')
built=$CARGO_TARGET_DIR/$host/debug
snapshot "$source_dir" upstream

# new_project DEPENDENCY: enters it.
new_project() {
  mkdir 'new project'
  cp -r "$here/consumer/src" 'new project'
  sed "\$c poolalloc = { $1 }" "$here/consumer/Cargo.toml" >'new project/Cargo.toml'
  cd 'new project'
}

# Leaves nothing of the repository that the package could lean on.
unpack_crate() {
  if [[ -z $crate_file ]]; then
    cargo package --no-verify --manifest-path upstream/src/rust/Cargo.toml
    crate_file=$(echo "$CARGO_TARGET_DIR"/package/poolalloc-*.crate)
  fi
  rm -rf upstream
  mkdir 'the crate'
  tar -xf "$crate_file" -C 'the crate' --strip-components 1
}

check_program() {
  local version input all_live='live blocks +1[2-4][0-9]\.[0-9] MiB'
  version=$("$command" --version)
  expect_output "kept 20000.*${version//./\\.}.*batches: .* spans [1-9]" \
    env POOLALLOC_STATS=1 "$built/consumer" job
  expect_output '^kept 20000$' env POOLALLOC_CHECK=1 "$built/consumer" job
  expect_output '^$' env POOLALLOC_EPOCH_MS=20 "$built/consumer" idle
  expect_output '^$' "$built/consumer" confine

  coproc HOLDER { exec "$built/consumer" hold; }
  read -r -u "${HOLDER[0]}"
  # Yama lets only root look at a sibling.
  if ((EUID == 0)) || ! grep -qs '[1-3]' /proc/sys/kernel/yama/ptrace_scope; then
    # The last count may be from while the heap grew. The next epoch brings another.
    for _ in {1..50}; do
      [[ ! $("$command" stats "$HOLDER_PID") =~ $all_live ]] || break
      sleep 0.1
    done
    expect_output "$all_live" "$command" stats "$HOLDER_PID"
  else
    echo "Skipped 'poolalloc stats': Yama forbids it"
  fi
  input=${HOLDER[1]}
  exec {input}>&-
  wait

  cargo test --target "$host" --package poolalloc
  POOLALLOC_CHECK=1 cargo test --target "$host" --package poolalloc --test blocks
}

check_with_loader() {
  cargo build --target "$host"
  check_program
  expect_output '^$' "$built/consumer" plugin "$built/libplugin.so"
  # As a dependency of a dependency, it comes after libc in the search order.
  cc -shared -fPIC -x c - -o libmiddle.so -L"$built" -lplugin -Wl,-rpath,"$built" \
    <<<'long work(void); int middle(void) { return work() < 100 << 20; }'
  cc -x c - -o outer -L. -lmiddle -Wl,-rpath,"$PWD" <<<'int middle(void); int main() { return middle(); }'
  expect_output '^$' ./outer
  if c++ -x c++ -E -include hwloc.h /dev/null &>/dev/null; then
    expect_output 'nodes 3, source pretended' env POOLALLOC_STATS=1 HWLOC_SYNTHETIC='numa:3 pu:2' \
      "$built/consumer" job
  fi
}

test_package() {
  unpack_crate
  new_project 'path = "../the crate"'
  check_with_loader
}

test_git() {
  new_project "git = \"file://$work/upstream\", features = [\"malloc\"]"
  check_with_loader
}

test_static() {
  unpack_crate
  new_project 'path = "../the crate", features = ["malloc"]'
  export RUSTFLAGS='-C target-feature=+crt-static' RUSTDOCFLAGS='-C target-feature=+crt-static'
  cargo build --target "$host" --bins
  check_program
}

# expect_refusal PATTERN VARIABLE=VALUE...
expect_refusal() {
  expect_output "poolalloc: $1" env "${@:2}" sh -c '! cargo build'
}

test_refusals() {
  new_project 'path = "../upstream/src/rust"'
  expect_refusal "'no-such-c\\+\\+' is no C\\+\\+20 compiler.*name it in CXX" CXX=no-such-c++
  expect_refusal "'specific' is no" CXX=general "CXX_${host//-/_}=specific"
  expect_refusal '.* for another processor' CXX='echo #define __riscv 1'
  echo '#error broken' >../upstream/src/rust/src/added.cpp
  expect_refusal 'cannot compile .*added\.cpp.*broken'
}

"test_$1"
