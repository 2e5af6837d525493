"""`pjbd study`: the paper's experiments, on its pairs or the user's."""

import argparse
import textwrap
from contextlib import ExitStack
from typing import Any

from pjbd.cli import arguments
from pjbd.cli.failure import EXIT_CODES
from pjbd.cli.output import show, table, tell
from pjbd.errors import InputError
from pjbd.study.options import NAMES, STUDIES, StudyOptions

HELP = "check the paper's error bounds on a pair, or repeat all of its experiments"

DEFAULT_PROBLEM = "a2:200"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = "; ".join(f"{name}: {text}" for name, text in STUDIES.items())
    parser.add_argument(
        "name", metavar="NAME", choices=NAMES, help=f"{kinds}; paper: all, on the paper's pairs"
    )
    arguments.add_pair_arguments(parser)
    parser.add_argument("--data", metavar="DIR", help="for paper: where its matrices are")
    tuning = arguments.add_process_arguments(parser, tau=False)
    tuning.title = "the process (the paper's algorithm unless given)"
    tuning.add_argument(
        "--tau",
        type=_numbers,
        nargs="+",
        action="extend",
        help="one or more tolerances of the inner solves",
    )
    tuning.add_argument(
        "--basis-size", type=int, metavar="N", help="for cost: vectors kept before a restart"
    )
    tuning.add_argument(
        "--seed", type=int, metavar="N", help="seed of the random start (default: 0)"
    )
    arguments.add_output_arguments(parser, plot=False)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number (NAME, A and L go before --tau)"
        ) from None


def execute(args: argparse.Namespace) -> int:
    from pjbd.api.jobs.job_options import JobOptions
    from pjbd.cli.job_command import open_display, open_pair
    from pjbd.io.figures import require_matplotlib
    from pjbd.io.results import report_text
    from pjbd.io.storage.out_directory import OutDirectory
    from pjbd.parallel.agree import on_root
    from pjbd.parallel.runtime import MPI
    from pjbd.study import paper, storage
    from pjbd.study.findings import conclusion
    from pjbd.study.single import run_study

    args.tau = args.tau and [tau for group in args.tau for tau in group]
    comm, options = MPI.COMM_WORLD, arguments.options_from(args, StudyOptions)
    job, whole = arguments.options_from(args, JobOptions), options.name == "paper"
    if whole and (args.A or args.problem):
        raise InputError("the study paper takes no pair: give its matrices with --data DIR")
    figures = paper.figure_names(paper.plan(options.data, comm)[0]) if whole else [options.name]

    with ExitStack() as scope:
        if job.out is not None:
            on_root(comm, require_matplotlib)
            out = scope.enter_context(OutDirectory(comm, job.out))
            if not job.overwrite:
                storage.refuse_to_replace(out, figures, whole)
        found: Any
        with open_display(args, comm) as display:
            if whole:
                found = paper.run_paper(options, comm, display)
            else:
                with open_pair(args, comm, display, DEFAULT_PROBLEM) as pair:
                    found = run_study(pair, options, display)
        report = storage.report_of(found, options, comm.size)
        try:
            if job.out is not None:
                storage.store(out, found, report)
        finally:
            if comm.rank == 0:  # The findings are shown even if the files were not saved.
                show(report_text(report) if args.json else _describe(found))

    def close() -> None:
        for name, part in storage.sections(found).items():
            for failure in part.failures:
                tell(f"pjbd: not converged: {name}, {failure}; try a larger --tau or a --precond")
        if args.json:
            display.say(conclusion(found.checks))
        display.say(f"the files are in {job.out}" if job.out else "give --out DIR for the figures")

    # No rank leaves before rank 0 has spoken: a launcher ends the job at the first nonzero exit.
    on_root(comm, close)
    return EXIT_CODES[report["status"]]


def _describe(found: Any) -> str:
    from pjbd.study import summary

    if isinstance(found, summary.Paper):
        studies, result = summary.of_paper(found)
        blocks = studies + result
    else:
        blocks = summary.of_study(found)
    parts = []
    for block in blocks:
        if isinstance(block, summary.Table):
            parts.append(table(block.header, block.rows))
        elif isinstance(block, summary.Heading):
            parts.append(f"{block.text}\n{'-' * len(block.text)}")
        elif isinstance(block, str):
            parts.append(textwrap.fill(block, 100, break_on_hyphens=False))
    return "\n\n".join(parts)
