"""A job as a function call: its messages are logged, and anything but success is raised."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pjbd.api.gram import unwrapped
from pjbd.api.jobs.job import Job
from pjbd.api.jobs.job_control import Listener
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.notebook import with_progress_bar
from pjbd.api.jobs.task import Task
from pjbd.api.operands import NamedPair, caller_comm, caller_pair
from pjbd.errors import InputError, Interrupted, NotConverged
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.convert import type_of
from pjbd.parallel.environment.launch import abort
from pjbd.parallel.runtime import MPI, Array, Comm, PETSc, Vec, comm_of
from pjbd.parallel.scalars import COMPLEX, to_petsc, width
from pjbd.spelling import as_keywords

_log = logging.getLogger("pjbd")


class _Logger(Listener):
    def __init__(self, out: object) -> None:
        self._paths = [out]

    def say(self, message: str) -> None:
        _log.info(as_keywords(message, self._paths))

    def warn(self, message: str) -> None:
        _log.warning(as_keywords(message, self._paths))


def call(
    A: Any,
    L: Any,
    comm: Any,
    options: JobOptions,
    plan: Callable[[NamedPair], Task],
    grams: str = "",
) -> Any:
    """Collective. Run the task that `plan` makes of the pair; vectors come as the pair came."""
    comm = caller_comm(A, L, comm)
    with (
        aborting_if_uncaught(comm),
        with_progress_bar(_Logger(options.out), speaks=comm.rank == 0) as listener,
        Job(comm, options, listener) as job,
        caller_pair(A, L, comm, grams) as pair,
    ):
        task = plan(pair)
        outcome = job.run(task)
    if outcome.stopped_by_ctrl_c and not outcome.unsaved:
        # A loop that catches NotConverged must not swallow Ctrl-C.
        raise KeyboardInterrupt(as_keywords(outcome.result.message))
    export = as_vecs if any(isinstance(unwrapped(M), PETSc.Mat) for M in (A, L)) else gather_rows
    vectors = {name: export(comm, getattr(outcome.result, name)) for name in task.vectors}
    result = replace(outcome.result, **vectors)
    if outcome.unsaved:
        unsaved = InputError(outcome.unsaved)
        unsaved.result = result  # type: ignore[attr-defined]
        raise unsaved
    if result.status != "converged":
        kind = Interrupted if result.status == "interrupted" else NotConverged
        raise kind(result.message, result)
    return result


def as_vecs(comm: Comm, rows: Array) -> Vec | list[Vec]:
    if rows.ndim > 1:
        return [as_vecs(comm, column) for column in rows.T]
    vector = PETSc.Vec().create(comm)
    block = width(rows.dtype)
    vector.setSizes((block * len(rows), PETSc.DECIDE), block)
    vector.setType(PETSc.Vec.Type.STANDARD)
    vector.setArray(to_petsc(rows))
    return vector


def from_vec(vec: Vec, beside: tuple[Any, ...]) -> Array:
    """Collective. This rank's entries, real unless they have to be complex.

    On a real PETSc, a Vec of block size 2 is complex `beside` a matrix that is.
    """
    entries = vec.array_r
    if np.iscomplexobj(entries):
        return entries if comm_of(vec).allreduce(entries.imag.any(), MPI.LOR) else entries.real
    paired = vec.getBlockSize() == 2 and any(type_of(matrix) == COMPLEX for matrix in beside)
    return entries.view(COMPLEX) if paired else entries


@contextmanager
def aborting_if_uncaught(comm: Comm) -> Iterator[None]:
    """An error that this rank may have met alone ends the job, unless the caller handles it.

    The other ranks may be waiting for this one, which would in turn wait for them at exit.
    """
    try:
        yield
    except (InputError, NotConverged):
        raise
    except BaseException as error:
        if comm.size > 1:
            _abort_if_uncaught(error)
        raise


def _abort_if_uncaught(error: BaseException) -> None:
    previous = getattr(sys.excepthook, "pjbd_previous", sys.excepthook)
    with suppress(AttributeError):
        error.pjbd_abort = True  # type: ignore[attr-defined]

    def hook(kind: Any, value: Any, traceback: Any) -> None:
        previous(kind, value, traceback)
        while value is not None and not hasattr(value, "pjbd_abort"):
            value = value.__context__
        if value is not None:
            sys.stderr.flush()
            abort(1)

    hook.pjbd_previous = previous  # type: ignore[attr-defined]
    sys.excepthook = hook
