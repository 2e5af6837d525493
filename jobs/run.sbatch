#!/usr/bin/env bash
# One run on 64 ranks:  sbatch jobs/run.sbatch A.mtx L.mtx -k 10
#SBATCH --job-name=pjbd
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# shellcheck source=jobs/common.sh
source "${PJBD_HOME:-$SLURM_SUBMIT_DIR}/jobs/common.sh" || exit 2

# After a lost node or preemption SLURM starts this again, with the same id and so the same folder.
pjbd_run "$SLURM_NTASKS" --out "$PJBD_RESULTS/$SLURM_JOB_ID" --resume "$@"
