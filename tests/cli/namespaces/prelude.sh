# shellcheck shell=bash
# What the scripts share. They are run by ../namespaces.rs, in an empty folder and an empty network.
set -euxo pipefail
[[ $$ == 1 ]] || { echo "run this through cargo test" >&2; exit 2; }
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
ip link set lo up
export FARLEAF_MEMORY=128MiB FARLEAF_LEASE=10s FARLEAF_TIMEOUT=60s
trap 'find . -name "*.log" -exec tail -n 5 {} +' ERR

# await TEXT FILE. The test's own time limit bounds it.
await() {
  local -
  set +x
  until grep -qs -e "$1" "$2"; do sleep 0.05; done
}

# refused STATUS TEXT COMMAND...
refused() {
  local status=0
  "${@:3}" 2>refusal.log || status=$?
  [[ $status == "$1" ]]
  grep -q -e "$2" refusal.log
}

# serve NAME COMMAND... starts a server, and waits until it serves.
serve() {
  "${@:2}" >"$1.log" 2>&1 &
  await '^{"started"' "$1.log"
}

# stop_all stops what is in the background, all of which must exit with 0.
stop_all() {
  local pid
  for pid in $(jobs -p | tac); do
    kill "$pid"
    wait "$pid"
  done
}
