"""Solve seeded pairs of 200 to 5,000 columns, whose values are known. Also runs under mpiexec."""

import argparse
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from statistics import mean, median
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]

# Ranks that met the same error leave the solver together, and far sooner than this.
PATIENT_SECONDS = 30


def all_arrive(comm: Any, seconds: float) -> bool:
    """Collective, but gives up: a rank that raised alone has left the others inside the solver."""
    barrier, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--seconds", type=float, default=20, help="the time limit for each pair")
    parser.add_argument("--gram", action="store_true", help="give the cross products instead")
    parser.add_argument("--groups", action="store_true", help="draw values in distant groups")
    args = parser.parse_args()

    # pjbd sets the BLAS threads, which must happen before NumPy loads.
    from pjbd.parallel.runtime import MPI  # noqa: I001
    from support.pairs.grouped_pairs import draw_grouped
    from support.pairs.large_pairs import OUTCOMES, RAISED, RIGHT, WRONG, draw, outcome_of

    warnings.filterwarnings("error", "Casting complex values")
    comm = MPI.COMM_WORLD.Dup()
    counts: Counter[str] = Counter()
    times = []
    for seed in range(args.first, args.first + args.count):
        problem = draw_grouped(seed) if args.groups else draw(seed)
        outcome, detail, seconds = outcome_of(problem, args.seconds, args.gram)
        line = f"{seed} {outcome}, {seconds:.2f} s: {problem}" + f" => {detail}" * bool(detail)
        if not all_arrive(comm, PATIENT_SECONDS if outcome == RAISED else float("inf")):
            print(f"{line} (on rank {comm.rank} alone)", flush=True)
            comm.Abort(1)
        counts[outcome] += 1
        if outcome == RIGHT:
            times.append(seconds)
        if comm.rank == 0:
            print(line, flush=True)
    if comm.rank == 0:
        print("| Outcome | Pairs |\n|---|--:|")
        for outcome in OUTCOMES:
            print(f"| {outcome} | {counts[outcome]} |")
        if times:
            print(f"A right one took {mean(times):.2f} s on average; median {median(times):.2f} s.")
    return int(counts[WRONG] + counts[RAISED] > 0)


if __name__ == "__main__":
    sys.exit(main())
