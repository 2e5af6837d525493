#!/usr/bin/env bash
# Several hosts on one machine, each with its own network, name, processes and mounts.
#
#   scripts/dev/local_hosts.sh check                    say why it cannot run here, if so
#   scripts/dev/local_hosts.sh start DIR NAME...
#   scripts/dev/local_hosts.sh run DIR NAME COMMAND...
#   scripts/dev/local_hosts.sh kill DIR NAME            as by a cut in its power
#   scripts/dev/local_hosts.sh stop DIR
#
# The hosts reach each other through a bridge on the first, and nothing else. They share this
# machine's files, but for /dev/shm and DIR/local. A host lasts as long as its first process.
set -euo pipefail
PATH=$PATH:/usr/sbin

readonly APART=(unshare --net --uts --ipc --pid --fork --kill-child --mount-proc)
readonly SUBNET=10.77.0

fail() {
    echo "local_hosts: $*" >&2
    exit 1
}

check() {
    local program refusal
    for program in ip unshare nsenter; do
        command -v $program >/dev/null || fail "no $program; on Debian, install iproute2 util-linux"
    done
    refusal=$("${APART[@]}" sh -c \
        'ip link add hub type bridge && ip link add one type veth peer name two' 2>&1) ||
        fail "namespaces with a bridge cannot be made here: $refusal"
}

# A stale process id may have passed to another program, whose arguments will not name DIR.
first_process() {
    local pid
    pid=$(cat "$dir/$1.host" 2>/dev/null) && grep -qsF "$dir/$1.host" "/proc/$pid/cmdline" &&
        echo "$pid"
}

run() {
    local pid
    pid=$(first_process "$1") || fail "no host $1 is running in $dir"
    nsenter --target "$pid" --net --uts --ipc --pid --mount -- env --chdir="$PWD" "${@:2}"
}

boot() {
    local parent pid=
    # As a host's first process, bash also reaps what the daemons leave.
    setsid "${APART[@]}" bash -c 'sleep infinity; :' "$dir/$1.host" </dev/null &>/dev/null &
    parent=$!
    until [[ $pid && $(cat "/proc/$pid/comm") == bash ]]; do
        sleep 0.01
        pid=$(tr -d ' ' <"/proc/$parent/task/$parent/children") || fail "$1 did not start"
    done
    echo "$pid" >"$dir/$1.host"
    # shellcheck disable=SC2016
    run "$1" sh -ec 'hostname "$1"; ip link set lo up; mount --bind "$2/hosts" /etc/hosts
        mount -t tmpfs tmpfs /dev/shm; mount -t tmpfs tmpfs "$2/local"' sh "$1" "$dir"
}

start() {
    local name hub=$1 number=0
    check
    [[ ! -e $dir/hosts ]] || fail "$dir has hosts already"
    mkdir -p "$dir/local"
    echo "127.0.0.1 localhost" >"$dir/hosts"
    trap stop EXIT
    for name; do
        echo "$SUBNET.$((++number)) $name" >>"$dir/hosts"
        boot "$name"
        if [[ $name == "$hub" ]]; then
            run "$hub" ip link add eth0 type bridge
        else
            ip link add "port$number" netns "$(first_process "$hub")" type veth \
                peer name eth0 netns "$(first_process "$name")"
            run "$hub" ip link set "port$number" master eth0 up
        fi
        run "$name" ip address add "$SUBNET.$number/24" dev eth0
        run "$name" ip link set eth0 up
    done
    trap - EXIT
}

power_off() {
    local pid
    pid=$(first_process "$1") || return 0
    # The link goes first: a dead host does not close its connections.
    run "$1" ip link set eth0 down 2>/dev/null || true
    kill -KILL "$pid"
    timeout 30 tail --pid="$pid" --sleep-interval=0.05 -f /dev/null || fail "$1 does not end"
}

stop() {
    local file
    for file in "$dir"/*.host; do
        power_off "$(basename "$file" .host)"
    done
}

[[ -z ${2:-} ]] || dir=$(realpath -m "$2")
if [[ ${1:-}:$# == check:1 ]]; then
    check
elif [[ ${1:-} == start ]] && (($# > 2)); then
    start "${@:3}"
elif [[ ${1:-} == run ]] && (($# > 3)); then
    run "${@:3}"
elif [[ ${1:-}:$# == kill:3 ]]; then
    power_off "$3"
elif [[ ${1:-}:$# == stop:2 ]]; then
    stop
else
    fail "usage: local_hosts.sh check | start DIR NAME... | run DIR NAME COMMAND... |" \
        "kill DIR NAME | stop DIR"
fi
