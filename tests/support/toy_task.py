"""A command with a closed-form answer, to test the job layer apart from any real solver.

From x = 0 it repeats x ← (x + b) / 2, so that after N steps x = (1 − 2⁻ᴺ) b.
"""

import signal
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pjbd.api.jobs.job import Job
from pjbd.api.jobs.job_control import Listener
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.task import Task
from pjbd.api.operands import built_in_pair
from pjbd.parallel.control import Progress, Snapshot

N = 7
STEPS = 8


@dataclass(frozen=True)
class ToyOptions:
    weight: float = 1.0
    max_steps: int | None = None


@dataclass(frozen=True)
class ToyResult:
    status: str
    x: np.ndarray
    lambda_: float
    steps: int
    message: str = ""
    notes: tuple = ()
    seconds: dict = field(default_factory=dict)


class Record(Listener):
    def __init__(self):
        self.steps, self.warnings = [], []

    def progress(self, progress):
        # Within a step, the display is refreshed with the last one.
        self.steps += [progress.steps] * (self.steps[-1:] != [progress.steps])

    def warn(self, message):
        self.warnings.append(message)


def exact(steps=STEPS):
    return (1 - 2.0**-steps) * np.arange(1, N + 1)


def _solve(b, options, before_tick, within_step, control):
    x, steps, status = np.zeros_like(b), 0, "converged"
    if state := control.restore():
        x, steps = state.vectors["x"][1][0], state.values["steps"]

    def snapshot():
        return Snapshot({"steps": steps}, {}, {"x": ("n", x[None])})

    while steps < STEPS and status == "converged":
        before_tick(steps)
        if control.tick(Progress(steps, 0, steps / STEPS, ""), snapshot):
            status = "interrupted"
        elif steps == options.max_steps:
            status = "not_converged"
        elif within_step(steps, control):
            assert control.tick(Progress(steps, 0, steps / STEPS, ""), snapshot)
            status = "interrupted"
        else:
            x, steps = (x + b) / 2, steps + 1
    return ToyResult(status, x, options.weight, steps)


def signal_at(comm, step, number=signal.SIGUSR1):
    """A `before_tick` that signals the last rank."""

    def before_tick(now):
        if now == step and comm.rank == comm.size - 1:
            signal.raise_signal(number)

    return before_tick


def run_toy(
    comm,
    toy=None,
    *,
    shift=0,
    before_tick=lambda step: None,
    within_step=lambda step, control: control.halted(),
    solve=None,
    **job_options,
):
    """The outcome, and what rank 0's listener was told. A true `within_step` gives the step up."""
    toy, record = toy or ToyOptions(), Record()
    with (
        Job(comm, JobOptions(**job_options), record) as job,
        built_in_pair(f"a1:{N}", comm) as pair,
    ):
        b = np.arange(*pair.A.getOwnershipRange()) + 1.0 + shift
        task = Task(
            command="toy",
            pair=pair,
            options=toy,
            solve=solve or partial(_solve, b, toy, before_tick, within_step),
            result_type=ToyResult,
            vectors={"x": "n"},
            max_steps=toy.max_steps,
            data={"b": ("m", b)},
            generated=True,
        )
        outcome = job.run(task)
    return outcome, comm.bcast(record)
