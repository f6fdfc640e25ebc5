#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/prelude.sh"
export FARLEAF_FABRIC=tcp FARLEAF_DURABILITY=none

refused 2 FARLEAF_TOKEN farleaf-coordinator --listen 0.0.0.0:7470
refused 2 FARLEAF_TOKEN farleaf-coordinator --http '[::]:7480'
refused 2 FARLEAF_TOKEN farleaf-memserver --listen '[::]:7471'
FARLEAF_TOKEN=' ' refused 2 FARLEAF_TOKEN farleaf-coordinator --listen 0.0.0.0:7470
FARLEAF_TOKEN=secret refused 2 FARLEAF_REDIS_PASSWORD farleaf-compute --listen 0.0.0.0:6379
FARLEAF_TOKEN=secret refused 2 --advertise farleaf-memserver --listen 0.0.0.0:7471

# With the override, and by name.
export FARLEAF_COORDINATOR=localhost:7470
serve coordinator farleaf-coordinator --listen 0.0.0.0:7470 --insecure
serve memserver farleaf-memserver --listen 0.0.0.0:7471 --insecure --advertise localhost --data-port 7472
FARLEAF_REDIS_PASSWORD=secret serve compute farleaf-compute --listen 0.0.0.0:6379
farleaf put key value
[[ $(farleaf status) == *localhost:7471* && $(ss -Htn state established 'dport = 7472') ]]
stop_all

# On IPv6, with a token, under a low limit on open files.
export FARLEAF_COORDINATOR='[::1]:7470' FARLEAF_TOKEN=secret
ulimit -Sn 256
serve coordinator6 farleaf-coordinator --listen '[::]:7470' --http '[::]:7480'
serve memserver6 farleaf-memserver --listen '[::1]:7471'
awk '/^Max open files/ { raised = $4 == $5 } END { exit !raised }' "/proc/$!/limits"
farleaf put key value
[[ $(farleaf get key) == value ]]
farleaf drain '[::1]:7480'
stop_all
