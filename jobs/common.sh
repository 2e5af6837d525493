# shellcheck shell=bash disable=SC2034
# What the job scripts share. Site settings belong in site.sh.

set -euo pipefail
jobs_dir=$(dirname "${BASH_SOURCE[0]}")
# shellcheck source=jobs/site.sh
source "$jobs_dir/site.sh"

if ! command -v "$PJBD_JOB_PYTHON" >/dev/null; then
    echo "No Python at $PJBD_JOB_PYTHON: run scripts/setup.sh, or edit jobs/site.sh" >&2
    exit 2
fi

# Set once SLURM is ending the job.
cancelled=false

# pjbd_run RANKS ARGUMENTS...: `pjbd run`, with its exit status.
# SIGUSR1 to the batch shell is passed on, and makes pjbd write a checkpoint and exit 4.
pjbd_run() {
    local launcher pid status signalled=true
    read -ra launcher <<<"$PJBD_LAUNCHER"
    # In SLURM 22.05 and 23.02 srun does not take this from the job. The srun inside mpiexec must
    # not get it: it would confine all of a node's ranks to the CPUs of one.
    if [[ ${launcher[0]##*/} == srun && ${SLURM_CPUS_PER_TASK:-} ]]; then
        export SRUN_CPUS_PER_TASK=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}
    fi
    # In the background, because the shell runs no trap during a foreground command.
    "${launcher[@]}" -n "$1" "$PJBD_JOB_PYTHON" -m pjbd run "${@:2}" &
    pid=$!
    trap 'signalled=true; kill -USR1 $pid 2>/dev/null || true' USR1
    # SLURM sends SIGTERM to the ranks itself; the shell stays until their checkpoint is written.
    trap 'signalled=true cancelled=true' TERM
    while $signalled; do # A trapped signal ends `wait` early.
        signalled=false status=0
        wait $pid || status=$?
    done
    trap - USR1 TERM
    return $status
}
