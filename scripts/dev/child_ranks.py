"""Run Python on some ranks of this machine, from a script that has not started MPI itself."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent

# Defaults only: the caller's environment wins. Open MPI 4 reads OMPI_*, and 5 also PRTE_*.
_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def run_ranks(
    ranks: int, arguments: list[str], timeout: float, env: dict[str, str] | None = None
) -> tuple[int, str, str]:
    """The exit status, output and error output. `env` reaches the ranks but not mpiexec."""
    path = [str(SCRIPTS), str(SCRIPTS.parent), os.environ.get("PYTHONPATH", "")]
    variables = {"PYTHONPATH": os.pathsep.join(filter(None, path)), **(env or {})}
    command = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command += ["env", *(f"{name}={value}" for name, value in variables.items())]
    with subprocess.Popen(
        [*command, sys.executable, *arguments],
        env={**_SETTINGS, **os.environ},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
    ) as child:
        try:
            output, errors = child.communicate(timeout=timeout)
        except BaseException:
            child.terminate()  # Killed outright, mpiexec would leave its ranks behind.
            try:
                child.communicate(timeout=10)
            finally:
                child.kill()
            raise
    return child.returncode, output, errors
