"""Stands in for Python in `python -m pjbd ...`, so that a test can act in the middle of a run.

From step HOLD_AT on, the run marks time until it is stopped, and checkpoints if that is due.
With HOLD_ASLEEP it does nothing at all, like a rank in a long call of PETSc's. A job that SLURM
has requeued is not held. Each run tells the step at which it began, and that it is being held.
"""

import ctypes
import os
import sys
import time

from pjbd.cli.main import main


def hold():
    from pjbd.api.jobs.job_control import JobControl
    from pjbd.parallel.runtime import MPI

    told, tick = set(), JobControl.tick
    step = int(os.environ["HOLD_AT"]) if "SLURM_RESTART_COUNT" not in os.environ else sys.maxsize

    def tell(what, progress):
        if what not in told and MPI.COMM_WORLD.rank == 0:
            print(f"{what} at step {progress.steps}", file=sys.stderr, flush=True)
        told.add(what)

    def held(self, progress, snapshot):
        tell("began", progress)
        while not tick(self, progress, snapshot):
            if progress.steps < step:
                return False
            tell("held", progress)
            if "HOLD_ASLEEP" in os.environ:
                ctypes.PyDLL(None).sleep(200)  # Keeps the interpreter's lock.
            time.sleep(0.1)
        return True

    JobControl.tick = held


if __name__ == "__main__":
    del sys.argv[1:3]
    hold()
    sys.exit(main())
