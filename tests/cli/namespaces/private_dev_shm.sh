#!/usr/bin/env bash
# A memory server comes back with an empty /dev/shm, as in a container, while its clients are frozen.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/prelude.sh"

# expect DESCRIPTOR VALUE reads the reply to a GET.
expect() {
  local value
  read -r -u "$1" _
  read -r -u "$1" value
  [[ $value == "$2"$'\r' ]]
}

serve coordinator farleaf-coordinator --dir coordinator
serve crashed farleaf-memserver --dir memserver
crashed=$!
farleaf put key old

# A thawed process races its GET against its own watchdog, so there are several.
computes=()
connections=()
for port in {6380..6387}; do
  serve "compute$port" farleaf-compute --listen "127.0.0.1:$port" --threads 1
  computes+=($!)
  exec {connection}<>"/dev/tcp/127.0.0.1/$port"
  connections+=("$connection")
  printf 'GET key\r\n' >&"$connection"
  expect "$connection" old
done

kill -STOP "${computes[@]}"
kill -KILL "$crashed"
wait "$crashed" || true
serve restarted unshare --mount sh -c 'mount -t tmpfs tmpfs /dev/shm && exec farleaf-memserver --dir memserver'
farleaf put key new

for index in "${!computes[@]}"; do
  printf 'GET key\r\n' >&"${connections[index]}"
  kill -CONT "${computes[index]}"
  expect "${connections[index]}" new
done
