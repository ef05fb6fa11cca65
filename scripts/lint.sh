#!/usr/bin/env bash
# Runs the linters over the whole tree, or only those named:
#
#   scripts/lint.sh [format] [layers] [shell] [python] [rust] [tidy]
#
# BUILD_DIR names the directory that is configured for clang-tidy (default: build/lint).
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
build_dir=$(realpath -m "${BUILD_DIR:-$source_dir/build/lint}")
cd "$source_dir"

# on_files PATTERN COMMAND...: runs the command on all files whose path matches.
on_files() {
  local pattern=$1
  shift
  find .ci bench include preload scripts src tests -name target -prune -o -type f \
    -regextype posix-extended -regex "$pattern" -print0 | sort -z | xargs -0 -r "$@"
}

lint_format() { on_files '.*\.(c|h|cpp|hpp)' clang-format --dry-run --Werror; }

lint_layers() { scripts/lint/layers.sh; }

lint_shell() { on_files '.*\.sh|\.ci/run' shellcheck; }

lint_python() {
  on_files '.*\.py' flake8 &&
    on_files '(bench|scripts)/.*\.py' mypy --disallow-untyped-defs --ignore-missing-imports \
      --cache-dir "$build_dir/mypy" --no-error-summary
}

# DOCS_RS keeps the crate from compiling the C++.
lint_rust() {
  require_cargo &&
    on_files '.*\.rs' rustfmt --check --edition 2021 &&
    DOCS_RS=1 CARGO_TARGET_DIR=$build_dir/cargo on_files '.*/Cargo\.toml' -I {} \
      cargo clippy --quiet --all-targets --all-features --manifest-path {} -- --deny warnings
}

# Headers are checked through the files that include them.
lint_tidy() {
  configure_build "$build_dir" -DPOOLALLOC_BUILD_TESTS=ON -DPOOLALLOC_BUILD_BENCHMARKS=ON &&
    on_files '.*\.cpp' python3 scripts/lint/tidy.py "$build_dir"
}

(($# > 0)) || set -- format layers shell python rust tidy
for linter; do
  if ! declare -F "lint_$linter" >/dev/null; then
    echo "$0: unknown linter '$linter'; there are: format layers shell python rust tidy" >&2
    exit 2
  fi
done

require_packages "${build_packages[@]}" libgtest-dev python3 clang-format clang-tidy shellcheck \
  flake8 mypy relacy-dev

failed=()
for linter; do
  echo "lint: $linter"
  "lint_$linter" || failed+=("$linter")
done
if ((${#failed[@]} > 0)); then
  echo "lint: failed: ${failed[*]}" >&2
  exit 1
fi
