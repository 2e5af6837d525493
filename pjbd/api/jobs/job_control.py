"""While a job solves: progress, the clock, signals and checkpoints."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from time import perf_counter

import numpy as np

from pjbd.api.jobs import signals
from pjbd.api.jobs.job_options import JobOptions
from pjbd.errors import InputError
from pjbd.io.storage.checkpoint import Checkpoints
from pjbd.parallel.control import Cause, Control, Progress, Snapshot, Stop, Wish
from pjbd.parallel.runtime import MPI, Comm

# The first step may take this long whatever the limit, so that repeated short runs get somewhere.
GRACE_SECONDS = 1.0

# Within an inner solve, the ranks agree on whether to stop about this often, and at least once
# in so many calls. An LSQR iteration has two reductions, so one at each call would add half.
CHECK_SECONDS = 0.1
MOST_CALLS = 16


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
        self._agreed_at = self._running_at = self._started
        self._products = 0  # Those with operators.
        self._calls_between_checks, self._calls = 1, 0
        self._requests = np.zeros(4, np.intc)
        self._resumed = self._ticked = False
        self._first_step: int | None = 0
        self._completed_a_step = False
        self._stop: int | None = None  # This is the signal, or 0 for the time limit.
        self._checkpoint_remark = ""  # It says what became of the state at the stop.
        self._state: Snapshot | None = None
        self._progress = Progress(0, 0, 0.0, "setting up")
        self.max_steps: int | None = None
        self.checkpoint_seconds = 0.0
        self.unsaved = ""  # It says why the checkpoint of the stop could not be written.

    def resume_from(self, state: Snapshot, step: int | None) -> None:
        """Older checkpoints do not record their step; the first tick then stands for it."""
        self._state, self._first_step, self._resumed = state, step, True
        self._checkpoint_remark = "; the checkpoint stands, and --resume continues from it"

    def restore(self) -> Snapshot | None:
        state, self._state = self._state, None  # The driver's copy is the only one.
        return state

    def announce(self, message: str) -> None:
        self._listener.say(message)

    def describe(self, activity: str) -> None:
        self._progress = replace(self._progress, text=activity)
        self._show_progress()

    def halted(self) -> bool:
        # Only the count of calls is the same on all ranks, so it decides when they communicate.
        self._calls += 1
        if self._stop is None and self._calls >= self._calls_between_checks:
            _, slow = self._agree_on_stop()
            self._show_progress()  # Its clock shows that the work goes on.
            self._calls_between_checks = (
                1 if slow else min(2 * self._calls_between_checks, MOST_CALLS)
            )
        return self._stop is not None

    def before_product(self, may_stop: bool) -> None:
        """Collective, ahead of each product with an operator, which may take minutes.

        A quick solve gets to the end of its step and reports what it has. A slow one stops here.
        """
        self._show_progress()
        self._products += 1
        if not may_stop:
            return
        if not self.stopped:
            self._agree_on_stop()
        if self.stopped and self._comm.bcast(perf_counter() - self._running_at > GRACE_SECONDS):
            raise Stop(Cause.INTERRUPTED)

    def _show_progress(self) -> None:
        products = f", {self._products} products" * bool(self._products)
        self._listener.progress(replace(self._progress, text=self._progress.text + products))

    def poll(self) -> None:
        self._calls_between_checks = (
            1  # What follows may be a long library call, or slower iterations.
        )
        super().poll()

    def _note(self, progress: Progress) -> None:
        if not self._ticked:
            self._ticked = True
            # With no checkpoint to write, Python's own KeyboardInterrupt loses nothing.
            if self._checkpoints or signal.getsignal(signal.SIGINT) == signal.SIG_DFL:
                self._scope.enter_context(signals.deferred(signal.SIGINT))
        if self._first_step is None:
            self._first_step = progress.steps
        self._completed_a_step = progress.steps > self._first_step
        self._progress = progress
        self._show_progress()

    def glance(self, progress: Progress) -> Wish:
        self._note(progress)
        received, late, due = self._own_requests(perf_counter())
        if self.stopped or received or late:
            return Wish.STOP
        return Wish.CHECKPOINT if due and self._checkpoints else Wish.NONE

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        self._note(progress)
        due = self._stop is None and self._agree_on_stop()[0]
        if self._stop is not None:
            self._save_at_stop(snapshot, progress.steps)
            return True
        if due or progress.steps == self.max_steps:
            try:
                self._save(snapshot, progress.steps)
            except InputError as error:
                self._listener.warn(f"no checkpoint at step {progress.steps}: {error}")
        return False

    @property
    def stopped(self) -> bool:
        return self._stop is not None

    @property
    def stopped_by_ctrl_c(self) -> bool:
        return self._stop == signal.SIGINT

    @property
    def out_of_time_before_a_step(self) -> bool:
        """SIGUSR1 counts, being how a batch system announces its own limit."""
        return self._stop in (0, signal.SIGUSR1) and not self._completed_a_step

    def cause(self, step: int) -> str:
        """Why the solve was stopped, and what became of its state."""
        name = signal.Signals(self._stop).name if self._stop else "the time limit"
        return f"stopped by {name} at step {step}{self._checkpoint_remark}"

    def _own_requests(self, now: float) -> tuple[int, bool, bool]:
        """On this rank: a signal; the time is up; a checkpoint is due."""
        limit = self._limit if self._completed_a_step else max(self._limit, GRACE_SECONDS)
        due = self._completed_a_step and now - self._saved_at >= self._every
        return signals.pending(), now - self._started >= limit, due

    def _agree_on_stop(self) -> tuple[bool, bool]:
        """Agree on whether to stop. Returns: a checkpoint is due; the last time was long ago."""
        now = perf_counter()
        self._requests[:] = *self._own_requests(now), now - self._agreed_at >= CHECK_SECONDS
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, self._requests, op=MPI.MAX)
        received, late, due, slow = self._requests.tolist()
        if received or late:
            self._stop = received
        else:
            self._running_at = now
        self._calls, self._agreed_at = 0, now
        return bool(due), bool(slow)

    def _save(self, snapshot: Callable[[], Snapshot], step: int) -> None:
        if self._checkpoints is None:
            return
        begun = perf_counter()
        try:
            self._checkpoints.save(snapshot(), step)
        finally:
            self._saved_at = perf_counter()
            self.checkpoint_seconds += self._saved_at - begun

    def _save_at_stop(self, snapshot: Callable[[], Snapshot], step: int) -> None:
        # Stopped in its set-up, a resumed run may offer a state that is behind the stored one.
        if self._resumed and not self._completed_a_step:
            return
        try:
            self._save(snapshot, step)
        except InputError as error:
            self._checkpoint_remark, self.unsaved = "", f"the checkpoint was not saved: {error}"
        else:
            self._checkpoint_remark = (
                "; with --out, a stopped run leaves a checkpoint"
                if self._checkpoints is None
                else "; a checkpoint was written, and --resume continues from it"
            )
