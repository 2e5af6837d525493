"""Between two steps of a job: progress, the clock, signals and checkpoints."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter

import numpy as np

from pjbd.api import signals
from pjbd.api.job_options import JobOptions
from pjbd.errors import InputError
from pjbd.io.checkpoint import Checkpoints
from pjbd.parallel.control import Control, Progress, Snapshot
from pjbd.parallel.runtime import MPI, Comm


class Listener:
    """Is told, on rank 0 only, how a job is going. The default says nothing."""

    def progress(self, progress: Progress) -> None:
        pass

    def say(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


class JobControl(Control):
    """`scope` lasts until the result is written; Ctrl-C is deferred in it from the first step."""

    def __init__(
        self,
        comm: Comm,
        options: JobOptions,
        listener: Listener,
        checkpoints: Checkpoints | None,
        scope: ExitStack,
    ) -> None:
        self._comm = comm
        self._listener = listener
        self._checkpoints = checkpoints
        self._scope = scope
        self._limit, self._every = options.durations()
        self._started = self._saved_at = perf_counter()
        self._first_step: int | None = None
        self._wishes = np.zeros(3, np.intc)
        self.state: Snapshot | None = None
        self.max_steps: int | None = None
        self.checkpoint_seconds = 0.0
        self.cause = ""  # Why the solve was stopped, and what became of its state.
        self.unsaved = ""  # Why the checkpoint of that stop could not be written.

    def restore(self) -> Snapshot | None:
        state, self.state = self.state, None  # The driver's copy is the only one.
        return state

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        if self._first_step is None:
            self._first_step = progress.steps
            self._scope.enter_context(signals.deferred(signal.SIGINT))
        self._listener.progress(progress)
        received, late, due = self._agree(progress)
        if received or late:
            cause = signal.Signals(received).name if received else "the time limit"
            self.cause = f"stopped by {cause} at step {progress.steps}"
            self._save_at_stop(snapshot)
            return True
        if due or progress.steps == self.max_steps:
            try:
                self._save(snapshot)
            except InputError as error:
                self._listener.warn(f"no checkpoint at step {progress.steps}: {error}")
        return False

    def _agree(self, progress: Progress) -> tuple[int, int, int]:
        """A signal on any rank, the time limit, a checkpoint: one answer for all ranks."""
        now = perf_counter()
        # However short the limit, each resumed run gets further than the one before.
        moved = progress.steps != self._first_step
        wishes = (
            signals.pending(),
            moved and now - self._started >= self._limit,
            moved and now - self._saved_at >= self._every,
        )
        if self._comm.size == 1:
            return wishes
        self._wishes[:] = wishes
        self._comm.Allreduce(MPI.IN_PLACE, self._wishes, op=MPI.MAX)
        return tuple(self._wishes.tolist())

    def _save(self, snapshot: Callable[[], Snapshot]) -> None:
        if self._checkpoints is None:
            return
        begun = perf_counter()
        try:
            self._checkpoints.save(snapshot())
        finally:
            self._saved_at = perf_counter()
            self.checkpoint_seconds += self._saved_at - begun

    def _save_at_stop(self, snapshot: Callable[[], Snapshot]) -> None:
        try:
            self._save(snapshot)
        except InputError as error:
            self.unsaved = f"the checkpoint was not saved: {error}"
        else:
            self.cause += (
                "; with --out, a stopped run leaves a checkpoint"
                if self._checkpoints is None
                else "; a checkpoint was written, and --resume continues from it"
            )
