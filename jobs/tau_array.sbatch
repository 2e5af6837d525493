#!/usr/bin/env bash
# The same pair at each inner tolerance:  sbatch jobs/tau_array.sbatch A.mtx L.mtx
# For other values, set PJBD_TAUS and pass a matching --array.
#SBATCH --job-name=pjbd-tau
#SBATCH --array=0-4
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PJBD_HOME:-$SLURM_SUBMIT_DIR}/jobs/common.sh" || exit 2

read -ra taus <<<"${PJBD_TAUS:-1e-6 1e-8 1e-10 1e-12 1e-14}"
if ((SLURM_ARRAY_TASK_ID >= ${#taus[@]})); then
    echo "No value in PJBD_TAUS (${taus[*]}) for array index $SLURM_ARRAY_TASK_ID" >&2
    exit 2
fi
tau=${taus[SLURM_ARRAY_TASK_ID]}

# After a lost node or preemption SLURM starts this again, with the same id and so the same folder.
pjbd_run "$SLURM_NTASKS" --tau "$tau" --out "$PJBD_RESULTS/$SLURM_ARRAY_JOB_ID/tau-$tau" \
    --resume "$@"
