# shellcheck shell=bash
# Sourced by the tests that act as a user would.

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# need TOOL...: skips the test without them.
need() {
  local tool
  for tool; do
    command -v "$tool" >/dev/null && continue
    echo "Skipped: $tool is not installed"
    exit 77
  done
}

# expect_output PATTERN COMMAND...
expect_output() {
  local pattern=$1 output
  shift
  output=$("$@" 2>&1) || fail "$* exited with status $?: $output"
  [[ $output =~ $pattern ]] || fail "$* printed '$output', which does not match '$pattern'"
}

# snapshot SOURCE_DIR FOLDER: makes a repository of the working tree, which need not be committed
# or even be a clone.
snapshot() {
  local -x GIT_CONFIG_GLOBAL=/dev/null
  git init --quiet --initial-branch main "$2"
  tar -C "$1" -c --exclude target .gitignore CMakeLists.txt LICENSE bench include preload scripts \
    src tests | tar -C "$2" -x
  git -C "$2" add .
  git -C "$2" -c user.name=test -c user.email=test@localhost commit --quiet --message Snapshot
}
