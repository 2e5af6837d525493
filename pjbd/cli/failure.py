"""Exit codes, and ending every rank with one message when any of them fails."""

import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pjbd.cli.output import tell
from pjbd.errors import InputError, SetupError
from pjbd.parallel.environment.launch import abort, launch, start_mpi

DEFECT, BAD_INPUT, INTERRUPTED = 1, 2, 4
EXIT_CODES = {"converged": 0, "not_converged": 3, "interrupted": INTERRUPTED}

# A failed rank waits so long for the others to fail too, and then for word from a lower one.
GATHER_SECONDS = 1.5
ELECTION_SECONDS = 0.5
# It then waits so long to be ended by that lower rank.
ABORT_SECONDS = 10.0

# These codes are from petscerror.h.
_PETSC_OUT_OF_MEMORY = 55
_PETSC_BAD_OPTION = (56, 62, 63, 65, 83, 86, 92, 95)


def fail_before_mpi(error: Exception) -> int:
    """Report an error that every process meets, whether or not MPI can be had."""
    if launch().rank == 0:
        tell(f"pjbd: error: {error}")
    end_together()
    return BAD_INPUT


def end_together() -> None:
    """The launcher ends the job at the first failure, so none may leave before rank 0 speaks."""
    started = launch()
    if started.size > 1:
        with suppress(SetupError):
            world = start_mpi().COMM_WORLD
            if world.size > 1:
                world.Barrier()
                return
        time.sleep(GATHER_SECONDS if started.rank else 0)


class Failures:
    """Collective on entry. Turns an exception into `code`, or aborts if some ranks have none."""

    def __init__(self, petsc_arguments: list[str]) -> None:
        self._petsc_arguments = petsc_arguments
        self.code = 0

    def __enter__(self) -> "Failures":
        # It needs its own communicator, as the others may be inside any collective of the world's.
        self._comm = start_mpi().COMM_WORLD.Dup()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> bool:
        if error is not None:
            self.code, text = self._explain(error)
            if self._comm.size > 1 and not _within(GATHER_SECONDS, self._comm.Ibarrier().Test):
                self._abort(text)
            self.code = self._comm.bcast(self.code)
            if self._comm.rank == 0:
                tell(text)
            self._comm.Barrier()
        self._comm.Free()
        return True

    def _explain(self, error: BaseException) -> tuple[int, str]:
        if isinstance(error, InputError | SetupError):
            return BAD_INPUT, f"pjbd: error: {error}"
        if isinstance(error, KeyboardInterrupt):
            return INTERRUPTED, "pjbd: interrupted"
        petsc_code = getattr(error, "ierr", None)
        if isinstance(error, MemoryError) or petsc_code == _PETSC_OUT_OF_MEMORY:
            detail = _last_line(error) or "an allocation failed"
            return BAD_INPUT, f"pjbd: error: out of memory on rank {self._comm.rank}: {detail}"
        if self._petsc_arguments and petsc_code in _PETSC_BAD_OPTION:
            options = " ".join(self._petsc_arguments)
            return BAD_INPUT, f"pjbd: error: PETSc refuses `{options}`: {_last_line(error)}"
        trace = "".join(traceback.format_exception(error))
        return DEFECT, f"{trace}pjbd: internal error on rank {self._comm.rank}"

    def _abort(self, text: str) -> None:
        """The lowest of the failed ranks speaks, and ends the job."""
        comm = self._comm
        for rank in range(comm.rank + 1, comm.size):
            comm.Isend(b"", dest=rank).Free()
        if _within(ELECTION_SECONDS, comm.Iprobe):
            time.sleep(ABORT_SECONDS)
        tell(text)
        time.sleep(0.1)  # The launcher forwards the text before it sees the abort.
        abort(self.code)


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _last_line(error: BaseException) -> str:
    """The cause itself; PETSc puts its call stack first, and its rank before each line."""
    lines = [line for line in str(error).splitlines() if line.strip()] or [""]
    return lines[-1].partition("] ")[2] if lines[-1].startswith("[") else lines[-1]
