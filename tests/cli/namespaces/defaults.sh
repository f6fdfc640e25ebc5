#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/prelude.sh"

farleaf dev --dir first >first.log 2>&1 &
await 'ready: coordinator 127.0.0.1:7470, Redis 127.0.0.1:6379' first.log
farleaf put key first
farleaf dev --dir second --port 0 >second.log 2>&1 &
await 'Farleaf is ready' second.log
address=$(sed -n 's/.*7470 is taken, so give clients --coordinator //p' second.log)
grep -qF "\"coordinator\": \"$address\"" second/cluster.json
farleaf put key second --coordinator "$address"
[[ $(farleaf get key) == first ]]
stop_all

serve coordinator farleaf-coordinator --dir coordinator
serve memserver farleaf-memserver --dir memserver
serve another farleaf-memserver --dir another --listen 127.0.0.1:0
serve compute farleaf-compute
farleaf put key value
listening=$(ss -Hltn | awk '{ print $4 }')
for port in 6379 7470 7471 7480 7481 7482; do grep -qx "127.0.0.1:$port" <<<"$listening"; done
[[ $(grep -cv '^127\.0\.0\.1:' <<<"$listening") == 0 ]]
stop_all
