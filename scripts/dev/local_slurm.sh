#!/usr/bin/env bash
# A private one-node SLURM on loopback, for trying the scripts of jobs/.
#
#   scripts/dev/local_slurm.sh check              say why it cannot run here, if so
#   scripts/dev/local_slurm.sh start DIR [CPUS]   then: export SLURM_CONF=DIR/slurm.conf
#   scripts/dev/local_slurm.sh stop DIR
#
# DIR holds the configuration, key, state and logs. CPUS (default 4) may exceed the real count.
set -euo pipefail
PATH=$PATH:/usr/sbin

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

node_is_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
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
    local host controller_port node_port
    host=$(hostname -s)
    read -r controller_port node_port < <(free_ports)
    cat >"$SLURM_CONF" <<CONF
ClusterName=pjbd
SlurmctldHost=$host($address)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/munge
# A requeued job waits for its credential to expire, by default two minutes.
AuthInfo=socket=$dir/munge.socket,cred_expire=5
SlurmUser=root
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=10
NodeName=$host NodeAddr=$address CPUs=$1
PartitionName=local Nodes=$host Default=YES MaxTime=INFINITE State=UP
CONF
    # The PMIx plug-in's own port would listen on every address.
    echo PMIxDirectConn=false >"$dir/mpi.conf"
    # Later versions want systemd's control groups unless told otherwise.
    if (($(slurmd -V | grep -oE '[0-9]+' | head -n 1) >= 24)); then
        echo CgroupPlugin=disabled >"$dir/cgroup.conf"
    fi
}

start() {
    check
    [[ -z $(ls -A "$dir" 2>/dev/null) ]] || fail "$dir is not empty"
    install -d -m 700 "$dir" "$dir/state" "$dir/spool"
    (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
    configure "$1"
    trap 'tail -n 15 "$dir"/*.log >&2; stop' EXIT
    {
        # --force: munged objects to a socket that other users cannot reach.
        munged --force --socket="$dir/munge.socket" --key-file="$dir/munge.key" \
            --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munge.seed"
        slurmctld -f "$SLURM_CONF"
        slurmd -f "$SLURM_CONF"
    } </dev/null >"$dir/start.log" 2>&1
    await 30 node_is_idle || fail "the node did not come up"
    trap - EXIT
    echo "export SLURM_CONF=$SLURM_CONF"
}

stop() {
    local daemon pid
    [[ -f $dir/munge.key ]] || fail "$dir was not made by this script"
    if is_ours "$(cat "$dir/slurmctld.pid" 2>/dev/null)"; then
        scancel --partition=local || true
        await 20 queue_is_empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        pid=$(cat "$dir/$daemon.pid" 2>/dev/null) || continue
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
    check:1) check ;;
    start:[23]) start "${3:-4}" ;;
    stop:2) stop ;;
    *) fail "usage: local_slurm.sh check | start DIR [CPUS] | stop DIR" ;;
esac
