"""Solve the largest 3-D grid that this machine holds, and set its memory beside the formula's.

The peak memory of two small grids is extrapolated to find the size. Run it on an idle machine.
"""

import argparse
import json
import math
import subprocess
import sys
from typing import Any

from child_ranks import run_ranks
from markdown_table import table

# No two sides are equal, which would repeat the values.
PROPORTIONS = (8, 7, 6)
# A grid that is refused or killed is tried again with its sides times this.
SHRINK = 0.95
TRIES = 4

# The report, and then the sum of the ranks' peaks; Linux counts those in kB.
WORKER = """
import resource, sys
from pjbd.cli.main import main
code = main()
from pjbd.parallel.runtime import MPI
peak = MPI.COMM_WORLD.reduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
if peak:
    print(peak, flush=True)
sys.exit(code)
"""
FREE = "from pjbd.parallel.environment.memory import *; print(free_bytes_per_rank(MPI.COMM_SELF))"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--ranks", type=int, default=2, help="(2)")
    add("--precond", default="amg", help="the same at every size, so that memory is linear (amg)")
    add("--gigabytes", type=float, help="to fill (four fifths of what is free)")
    add("--timeout", type=float, default=3600, help="seconds for each solve (3600)")
    arguments = parser.parse_args()
    if min(arguments.ranks, arguments.timeout, arguments.gigabytes or 1) <= 0:
        parser.error("--ranks, --gigabytes and --timeout must be positive")
    return arguments


def sides_of(points: float) -> list[int]:
    unit = (points / math.prod(PROPORTIONS)) ** (1 / 3)
    return [max(2, int(unit * share)) for share in PROPORTIONS]


def solve(points: float, arguments: argparse.Namespace) -> dict[str, Any] | None:
    """The report, with the key "peak" added; None if the run failed."""
    problem = "grid:" + "x".join(map(str, sides_of(points)))
    print(f"solving {problem}", file=sys.stderr)
    command = ["run", "--problem", problem, "--precond", arguments.precond, "--json", "--quiet"]
    try:
        status, output, errors = run_ranks(
            arguments.ranks, ["-c", WORKER, *command], arguments.timeout
        )
    except subprocess.TimeoutExpired:
        sys.exit(f"largest_grid: {problem} needs more than --timeout {arguments.timeout:g}")
    if status:
        print(errors, file=sys.stderr)
        return None
    report, _, peak = output.strip().rpartition("\n")
    return {**json.loads(report), "peak": int(peak)}


def row(report: dict[str, Any]) -> list[object]:
    """The formula is that of docs/cluster.md."""
    m, n, p = (report["pair"][size] for size in "mnp")
    entries, k, basis = n + 4 * p, len(report["sigma"]), report["settings"]["basis_size"]
    formula = 8 * ((basis + 4 * k + 55) * n + (2 * k + 8) * (m + p) + 4 * entries)
    sizes = (report["peak"], formula + 500_000 * report["ranks"], 2 * 12 * entries)
    return [
        f"`{report['pair']['problem']}`",
        f"{n:,}",
        report["ranks"],
        report["steps"],
        f"{report['seconds']['solve']:.0f}",
        f"{max(report['known_error']):.0e}",
        *(f"{size / 1e9:.3g}" for size in sizes),
    ]


def main() -> None:
    arguments = parse_arguments()
    room = 1e9 * (arguments.gigabytes or 0) or 0.8 * float(run_ranks(1, ["-c", FREE], 120)[1])
    # At some 2 kB a point, these two fill about a fortieth and a twentieth of the room.
    small, large = (solve(room / part, arguments) for part in (8e4, 4e4))
    if not (small and large and large["peak"] > small["peak"]):
        sys.exit("largest_grid: the two small grids do not show how memory grows")
    slope = (large["peak"] - small["peak"]) / (large["pair"]["n"] - small["pair"]["n"])
    points = large["pair"]["n"] + max(0, room - large["peak"]) / slope
    for attempt in range(TRIES):
        if report := solve(points * SHRINK ** (3 * attempt), arguments):
            header = ["Problem", "n", "Ranks", "Steps", "Seconds", "True error", "Peak, GB"]
            print(table([*header, "Formula, GB", "A and L twice, GB"], [row(report)]))
            return
    sys.exit(f"largest_grid: {TRIES} sizes failed")


if __name__ == "__main__":
    main()
