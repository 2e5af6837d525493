"""What is known before MPI starts: how this process was launched. Imports nothing heavy."""

import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, NoReturn

from pjbd.errors import SetupError

# The command line puts what follows `--` here before PETSc starts. In a library call it is None.
petsc_arguments: list[str] | None = None

# Size and rank, innermost launcher first: mpiexec may itself run inside a SLURM step.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

INSTALL_HINT = (
    "`pjbd doctor` gives the command that mends this. On Debian or Ubuntu, pjbd needs the system's "
    "Python with python3-mpi4py, python3-petsc4py-real and python3-slepc4py-real."
)


@dataclass(frozen=True)
class Launch:
    size: int = 1
    rank: int = 0
    variable: str = ""


def launch() -> Launch:
    """This process's place in the job, as the launcher's environment has it."""
    for size_name, rank_name in _LAUNCHERS:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "0")
        # A shell from `srun --pty` inherits the task count, but runs its commands once.
        interactive = size_name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
        if size.isdecimal() and rank.isdecimal() and not interactive:
            return Launch(int(size), int(rank), size_name)
    return Launch()


def start_mpi() -> Any:
    """The module mpi4py.MPI, initialized."""
    try:
        with warnings.catch_warnings(), _keeping_environment():
            # `launcher_mismatch` says the same, and what to do.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py 4 looks for libmpi at run time.
        cause = str(error).partition("\n")[0]
        raise SetupError(f"mpi4py cannot be loaded ({cause}). {INSTALL_HINT}") from None
    return MPI


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """Undo what MPI adds to the environment of a process that has no launcher.

    A child would inherit it and take itself for a part of this job, and `mpiexec` would fail.
    """
    if launch().variable or "mpi4py.MPI" in sys.modules:
        yield
        return
    before = _c_environment()
    try:
        yield
    finally:
        for name, _ in _c_environment().items() - before.items():
            if name in before:
                os.putenv(name, before[name])
            else:
                os.unsetenv(name)


def _c_environment() -> dict[bytes, bytes]:
    """The variables as C has them. `os.environ` is a copy from the start of the process."""
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    listed = takewhile(bool, map(entries.__getitem__, count())) if entries else ()
    return dict(entry.partition(b"=")[::2] for entry in listed)


def abort(code: int) -> NoReturn:
    """End every rank. MPICH's call only asks the launcher to, and may return."""
    start_mpi().COMM_WORLD.Abort(code)
    os._exit(code)


def launcher_mismatch() -> str | None:
    """A message if several processes were started, yet each believes that it is alone."""
    mpi, started = start_mpi(), launch()
    if started.size <= 1 or mpi.COMM_WORLD.size > 1 or os.environ.get("PJBD_INDEPENDENT") == "1":
        return None
    return (
        f"{started.size} processes were started ({started.variable}), but MPI sees each one "
        f"alone: the launcher does not belong to mpi4py's MPI, {mpi.get_vendor()[0]}. Use that "
        "MPI's mpiexec, or srun with the matching --mpi option. If the processes are meant to "
        "be independent, set PJBD_INDEPENDENT=1."
    )
