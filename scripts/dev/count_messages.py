"""Count pjbd's MPI traffic by outer step and inner iteration, and model it on more ranks.

The grid problem grows with the ranks, along its first axis, unless --grid fixes it.
Counts do not depend on the speed of the machine, so the ranks may outnumber its cores.
Needs mpicc (Debian: libopenmpi-dev).
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from child_ranks import run_ranks
from markdown_table import table
from traffic import counters

MODEL_RANKS = (64, 128, 256, 512, 1024)
# On fewer ranks than this, counts rise only because ranks gain their first neighbours.
TREND_FROM = 16

Counts = dict[int, dict[str, Any]]

# What the worker counts, without and with --whole. The model is of those that recur.
PARTS = {"outer": "Each outer step, beside its iterations", "inner": "Each inner iteration"}
WHOLE = {
    "whole": "The whole solve",
    "outside": "The set-up, the starts of sweeps, and the checks",
    "step": "Each step, with its iterations",
}
RECURRING = {"outer": "Outer step", "inner": "Inner iteration", "step": "Step"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--ranks", nargs="+", type=int, default=[2, 4, 8, 16, 32, 64], help="(2 4 8 16 32 64)")
    add("--share", default="64x32", help="each rank's part of the grid, NXxNY[xNZ] (64x32)")
    add("--grid", help="the whole grid, the same on all rank counts, in place of --share")
    add("--shuffle", action="store_true", help="put the rows and columns in a random order")
    add("--precond", default="jacobi", choices=["auto", "none", "jacobi", "amg"], help="(jacobi)")
    add("--whole", action="store_true", help="count a solve to its end, with the default options")
    add("--latency", type=float, default=2, help="of the modelled network, in µs (2)")
    add("--bandwidth", type=float, default=1, help="of the modelled network, in GB/s a rank (1)")
    add("--timeout", type=float, default=900, help="seconds for each rank count (900)")
    arguments = parser.parse_args()
    for flag, sizes in (("--share", arguments.share), ("--grid", arguments.grid)):
        if sizes is not None and not re.fullmatch(r"[0-9]+(x[0-9]+){1,2}", sizes):
            parser.error(f"{flag} needs two or three sizes, as in 64x32, not {sizes!r}")
    if min(arguments.ranks) < 2:
        parser.error("--ranks: one rank sends nothing; give counts of 2 or more")
    if not min(arguments.latency, arguments.bandwidth, arguments.timeout) > 0:
        parser.error("--latency, --bandwidth and --timeout must be positive")
    if not shutil.which("mpicc"):
        parser.error("mpicc is needed to build the counters; on Debian, install libopenmpi-dev")
    return arguments


def count(arguments: argparse.Namespace, library: Path, ranks: int) -> dict[str, Any]:
    print(f"counting on {ranks} ranks", file=sys.stderr)
    length, _, section = arguments.share.partition("x")
    grid = arguments.grid or f"{int(length) * ranks}x{section}"
    worker = ["-m", "traffic.worker", f"grid:{grid}", arguments.precond]
    worker += [
        "whole" if arguments.whole else "parts",
        "shuffled" if arguments.shuffle else "given",
    ]
    try:
        status, output, errors = run_ranks(
            ranks, worker, arguments.timeout, {"LD_PRELOAD": str(library)}
        )
    except subprocess.TimeoutExpired:
        sys.exit(f"count_messages: {ranks} ranks need more than --timeout {arguments.timeout:g}")
    answer = {"error": f"the run failed\n{errors}"} if status else json.loads(output)
    if "error" in answer:
        sys.exit(f"count_messages: {answer['error']}")
    return answer


def fitted_runs(counts: Counts) -> list[int]:
    return [ranks for ranks in sorted(counts) if ranks >= TREND_FROM] or [max(counts)]


def extrapolate(counts: Counts, part: str, ranks: int) -> NDArray[Any]:
    """Each count as a power of the number of ranks, through the largest run."""
    measured = fitted_runs(counts)
    values = np.array([counts[size][part] for size in measured]).clip(0)
    # A count that is sometimes zero, or was measured once, has no trend.
    trend = (values > 1e-6).all(axis=0) & (len(measured) > 1)
    powers = np.zeros(len(counters.KINDS))
    if trend.any():
        powers[trend] = np.polyfit(np.log(measured), np.log(values[:, trend]), 1)[0]
    return values[-1] * (ranks / measured[-1]) ** powers


def microseconds(traffic: NDArray[Any], ranks: int, latency: float, bandwidth: float) -> float:
    reductions, others, messages, sent = traffic
    rounds = (reductions + others) * np.log2(ranks) + messages
    return float(rounds * latency + sent / (1e3 * bandwidth))


def figures(values: Any) -> list[str]:
    """Rounding may leave a negative zero, which `+ 0` removes."""
    return [*(f"{round(value, 1) + 0:.1f}" for value in values[:-1]), f"{round(values[-1])}"]


def report(counts: Counts, arguments: argparse.Namespace) -> str:
    size = f"{arguments.grid or arguments.share} grid points{' a rank' * (not arguments.grid)}"
    size += " in a random order" * arguments.shuffle
    parts = [f"The busiest rank's traffic, with {size} and `--precond {arguments.precond}`."]
    titles = WHOLE if arguments.whole else PARTS
    if arguments.whole:
        work = [[ranks, *map(round, found["work"])] for ranks, found in counts.items()]
        parts.append(table(["Ranks", "Steps", "Inner iterations", "Steps on one rank"], work))
    for part, title in titles.items():
        rows = [[ranks, *figures(found[part])] for ranks, found in counts.items()]
        parts += [f"### Counted: {title.lower()}", table(["Ranks", *counters.KINDS], rows)]
    network = arguments.latency, arguments.bandwidth
    recurring = [part for part in titles if part in RECURRING]
    rows = []
    for ranks in MODEL_RANKS:
        traffic = [extrapolate(counts, part, ranks) for part in recurring]
        rows.append([ranks, *(round(microseconds(each, ranks, *network)) for each in traffic)])
    fitted = fitted_runs(counts)
    trend = "follows the power of P that fits" if len(fitted) > 1 else "stays as it is on"
    trend += " " + ", ".join(map(str, fitted))
    parts += [
        "### Model, not measured: microseconds of communication",
        "(reductions + other collectives) · α log₂ P + messages · α + bytes / β on P ranks, "
        f"assuming α = {arguments.latency:g} µs and β = {arguments.bandwidth:g} GB/s. Each count "
        f"{trend} ranks. Arithmetic, waiting and contention are left out.",
        table(["Ranks", *(RECURRING[part] for part in recurring)], rows),
    ]
    return "\n\n".join(parts)


def main() -> None:
    arguments = parse_arguments()
    with tempfile.TemporaryDirectory() as folder:
        library = counters.build(Path(folder))
        counts = {ranks: count(arguments, library, ranks) for ranks in sorted(set(arguments.ranks))}
    print(report(counts, arguments))


if __name__ == "__main__":
    main()
