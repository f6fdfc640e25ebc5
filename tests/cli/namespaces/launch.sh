#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/prelude.sh"

ip link add name switch up type bridge
number=0
for host in one two three client; do
  number=$((number + 1))
  ip netns add "$host"
  ip link add name "to-$host" up master switch type veth peer name eth0 netns "$host"
  ip -n "$host" address add "192.0.2.$number/24" dev eth0
  ip -n "$host" link set eth0 up
  ip -n "$host" link set lo up
done

# As an editor on Windows saves it, and in a folder whose name a careless script would run.
printf '\xef\xbb\xbfone 192.0.2.1\r\n\r\n# a comment\r\ntwo\t192.0.2.2 # another\r\nthree 192.0.2.3' >hosts
echo 'the cluster secret' >token
folder="$PWD/it's \$(a) folder"
options=(--shell 'ip netns exec' --dir "$folder" --token-file token)
client() { ip netns exec client farleaf "$@" --coordinator 192.0.2.1:7470; }

refused 2 token launch start hosts --shell 'ip netns exec'
printf 'one 192.0.2.1\none 192.0.2.2\n' >twice
refused 2 'line 2' launch start twice "${options[@]}"
printf -- '-option\n' >option
refused 2 'line 1' launch start option "${options[@]}"
FARLEAF_LEASE=1ms refused 3 'the lease must be' launch start hosts "${options[@]}"

launch start hosts "${options[@]}"
launch status hosts "${options[@]}" >before
[[ $(grep -c running before) == 7 ]]
iconv -f UTF-8 -t UTF-16 hosts >hosts16
launch start hosts16 "${options[@]}"
launch status hosts "${options[@]}" | cmp before -
[[ $(cat /proc/[0-9]*/cmdline | tr '\0' ' ') != *'cluster secret'* ]]
# A compute process that was given a fabric would ignore the cluster's.
compute=$(awk '$1 == "two" && $2 == "compute" { print $4 }' before)
variables=$(tr '\0' ' ' <"/proc/$compute/environ")
[[ $variables == *FARLEAF_MEMORY=* && $variables != *FARLEAF_FABRIC=* ]]
[[ $(client status --token-file token) == *'fabric tcp'* ]]
[[ $(stat -c %a "$folder/two/token") == 600 ]]

client bench --workload a -p recordcount=2000 -p operationcount=2000 --depth 8 --json --token-file token >report
grep -Eq '"errors": ?0' report
[[ $(grep -Ec '"errors": ?[1-9]' report) == 0 ]]
client put key value --token-file token
FARLEAF_TOKEN=guess refused 3 'the cluster token is wrong' client get key

launch stop hosts "${options[@]}"
refused 1 stopped launch status hosts "${options[@]}"
for host in one two three; do
  listening=$(ip netns exec "$host" ss -Hltn)
  [[ -z $listening ]]
done
launch start hosts "${options[@]}"
[[ $(client get key --token-file token) == value ]]
client check --token-file token
launch stop hosts "${options[@]}"
