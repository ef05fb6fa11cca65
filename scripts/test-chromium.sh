#!/usr/bin/env bash
# Renders a local page in headless Chromium, with its sandbox on and poolalloc preloaded. Chromium
# runs in a network namespace of its own, and as nobody if this script runs as root.
# Usage: scripts/test-chromium.sh [LIBRARY]     (default: builds one in BUILD_DIR or build/test)
set -euo pipefail
# shellcheck source=scripts/lib/build.sh
source "$(dirname "$(readlink -f "$0")")/lib/build.sh"
require_packages "${build_packages[@]}" chromium procps util-linux

library=${1:-}
if [[ -z $library ]]; then
  build_dir=${BUILD_DIR:-$source_dir/build/test}
  configure_build "$build_dir"
  build_targets "$build_dir" poolalloc
  library=$build_dir/libpoolalloc.so
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -L "$library" "$work/libpoolalloc.so"
# The loop leaves time to look at the renderer.
cat >"$work/page.html" <<'PAGE'
<p id="answer">none</p>
<script>
  for (const end = Date.now() + 2000; Date.now() < end;) new Array(1000).fill(0);
  document.getElementById("answer").textContent = "rendered " + 6 * 7;
</script>
PAGE

isolated=(unshare --net --map-current-user)
if ((EUID == 0)); then
  chown -R nobody "$work"
  isolated=(unshare --net setpriv --reuid=nobody --regid=nogroup --clear-groups)
fi
timeout --kill-after=5 60 "${isolated[@]}" env HOME="$work" LD_PRELOAD="$work/libpoolalloc.so" \
  chromium --headless --user-data-dir="$work/profile" --dump-dom "file://$work/page.html" \
  >"$work/dom" 2>"$work/log" &
browser=$!

has_sandboxed_renderer() {
  local renderer
  for renderer in $(pgrep -f -- "--type=renderer.*$work"); do
    grep -qs '^Seccomp:.2' "/proc/$renderer/status" || continue
    # Only root may read the mappings of a sandboxed process.
    if ((EUID != 0)) || grep -qs libpoolalloc "/proc/$renderer/maps"; then return 0; fi
  done
  return 1
}

sandboxed=no
while [[ $sandboxed == no ]] && kill -0 "$browser" 2>/dev/null; do
  if has_sandboxed_renderer; then sandboxed=yes; else sleep 0.2; fi
done
status=0
wait "$browser" || status=$?
if ((status != 0)) || [[ $sandboxed == no ]] || ! grep -q '>rendered 42<' "$work/dom"; then
  tail -n 20 "$work/log" >&2
  echo "Chromium failed: exit status $status, sandboxed renderer seen: $sandboxed." >&2
  exit 1
fi
echo "Chromium rendered the page in a sandboxed process."
