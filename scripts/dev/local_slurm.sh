#!/usr/bin/env bash
# A private SLURM on this machine, for trying the scripts of jobs/.
#
#   scripts/dev/local_slurm.sh check [NODES]              say why it cannot run here, if so
#   scripts/dev/local_slurm.sh start DIR [CPUS [NODES]]   then: export SLURM_CONF=DIR/slurm.conf
#   scripts/dev/local_slurm.sh stop DIR
#
# DIR holds the configuration, key, state and logs. CPUS (default 4) may exceed the real count.
# Without NODES there is one node, on loopback. With it, node1, node2, ... and the controller,
# head, are hosts of local_hosts.sh, and SLURM's commands work on those only:
#
#   scripts/dev/local_hosts.sh run DIR head sbatch ...
set -euo pipefail
PATH=$PATH:/usr/sbin
hosts=$(dirname "${BASH_SOURCE[0]}")/local_hosts.sh

# What a node claims to have, so that --mem can be asked for. Nothing enforces it.
readonly NODE_MEBIBYTES=16000

fail() {
    echo "local_slurm: $*" >&2
    exit 1
}

check() {
    local program
    for program in munged slurmctld slurmd sbatch python3; do
        command -v $program >/dev/null ||
            fail "no $program; on Debian, install slurmctld slurmd slurm-client munge"
    done
    ((EUID == 0)) || fail "slurmd needs root to start tasks"
    if [[ $1 ]]; then
        [[ $1 =~ ^[1-9][0-9]?$ ]] || fail "NODES must be from 1 to 99, not $1"
        "$hosts" check
        return
    fi
    # With NoInAddrAny the daemons listen on the address of the host's name.
    address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 {print $1}') || true
    [[ $address == 127.* ]] || fail "the host name $(hostname) must resolve to a loopback address"
}

# Retry a command for up to $1 seconds.
await() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.1
    done
}

has_hosts() { [[ -f $dir/hosts ]]; }
on() { if has_hosts; then "$hosts" run "$dir" "$@"; else "${@:2}"; fi; }

nodes_are_idle() { [[ $(on head sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }
# A stale process id may have passed to another program, whose arguments will not name DIR.
is_ours() { [[ -n $1 ]] && grep -qsF "$dir/" "/proc/$1/cmdline"; }
has_ended() { ! is_ours "$1"; }

free_ports() {
    python3 -c '
import socket, sys
sockets = [socket.create_server((sys.argv[1], 0)) for _ in range(2)]
print(*(s.getsockname()[1] for s in sockets))' "$address"
}

configure() {
    local host controller_port node_port node="CPUs=$1 RealMemory=$NODE_MEBIBYTES"
    if has_hosts; then
        cat <<CONF
SlurmctldHost=head
# A dead node is noticed after this many seconds, by default 300.
SlurmdTimeout=15
NodeName=node[1-$2] $node
CONF
    else
        host=$(hostname -s)
        read -r controller_port node_port < <(free_ports)
        cat <<CONF
SlurmctldHost=$host($address)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName=$host NodeAddr=$address $node
CONF
    fi >"$SLURM_CONF"
    cat >>"$SLURM_CONF" <<CONF
ClusterName=pjbd
AuthType=auth/munge
# A requeued job waits for its credential to expire, by default two minutes.
AuthInfo=socket=$dir/local/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/local/spool
TmpFS=$dir/local
SlurmctldPidFile=$dir/local/slurmctld.pid
SlurmdPidFile=$dir/local/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=10
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
    # The PMIx plug-in's own port would listen on every address.
    echo PMIxDirectConn=false >"$dir/mpi.conf"
    # Later versions want systemd's control groups unless told otherwise.
    if (($(slurmd -V | grep -oE '[0-9]+' | head -n 1) >= 24)); then
        echo CgroupPlugin=disabled >"$dir/cgroup.conf"
    fi
}

# Each host has its own: a credential that two nodes decode at one munged counts as replayed.
start_munge() {
    # --force: munged objects to a socket that other users cannot reach.
    on "$1" munged --force --socket="$dir/local/munge.socket" --key-file="$dir/munge.key" \
        --pid-file="$dir/local/munged.pid" --log-file="$dir/munged-$1.log" \
        --seed-file="$dir/local/munge.seed"
}

start() {
    local node nodes=(head)
    check "$2"
    [[ -z $(ls -A "$dir" 2>/dev/null) ]] || fail "$dir is not empty"
    install -d -m 700 "$dir" "$dir/state" "$dir/local"
    (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
    trap 'tail -n 15 "$dir"/*.log >&2 || true; stop' EXIT
    if [[ $2 ]]; then
        mapfile -t nodes < <(seq -f node%g "$2")
        "$hosts" start "$dir" head "${nodes[@]}"
    fi
    configure "$1" "$2"
    {
        start_munge head
        on head slurmctld -f "$SLURM_CONF"
        for node in "${nodes[@]}"; do
            [[ $node == head ]] || start_munge "$node"
            on "$node" slurmd -f "$SLURM_CONF"
        done
    } </dev/null >"$dir/start.log" 2>&1
    await 60 nodes_are_idle || fail "the nodes did not come up"
    trap - EXIT
    echo "export SLURM_CONF=$SLURM_CONF"
}

stop() {
    local daemon pid
    [[ -f $dir/munge.key ]] || fail "$dir was not made by this script"
    if has_hosts; then
        "$hosts" stop "$dir"
        return
    fi
    if is_ours "$(cat "$dir/local/slurmctld.pid" 2>/dev/null)"; then
        scancel --partition=local || true
        await 20 queue_is_empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$dir/local/$daemon.pid" 2>/dev/null) || continue
        is_ours "$pid" || continue
        kill "$pid"
        await 10 has_ended "$pid" || kill -KILL "$pid"
    done
}

if [[ -n ${2:-} ]]; then
    dir=$(realpath -m "$2")
    export SLURM_CONF=$dir/slurm.conf
fi
case ${1:-}:$# in
    check:[12]) check "${2:-}" ;;
    start:[234]) start "${3:-4}" "${4:-}" ;;
    stop:2) stop ;;
    *) fail "usage: local_slurm.sh check [NODES] | start DIR [CPUS [NODES]] | stop DIR" ;;
esac
