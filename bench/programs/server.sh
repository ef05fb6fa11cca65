# shellcheck shell=bash
# Sourced by the jobs that load a server over loopback. They set `log`, and define `serve`, which
# must end in exec and listen on 127.0.0.1:$port. Only the server runs on the allocator under test.
server=
trap '[[ -z $server ]] || kill -KILL "$server"' EXIT

# start_server TEXT: only the server's own log shows that the port is its own, so nothing connects
# before that has the text.
start_server() {
  for _ in 1 2 3 4 5; do
    # shellcheck disable=SC2034
    port=$((20000 + RANDOM % 10000))
    : >"${log:?}"
    serve &
    server=$!
    while kill -0 "$server" 2>/dev/null; do
      [[ $(<"$log") != *"$1"* ]] || return 0
      env -u LD_PRELOAD sleep 0.01
    done
    server=
  done
  cat "$log" >&2
  exit 1
}

# time_load COMMAND...: prints its time, and stops the server.
time_load() {
  local start=${EPOCHREALTIME//[!0-9]/}
  (unset LD_PRELOAD && "$@") >/dev/null
  echo "seconds $((${EPOCHREALTIME//[!0-9]/} - start))e-6"
  kill "$server"
  wait "$server"
  server=
}
