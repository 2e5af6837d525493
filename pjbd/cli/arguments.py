"""Groups of arguments that the commands share. Imports nothing heavy."""

import argparse
from dataclasses import fields
from typing import Any, TypeVar

from pjbd.errors import InputError
from pjbd.validation import PRECONDITIONERS

T = TypeVar("T")


def number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or auto, not {text!r}") from None


def add_pair_arguments(
    parser: argparse.ArgumentParser, problems: str = "a1[:N], a2[:N] or grid:NXxNY[xNZ]"
) -> None:
    parser.add_argument(
        "A",
        nargs="?",
        help="a file or file:variable, after an optional factor; or gram:FILE, if the file holds "
        "the matrix's cross product",
    )
    parser.add_argument(
        "L",
        nargs="?",
        help="the same, or identity, diff1, diff2[:NXxNY[xNZ]], grad:NXxNY[xNZ]; a factor as in "
        "'0.1*diff1'",
    )
    parser.add_argument("--problem", metavar="NAME", help=f"a built-in problem: {problems}")


def add_process_arguments(parser: argparse.ArgumentParser, tau: bool = True) -> Any:
    """Returns the group. Without `tau`, the command adds a --tau of its own."""
    group = parser.add_argument_group("tuning (chosen automatically unless given)")
    if tau:
        group.add_argument(
            "--tau", type=number_or_auto, help="tolerance of the inner least-squares solves"
        )
    group.add_argument(
        "--scale", type=number_or_auto, metavar="GAMMA", help="work on the pair {A, GAMMA L}"
    )
    group.add_argument(
        "--precond", choices=PRECONDITIONERS, help="preconditioner of the inner solves"
    )
    group.add_argument("--max-steps", type=int, metavar="N", help="cap on the outer steps")
    return group


def add_output_arguments(parser: argparse.ArgumentParser, plot: bool = True) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="directory for the result's files")
    group.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    if plot:
        group.add_argument("--plot", action="store_true", help="draw figures in DIR")
    group.add_argument("--json", action="store_true", help="print the report as JSON")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def add_checkpoint_arguments(parser: argparse.ArgumentParser) -> None:
    """A command with these runs as a Job, which stops at a step on SIGUSR1 or SIGTERM."""
    group = parser.add_argument_group("long runs (TIME is seconds or [D-]HH:MM:SS)")
    group.add_argument("--time-limit", metavar="TIME", help="stop after this much solving")
    group.add_argument(
        "--checkpoint-every", metavar="TIME", help="time between checkpoints in DIR (default: 600)"
    )
    group.add_argument(
        "--resume", action="store_true", help="continue from DIR's checkpoint, if it has one"
    )


def options_from(args: argparse.Namespace, kind: type[T]) -> T:
    """The dataclass `kind`, with its own defaults for whatever was not given."""
    given = {item.name: getattr(args, item.name, None) for item in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in given.items() if value is not None})


def chosen_problem(args: argparse.Namespace, default: str) -> str | None:
    """The built-in problem to solve, or None if A and L were given."""
    if args.A is None:
        return default if args.problem is None else args.problem
    if args.problem is not None:
        raise InputError("give either matrices or --problem, not both")
    if args.L is None:
        raise InputError("L is missing: give a second file, or identity, diff1, diff2, grad:NXxNY")
    return None
