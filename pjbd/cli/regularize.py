"""`pjbd regularize`: general-form Tikhonov regularization."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pjbd.cli import arguments
from pjbd.errors import InputError
from pjbd.tikhonov.options import RULES, TikhonovOptions
from pjbd.validation import check_integer

HELP = "minimize |Ax - b|^2 + lambda^2 |Lx|^2, for a lambda that is given or chosen by a rule"

DEFAULT_PROBLEM = "blur:64"
DEFAULT_NOISE = 0.01


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_pair_arguments(parser, "shaw, deriv2, gravity, blur or tomo, each with [:N]")
    parser.add_argument("b", nargs="?", help="a file or file:variable: a row, a column or an image")
    parser.add_argument("--x0", metavar="FILE", help="a prior: the penalty is on L(x - x0)")
    choice = parser.add_argument_group("the choice of lambda")
    choice.add_argument("--lambda", dest="lambda_", metavar="VALUE", type=float, help="fix it")
    choice.add_argument(
        "--noise-norm", type=float, metavar="VALUE", help="|e|, for the discrepancy principle"
    )
    choice.add_argument("--noise-level", type=float, metavar="VALUE", help="or |e| / |b|")
    choice.add_argument(
        "--rule", choices=RULES, help="(default: discrepancy if the noise is given, otherwise gcv)"
    )
    choice.add_argument(
        "--tol", type=float, help=f"relative, for x and lambda (default: {TikhonovOptions.tol:g})"
    )
    built_in = parser.add_argument_group("the data of a built-in problem")
    built_in.add_argument(
        "--add-noise",
        type=float,
        metavar="LEVEL",
        help=f"|e| / |Ax| (default: the --noise-level, or {DEFAULT_NOISE})",
    )
    built_in.add_argument("--seed", type=int, metavar="N", help="of that noise (default: 0)")
    arguments.add_process_arguments(parser)
    arguments.add_output_arguments(parser)
    arguments.add_checkpoint_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from pjbd.cli.job_command import run_job

    problem = arguments.chosen_problem(args, DEFAULT_PROBLEM)
    if problem is not None:
        return run_job(args, partial(_built_in_task, args, problem), partial(_describe, args))
    if args.b is None:
        raise InputError("b is missing: give a third file, or file:b for the one stored with A")
    if args.add_noise is not None or args.seed is not None:
        raise InputError("--add-noise and --seed are for a built-in --problem; b is used as it is")
    options = arguments.options_from(args, TikhonovOptions)
    return run_job(args, partial(_file_task, args, options), partial(_describe, args))


@contextmanager
def _file_task(args: argparse.Namespace, options: Any, comm: Any, _: Any) -> Iterator[Any]:
    from pjbd.api.operands import load_pair
    from pjbd.api.regularize import Data, regularize_task
    from pjbd.io.reader import read_vector

    with load_pair(args.A, args.L, comm) as pair:
        b, shape = read_vector(args.b, comm, pair.A.getLocalSize()[0])
        yield regularize_task(pair, Data(b, shape, _prior(args, pair, comm)), options, args.plot)


@contextmanager
def _built_in_task(args: argparse.Namespace, spec: str, comm: Any, listener: Any) -> Iterator[Any]:
    from pjbd.api.operands import NamedPair, owned
    from pjbd.api.regularize import Data, regularize_task
    from pjbd.problems.inverse import build_problem

    check_integer("seed", args.seed or 0, 0)
    unstated = args.rule == "discrepancy" and args.noise_norm is args.noise_level is None
    stand_in = argparse.Namespace(**vars(args) | {"noise_norm": 1.0}) if unstated else args
    options = arguments.options_from(stand_in, TikhonovOptions)
    if args.problem is None:
        listener.say(f"no data was given, so this is the built-in problem {spec}")
    problem = build_problem(spec, comm)
    with owned(problem.A) as A, owned(problem.L) as L:
        pair = NamedPair(A, L, {"problem": spec, "L": problem.penalty})
        level = (args.noise_level or DEFAULT_NOISE) if args.add_noise is None else args.add_noise
        b, noise = problem.data(level, args.seed or 0)
        if unstated and not noise:
            raise InputError("the discrepancy principle needs noise, and --add-noise is 0")
        if unstated:
            # Rounded, so that a run resumed on other ranks has the same options.
            options = replace(options, noise_norm=float(f"{noise:.8g}"))
        data = Data(b, problem.b_shape, _prior(args, pair, comm), problem.x)
        yield regularize_task(pair, data, options, args.plot)


def _prior(args: argparse.Namespace, pair: Any, comm: Any) -> Any:
    from pjbd.io.reader import read_vector

    return None if args.x0 is None else read_vector(args.x0, comm, pair.A.getLocalSize()[1])[0]


def _describe(args: argparse.Namespace, outcome: Any) -> str:
    from pjbd.cli.job_command import pair_line, work_line

    result, report = outcome.result, outcome.report
    values = {
        "lambda": (result.lambda_ or None, ".6e"),
        "|Ax - b|": (result.residual_norm, ".6e"),
        "noise |e|": (result.noise_norm, ".6e"),
        "|Lx|" if args.x0 is None else "|L(x - x0)|": (result.seminorm, ".6e"),
        "est. solver error": (result.error_estimate, ".1e"),
        "error against the true x": (report.get("known_error"), ".3e"),
    }
    rows = [("rule", result.rule)]
    rows += [
        (name, f"{value:{form}}") for name, (value, form) in values.items() if value is not None
    ]
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:<{width}}  {text}" for name, text in rows]
    return "\n".join(
        [f"Regularized solution for {pair_line(report)}", "", *lines, "", work_line(report)]
    )
