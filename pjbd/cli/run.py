"""`pjbd run`: the partial GSVD."""

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pjbd.cli import arguments
from pjbd.cli.output import table
from pjbd.partial_gsvd.options import COSTLY, DEFAULT_K, ENDS, METHODS, GsvdOptions

HELP = "compute some generalized singular values of {A, L}, and their vectors"

DEFAULT_PROBLEM = "grid:48x36"

# A user may want to repeat these choices of `auto`. The report has them all.
_SHOWN_SETTINGS = ("method", "precond", "scale", "tau", "basis_size")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_pair_arguments(parser)
    wanted = parser.add_argument_group("what to compute")
    wanted.add_argument(
        "-k", type=int, help=f"components wanted (default: {DEFAULT_K}, or n if less)"
    )
    wanted.add_argument(
        "--which",
        choices=ENDS,
        help="the end of the spectrum; both gives k at each (default: largest)",
    )
    wanted.add_argument("--target", type=float, metavar="V", help="the k values nearest to V")
    wanted.add_argument(
        "--interval",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="every value from LO to HI, which may be 0 and inf; -k is then a cap",
    )
    wanted.add_argument(
        "--tol",
        type=float,
        help=f"bound on each value's relative error and residual (default: {GsvdOptions.tol:g})",
    )
    wanted.add_argument(
        "--include-trivial", action="store_true", help="list zero and infinite values too"
    )
    wanted.add_argument(
        "--rank-tol",
        type=float,
        metavar="T",
        help="A counts as zero on x where |Ax| <= T |A| |x|, and likewise L "
        "(default: the input's own rounding)",
    )
    tuning = arguments.add_process_arguments(parser)
    tuning.add_argument(
        "--method",
        choices=METHODS,
        help="rjbd runs only the paper's recurrence, with LSQR, as does a given --tau; "
        "auto may use faster forms (default: auto)",
    )
    tuning.add_argument(
        "--costly", choices=COSTLY, help="save products with this matrix, by solving with the other"
    )
    tuning.add_argument("--basis-size", type=int, metavar="N", help="vectors kept before a restart")
    tuning.add_argument(
        "--seed",
        type=int,
        metavar="N",
        help=f"seed of the random start (default: {GsvdOptions.seed})",
    )
    tuning.add_argument(
        "--start", metavar="PATH", help="begin from the vectors of a result's DIR, or of a file"
    )
    arguments.add_output_arguments(parser)
    arguments.add_checkpoint_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from pjbd.api.gsvd import gsvd_task
    from pjbd.cli.job_command import open_pair, run_job

    options = arguments.options_from(args, GsvdOptions)

    @contextmanager
    def open_task(comm: Any, listener: Any) -> Iterator[Any]:
        with open_pair(args, comm, listener, DEFAULT_PROBLEM, grams="AL") as pair:
            yield gsvd_task(pair, options, args.start)

    return run_job(args, open_task, _describe)


def _describe(outcome: Any) -> str:
    from pjbd.cli.job_command import pair_line, work_line
    from pjbd.io.results import selected

    result, report = outcome.result, outcome.report
    settings = ", ".join(
        f"{name.replace('_', ' ')} {f'{value:.3g}' if isinstance(value, float) else value}"
        for name in _SHOWN_SETTINGS
        if (value := report["settings"].get(name)) is not None
    )
    values = _components(result, report.get("known_error")) if len(result.sigma) else "No values."
    return "\n".join(
        [
            f"{selected(report['options'])} of {pair_line(report)}",
            "",
            values,
            "",
            work_line(report),
            *([f"Settings: {settings}"] if settings else []),
        ]
    )


def _components(result: Any, known_error: list[Any] | None) -> str:
    columns = {
        "i": [str(index + 1) for index in range(len(result.sigma))],
        "sigma": [f"{value:.12e}" for value in result.sigma],
        "c": [f"{value:.5e}" for value in result.c],
        "s": [f"{value:.5e}" for value in result.s],
        "residual": [f"{value:.1e}" for value in result.residual],
        "est. error": [f"{value:.1e}" for value in result.error_estimate],
    }
    if known_error is not None:
        errors = map(float, known_error)
        columns["true error"] = ["-" if math.isnan(value) else f"{value:.1e}" for value in errors]
    flags = {
        "not converged": result.converged,
        "u undefined": result.u_defined | (result.u is None),
        "v undefined": result.v_defined | (result.v is None),
    }
    columns[""] = [
        ", ".join(name for name, fine in flags.items() if not fine[index])
        for index in range(len(result.sigma))
    ]
    return table(list(columns), list(zip(*columns.values(), strict=True)))
