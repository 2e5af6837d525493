"""A solve with its surroundings: the directory, resuming, limits, and the report.

    with Job(comm, options, listener) as job, load_pair(...) as pair:
        outcome = job.run(Task(...))

The directory is checked on entry, before any time is spent on reading.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from time import perf_counter
from typing import Any

from pjbd.api.jobs import signals
from pjbd.api.jobs.job_control import JobControl, Listener
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.task import Task
from pjbd.api.pair_size import check_pair
from pjbd.errors import InputError
from pjbd.io.figures import Drawing, render, require_matplotlib
from pjbd.io.results import REPORT, load_result
from pjbd.io.storage.checkpoint import Checkpoints
from pjbd.io.storage.identity import ADJUSTABLE, differences
from pjbd.io.storage.out_directory import OutDirectory
from pjbd.io.storage.shared_npy import read_rows
from pjbd.parallel.agree import on_root
from pjbd.parallel.assembly import has_entries
from pjbd.parallel.control import Snapshot
from pjbd.parallel.environment.threads import one_thread
from pjbd.parallel.products import counting
from pjbd.parallel.runtime import Comm

# One run without a step can be bad luck. After this many in a row, a script would loop for ever.
MOST_IDLE_RUNS = 2


@dataclass(frozen=True)
class Outcome:
    result: Any
    report: dict[str, Any]
    unsaved: str = ""  # It says what could not be written. The values are good nonetheless.
    stopped_by_ctrl_c: bool = False


class Job:
    """A context manager. Every method is collective."""

    def __init__(self, comm: Comm, options: JobOptions, listener: Listener) -> None:
        self._comm = comm
        self._options = options
        self._listener = listener if comm.rank == 0 else Listener()
        self._out: OutDirectory | None = None
        self._idle_runs = 0  # So many runs just before this one ran out of time before a step.

    def __enter__(self) -> "Job":
        options = self._options
        with ExitStack() as scope:
            scope.enter_context(one_thread())
            if options.plot:
                on_root(self._comm, require_matplotlib)
            if options.out is not None:
                scope.enter_context(signals.deferred(*signals.STOP_SIGNALS))
                out = OutDirectory(self._comm, options.out, self._listener.say)
                self._out = scope.enter_context(out)
                if not (options.resume or options.overwrite):
                    _refuse_earlier_run(self._out)
            self._scope = scope.pop_all()
        self._entered = perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self._scope.close()

    def run(self, task: Task) -> Outcome:
        """Solve, or go on solving, or recall the stored answer."""
        begun, out = perf_counter(), self._out
        check_pair(task.pair.A, task.pair.L, self._comm)  # A command may have built its own.
        identity = task.identity(with_inputs=out is not None)
        checkpoints = out.checkpoints(identity, task.layout()) if out else None
        control = JobControl(self._comm, self._options, self._listener, checkpoints, self._scope)
        control.max_steps = task.max_steps
        if out and checkpoints:
            earlier = self._earlier_work(out, checkpoints, task, identity)
            if isinstance(earlier, Outcome):
                return replace(earlier, unsaved=self._draw(out, task, earlier.result))
            if earlier is not None:
                control.resume_from(earlier, checkpoints.loaded_step)
            del earlier

        result, products = _counted_solve(task, control)
        seconds = {**result.seconds, "read": begun - self._entered, "solve": perf_counter() - begun}
        if control.checkpoint_seconds:
            seconds["checkpoint"] = control.checkpoint_seconds
        seconds = self._comm.bcast({**seconds, "write": 0.0})
        result = replace(result, seconds=seconds, notes=(*task.notes, *result.notes))
        idle: dict[str, int] = {}
        if result.status == "interrupted" and control.stopped:
            result = replace(result, message=control.cause(result.steps))
            if out and control.out_of_time_before_a_step:
                idle = {"idle_runs": self._idle_runs + 1}
                result = _given_up_if_stuck(result, **idle)
        report = {**task.report(result, identity), "products": products, **idle}
        outcome = Outcome(result, report, control.unsaved)
        if out and checkpoints:
            outcome = self._store(out, checkpoints, task, outcome)
        if control.stopped:
            signals.forget()
        return replace(outcome, stopped_by_ctrl_c=control.stopped_by_ctrl_c)

    def _earlier_work(
        self, out: OutDirectory, checkpoints: Checkpoints, task: Task, identity: dict[str, Any]
    ) -> Outcome | Snapshot | None:
        options = self._options
        if not options.overwrite and not out.existing([REPORT]):
            names = [f"{name}.npy" for name in task.vectors]
            if found := out.existing([*names, *(task.figures if options.plot else ())]):
                raise InputError(
                    f"{out.path} holds {found[0]} already: give --overwrite to replace it, "
                    "or another --out"
                )
        if options.resume:
            try:
                return self._resume(out, checkpoints, task, identity)
            except InputError as error:
                if not options.overwrite:
                    raise InputError(
                        f"{error}. Give another --out, or --overwrite to start again"
                    ) from None
                self._listener.warn(f"{error}. Starting again, as --overwrite allows")
        return None

    def _resume(
        self, out: OutDirectory, checkpoints: Checkpoints, task: Task, identity: dict[str, Any]
    ) -> Outcome | Snapshot | None:
        stored = out.report()
        found = differences(stored, identity) if stored else []
        if stored and not found and _is_finished(stored, identity):
            self._listener.say(f"{out.path} holds the finished run; reporting its result")
            layout, records = task.result_layout(), stored["vectors"]
            vectors = {
                name: read_rows(self._comm, out.path / f"{name}.npy", records[name], layout[name])
                for name in task.vectors
            }
            return Outcome(task.rebuild(stored, vectors), stored)
        if stored and not found:
            self._idle_runs = stored.get("idle_runs", 0)
        # A checkpoint beside another run's result was left by a run that had --overwrite.
        state = checkpoints.load(self._listener.warn)
        if state is None and found:
            raise InputError(f"{out.path} holds the result of another run: {'; '.join(found)}")
        self._listener.say(
            f"resuming from the checkpoint in {out.path}"
            if state
            else f"no checkpoint in {out.path}; starting from the beginning"
        )
        return state

    def _store(
        self, out: OutDirectory, checkpoints: Checkpoints, task: Task, outcome: Outcome
    ) -> Outcome:
        begun, layout, result = perf_counter(), task.result_layout(), outcome.result

        def describe(records: dict[str, Any]) -> dict[str, Any]:
            seconds = {**result.seconds, "write": self._comm.bcast(perf_counter() - begun)}
            # Figures are listed even if not drawn, since --resume --plot can add them later.
            files = {"vectors": records, "figures": list(task.figures)}
            return {**outcome.report, "seconds": seconds, **files}

        vectors = {name: (getattr(result, name), layout[name]) for name in task.vectors}
        try:
            report = out.store(vectors, describe)
        except InputError as error:
            unsaved = f"the result was not saved in {out.path}: {error}"
            return replace(outcome, unsaved="; ".join(filter(None, (outcome.unsaved, unsaved))))
        checkpoints.prune(keep=result.status != "converged")
        result = replace(result, seconds=report["seconds"])
        undrawn = self._draw(out, task, result)
        return Outcome(result, report, outcome.unsaved or undrawn)

    def _draw(self, out: OutDirectory, task: Task, result: Any) -> str:
        """Draw from what is stored, so that a failure here costs no result. Returns its cause."""
        if not self._options.plot:
            return ""
        stored = cache(lambda: load_result(out.path))

        def picture(drawing: Drawing) -> bytes:
            return render(lambda figure: drawing(figure, stored()))

        try:
            for name, drawing in {**task.figures, **task.redrawn(result)}.items():
                out.add_file(name, partial(picture, drawing))
        except InputError as error:
            return f"the figures were not saved in {out.path}: {error}"
        return ""


def _counted_solve(task: Task, control: JobControl) -> tuple[Any, dict[str, int]]:
    """The result, and the products of this run with A, L and their transposes."""
    watch = partial(control.before_product, task.stops_between_products)
    with ExitStack() as scope:
        A, L = (
            scope.enter_context(counting(M, None if has_entries(M) else watch))
            for M in (task.pair.A, task.pair.L)
        )
        result = task.solve(control)
    products = {"A": A.plain, "At": A.transposed, "L": L.plain, "Lt": L.transposed}
    if hasattr(result, "products"):
        result = replace(result, products=products)
    return result, products


def _refuse_earlier_run(out: OutDirectory) -> None:
    if out.has_checkpoint():
        raise InputError(
            f"{out.path} holds a checkpoint: give --resume to continue it, "
            "or --overwrite to start again"
        )
    if out.existing([REPORT]):
        raise InputError(
            f"{out.path} holds a result already: give --overwrite to replace it, or another --out"
        )


def _given_up_if_stuck(result: Any, idle_runs: int) -> Any:
    if idle_runs < MOST_IDLE_RUNS:
        return result
    message = (
        f"{idle_runs} runs in a row ran out of time before they completed a step: "
        f"give the run more time or more ranks. This one was {result.message}"
    )
    return replace(result, status="not_converged", message=message)


def _is_finished(stored: dict[str, Any], identity: dict[str, Any]) -> bool:
    if stored["status"] == "not_converged" and "idle_runs" not in stored:
        return all(stored["options"].get(key) == identity["options"].get(key) for key in ADJUSTABLE)
    return stored["status"] == "converged"
