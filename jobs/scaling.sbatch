#!/usr/bin/env bash
# Strong and weak scaling on 1, 2, 4, ... ranks of one allocation:  sbatch jobs/scaling.sbatch
# PJBD_STRONG_GRID is the fixed problem, PJBD_WEAK_GRID the share of one rank.
#SBATCH --job-name=pjbd-scaling
#SBATCH --ntasks=64
#SBATCH --time=02:00:00
#SBATCH --exclusive
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PJBD_HOME:-$SLURM_SUBMIT_DIR}/jobs/common.sh" || exit 2

out=$PJBD_RESULTS/$SLURM_JOB_ID
mkdir -p "$out"
strong=${PJBD_STRONG_GRID:-112x98x91}
IFS=x read -ra weak <<<"${PJBD_WEAK_GRID:-56x49x42}"

# A failed run shows in the table and in the exit status, and the sweep goes on.
status=0
measure() {
    local report=$out/$1-$ranks-$2.json
    local partial=$report.part${SLURM_RESTART_COUNT:-0}
    # A requeued sweep keeps what it has measured. The run that was cut off starts again, since
    # the time of a resumed one would mean nothing.
    if grep -qs '"status": "converged"' "$report"; then
        return
    fi
    pjbd_run "$ranks" --problem "grid:$2" --json --quiet "${@:3}" >"$partial" || status=$?
    if $cancelled; then
        exit "$status"
    fi
    mv "$partial" "$report"
    rm -f "$report".part*
}

for ((ranks = 1, axis = 0; ranks <= SLURM_NTASKS; ranks *= 2, axis++)); do
    measure strong "$strong" "$@"
    measure weak "$(IFS=x && echo "${weak[*]}")" "$@"
    ((weak[axis % ${#weak[@]}] *= 2)) # Each axis in turn, to keep the grid's proportions.
done

"$PJBD_JOB_PYTHON" "$jobs_dir/../scripts/dev/scaling_table.py" "$out" | tee "$out/scaling.md"
exit $status
