"""What the solving commands share: from their arguments to a job, and on to an exit code."""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from pjbd.api.jobs import signals
from pjbd.api.jobs.job import Job, Outcome
from pjbd.api.jobs.job_control import Listener
from pjbd.api.jobs.job_options import JobOptions
from pjbd.api.jobs.task import Task
from pjbd.api.operands import NamedPair, built_in_pair, load_pair
from pjbd.cli.arguments import chosen_problem, options_from
from pjbd.cli.failure import BAD_INPUT, EXIT_CODES
from pjbd.cli.output import show, tell
from pjbd.cli.progress import Display, on_terminal
from pjbd.io.results import report_text
from pjbd.parallel.agree import on_root
from pjbd.parallel.runtime import MPI, Comm
from pjbd.text_table import products_line


def open_pair(
    args: argparse.Namespace, comm: Comm, listener: Listener, default: str, grams: str = ""
) -> AbstractContextManager[NamedPair]:
    """Collective. The pair of `add_pair_arguments`, or with none given the problem `default`."""
    problem = chosen_problem(args, default)
    if problem is None:
        return load_pair(args.A, args.L, comm, grams)
    if args.problem is None:
        listener.say(f"no pair was given, so this is the built-in problem {problem}")
    return built_in_pair(problem, comm)


def open_display(args: argparse.Namespace, comm: Comm) -> Display:
    return Display(quiet=args.quiet or comm.rank > 0, live=on_terminal())


def run_job(
    args: argparse.Namespace,
    open_task: Callable[[Comm, Listener], AbstractContextManager[Task]],
    describe: Callable[[Outcome], str],
) -> int:
    """Collective. Run the task, print what `describe` makes of it, and return the exit code."""
    comm, options = MPI.COMM_WORLD, options_from(args, JobOptions)
    with (
        open_display(args, comm) as display,
        Job(comm, options, display) as job,
        open_task(comm, display) as task,
    ):
        outcome = job.run(task)
        signals.forget()  # A signal after the last step must not cost the printed values.

    def present() -> None:
        result = outcome.result
        show(report_text(outcome.report) if args.json else describe(outcome))
        for note in result.notes:
            if note not in display.said:
                tell(f"pjbd: note: {note}")
        if result.status != "converged":
            tell(f"pjbd: {result.status.replace('_', ' ')}: {result.message}")
        if outcome.unsaved:
            tell(f"pjbd: error: {outcome.unsaved}")
        elif options.out is not None:
            display.say(f"the result is in {options.out}")

    # No rank leaves before rank 0 has spoken: a launcher ends the job at the first nonzero exit.
    on_root(comm, present)
    return BAD_INPUT if outcome.unsaved else EXIT_CODES[outcome.result.status]


def pair_line(report: dict[str, Any]) -> str:
    pair = report["pair"]
    A, L = (
        " ".join(filter(None, (pair.get(name), f"({pair[rows]} x {pair['n']})")))
        for name, rows in (("A", "m"), ("L", "p"))
    )
    return f"{pair['problem']}: A {A}, L {L}" if "problem" in pair else f"A = {A}, L = {L}"


def work_line(report: dict[str, Any]) -> str:
    status, ranks = report["status"].replace("_", " ").capitalize(), report["ranks"]
    inner = "inner LSQR" if report["options"].get("method") == "rjbd" else "inner"
    return (
        f"{status} after {report['steps']} steps and {report['inner_iterations']} {inner} "
        f"iterations, in {report['seconds']['solve']:.2f} s on {ranks} rank{'s' * (ranks > 1)}"
    ) + (f"\n{products_line(report['products'])}" if "products" in report else "")
