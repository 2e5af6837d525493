"""`pjbd regularize`: general-form Tikhonov regularization."""

import argparse
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pjbd.cli import arguments
from pjbd.errors import InputError
from pjbd.text_table import table
from pjbd.tikhonov.options import (
    OPTIMALITY_TOL,
    PENALTIES,
    QUADRATIC_TOL,
    RULES,
    TikhonovOptions,
)
from pjbd.validation import check_integer

HELP = "minimize |Ax - b|^2 + lambda^2 R(x), for a lambda that is given or chosen by a rule"

DEFAULT_INVERSE_PROBLEM = "blur:64"
DEFAULT_NOISE = 0.01


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_pair_arguments(parser, "shaw, deriv2, gravity, blur or tomo, each with [:N]")
    parser.epilog = "Here A may also be identity, and only L may be gram:FILE."
    parser.add_argument(
        "b",
        nargs="?",
        help="a file, file:variable or file:column: a vector, an image, or a matrix with one "
        "right-hand side in each column",
    )
    parser.add_argument(
        "--psf", metavar="FILE", help="deblur: give one image in place of A, L and b"
    )
    parser.add_argument(
        "--edges",
        choices=("unknown", "reflect"),
        help="the scene outside the frame, for --psf "
        "(default: reflect with --lambda or --x0, otherwise unknown)",
    )
    model = parser.add_argument_group("the problem")
    model.add_argument(
        "--penalty",
        choices=PENALTIES,
        help="R(x) is |Lx|^2 (the default), the 1-norm of Lx, or total variation",
    )
    model.add_argument("--nonneg", action="store_true", help="subject to x >= 0")
    model.add_argument("--weights", metavar="FILE", help="w, for the misfit |diag(w)(Ax - b)|^2")
    model.add_argument("--x0", metavar="FILE", help="a prior: the penalty is on L(x - x0)")
    choice = parser.add_argument_group("the choice of lambda")
    choice.add_argument("--lambda", dest="lambda_", metavar="VALUE", type=float, help="fix it")
    choice.add_argument(
        "--noise-norm",
        type=float,
        metavar="VALUE",
        help="norm of the noise e in b, for the discrepancy principle",
    )
    choice.add_argument("--noise-level", type=float, metavar="VALUE", help="the same, as |e| / |b|")
    choice.add_argument(
        "--rule",
        choices=RULES,
        help="how lambda is chosen; iteration stops early in place of a penalty "
        "(default: discrepancy if the noise is given, otherwise gcv where that is sound)",
    )
    choice.add_argument(
        "--tol",
        type=float,
        help=f"relative, for x and lambda (default: {QUADRATIC_TOL:g}); with l1, tv or --nonneg, "
        f"for the optimality conditions (default: {OPTIMALITY_TOL:g})",
    )
    built_in = parser.add_argument_group("the data of a built-in problem")
    built_in.add_argument(
        "--add-noise",
        type=float,
        metavar="LEVEL",
        help=f"|e| / |Ax| (default: the --noise-level, or {DEFAULT_NOISE})",
    )
    built_in.add_argument("--seed", type=int, metavar="N", help="seed of that noise (default: 0)")
    arguments.add_process_arguments(parser)
    arguments.add_output_arguments(parser)
    arguments.add_checkpoint_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from pjbd.cli.job_command import run_job

    describe = partial(_describe, args)
    if args.edges is not None and args.psf is None:
        raise InputError("--edges is for --psf")
    if args.psf is not None:
        if args.A is None or args.L is not None or args.problem is not None:
            raise InputError("--psf FILE takes one image, in place of A, L and b or a --problem")
    elif (problem := arguments.chosen_problem(args, DEFAULT_INVERSE_PROBLEM)) is not None:
        return run_job(args, partial(_built_in_task, args, problem), describe)
    elif args.b is None:
        raise InputError("b is missing: give a third file, or file:b for the one stored with A")
    if args.add_noise is not None or args.seed is not None:
        raise InputError("--add-noise and --seed are for a built-in --problem; b is used as it is")
    options = arguments.options_from(args, TikhonovOptions)
    return run_job(args, partial(_file_task, args, options), describe)


@contextmanager
def _file_task(args: argparse.Namespace, options: Any, comm: Any, listener: Any) -> Iterator[Any]:
    from pjbd.api import regularize_files as files
    from pjbd.api.deblurring import deblurring_task, default_edges
    from pjbd.api.regularize import regularize_task
    from pjbd.io.arrays import read_array

    deblurring = args.psf is not None
    b = read_array(args.A if deblurring else args.b, comm)
    given = files.read_measurements(b, args.x0, args.weights, comm)
    with ExitStack() as scope:
        if deblurring:
            psf, resumed = read_array(args.psf, comm), args.out if args.resume else None
            edges = args.edges or default_edges(options, given, resumed, comm)
            task = scope.enter_context(deblurring_task(psf, given, options, edges, args.plot, comm))
            if args.out is None:
                listener.say("without --out DIR, the deblurred image is not written")
        else:
            pair = scope.enter_context(files.file_pair(args.A, args.L, given.b, comm))
            task = regularize_task(pair, given, options, args.plot)
        with files.writing_image(task, given, args.out, args.overwrite, deblurring, comm) as task:
            yield task


@contextmanager
def _built_in_task(args: argparse.Namespace, spec: str, comm: Any, listener: Any) -> Iterator[Any]:
    from pjbd.api.operands import NamedPair, owned
    from pjbd.api.regularize import regularize_task
    from pjbd.api.regularize_files import read_measurements, writing_image
    from pjbd.io.arrays import DistributedArray
    from pjbd.problems.inverse import build_problem

    check_integer("seed", args.seed or 0, 0)
    unstated = args.rule == "discrepancy" and args.noise_norm is args.noise_level is None
    stand_in = argparse.Namespace(**vars(args) | {"noise_norm": 1.0}) if unstated else args
    options = arguments.options_from(stand_in, TikhonovOptions)
    if unstated and args.weights is not None:
        raise InputError("with --weights the noise must be given: --noise-norm or --noise-level")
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
        given = read_measurements(
            DistributedArray("b", problem.b_shape, b), args.x0, args.weights, comm
        )
        given = replace(given, truth=problem.x)
        task = regularize_task(pair, given, options, args.plot)
        with writing_image(task, given, args.out, args.overwrite, False, comm) as task:
            yield task


def _describe(args: argparse.Namespace, outcome: Any) -> str:
    import numpy as np

    from pjbd.cli.job_command import pair_line, work_line

    result, report = outcome.result, outcome.report
    quadratic = args.penalty in (None, "l2") and not args.nonneg
    values = {
        "lambda": (result.lambda_ if np.any(result.lambda_) else None, ".6e"),
        "|Ax - b|" if args.weights is None else "|W(Ax - b)|": (result.residual_norm, ".6e"),
        "noise |e|": (result.noise_norm, ".6e"),
        "|Lx|" if args.x0 is None else "|L(x - x0)|": (result.seminorm, ".6e"),
        "est. solver error" if quadratic else "optimality": (result.error_estimate, ".1e"),
        "error against the true x": (report.get("known_error"), ".3e"),
    }
    columns = {
        name: [f"{each:{form}}" for each in np.atleast_1d(value)]
        for name, (value, form) in values.items()
        if value is not None
    }
    rows = [("rule", result.rule)]
    if not quadratic:
        rows.append(("penalty", (args.penalty or "l2") + ", x >= 0" * args.nonneg))
    below = []
    if np.ndim(result.lambda_):
        numbered = enumerate(zip(*columns.values(), strict=True), 1)
        below = ["", table(["column", *columns], [(str(i), *row) for i, row in numbered])]
    else:
        rows += [(name, texts[0]) for name, texts in columns.items()]
    if "image" in report:
        rows.append(("image", os.path.join(args.out, report["image"])))
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:<{width}}  {text}" for name, text in rows]
    title = f"Regularized solution for {pair_line(report)}"
    return "\n".join([title, "", *lines, *below, "", work_line(report)])
