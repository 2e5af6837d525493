"""Time and peak memory of `pjbd.read_matrix` on Matrix Market files, as a Markdown table.

    .venv/bin/python scripts/dev/bench_read.py [--entries 10000000] [--pattern random]

Run it on an idle machine. It exits with 1 if a target is missed.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PER_ROW = 10
MIN_RATE = 2e6
# "Linear" with room for caches: ten times the entries may cost this many times as much.
MAX_GROWTH = 13
MAX_SHARE = 0.4


def write_file(path: Path, entries: int, pattern: str) -> float:
    """A square matrix with 17-digit values, column by column. Returns its Frobenius norm."""
    import numpy as np

    n, rng, squares = entries // PER_ROW, np.random.default_rng(0), 0.0
    with open(path, "w") as file:
        file.write(f"%%MatrixMarket matrix coordinate real general\n{n} {n} {n * PER_ROW}\n")
        for first in range(0, n, 10_000):
            cols = np.arange(first, min(first + 10_000, n))[:, None]
            # One entry in each tenth of the band, which for `random` is the whole column.
            stride = n // PER_ROW if pattern == "random" else max(int(n**0.5) // PER_ROW, 1)
            steps = stride * np.arange(PER_ROW) + rng.integers(stride, size=(len(cols), PER_ROW))
            values = rng.standard_normal(steps.size)
            table = np.empty((steps.size, 3), object)
            table[:, 0] = (cols + steps).ravel() % n + 1
            table[:, 1] = cols.repeat(PER_ROW) + 1
            table[:, 2] = values
            file.write("%d %d %.17g\n" * len(table) % tuple(table.ravel()))
            squares += float(values @ values)
    return squares**0.5


def peak_bytes() -> int:
    # Linux carries ru_maxrss over from the parent process, but not VmHWM.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure_here(path: str) -> None:
    """One read, in this process. An idle rank has imported the reader and done nothing else."""
    from pjbd.io.reader import read_matrix
    from pjbd.parallel.runtime import MPI

    comm = MPI.COMM_WORLD
    comm.Barrier()
    idle, wall, cpu = peak_bytes(), time.perf_counter(), time.process_time()
    matrix = read_matrix(path)
    costs = time.perf_counter() - wall, time.process_time() - cpu, peak_bytes() - idle
    worst = [comm.allreduce(cost, op=MPI.MAX) for cost in costs]
    result = dict(zip(("seconds", "cpu", "bytes"), worst, strict=True), norm=matrix.norm())
    if comm.rank == 0:
        print(json.dumps(result))


def measure(path: Path, norm: float, ranks: int, repeats: int) -> dict[str, Any]:
    """The median run by time, each in fresh processes and checked against `norm`."""
    env = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OPENBLAS_NUM_THREADS": "1",
        **os.environ,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, "--measure", str(path)]
    runs = [json.loads(subprocess.check_output(command, env=env)) for _ in range(repeats)]
    for run in runs:
        if abs(run["norm"] - norm) > 1e-10 * norm:
            sys.exit(f"{path.name} on {ranks} ranks has norm {run['norm']}, not {norm}")
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def report(runs: dict[tuple[int, int], dict[str, Any]], small: int, large: int) -> bool:
    """Print both tables, and say whether every target was met."""
    print("| Entries | Ranks | Seconds | CPU seconds | Million entries/s | Peak MB above idle |")
    print("|--:|--:|--:|--:|--:|--:|")
    for (entries, ranks), run in runs.items():
        print(
            f"| {entries:,} | {ranks} | {run['seconds']:.2f} | {run['cpu']:.2f} "
            f"| {entries / run['seconds'] / 1e6:.2f} | {run['bytes'] / 1e6:.0f} |"
        )
    tenth, one, four = runs[small, 1], runs[large, 1], runs[large, 4]
    targets = [
        ("Million entries/s on one rank", large / one["seconds"] / 1e6, "≥", MIN_RATE / 1e6),
        ("Time, for ten times the entries", one["seconds"] / tenth["seconds"], "≤", MAX_GROWTH),
        ("Memory, for ten times the entries", one["bytes"] / tenth["bytes"], "≤", MAX_GROWTH),
        ("Largest peak of 4 ranks, over one rank's", four["bytes"] / one["bytes"], "≤", MAX_SHARE),
    ]
    print("\n| Quantity | Measured | Target | Met |\n|---|--:|--:|---|")
    met = [value >= bound if sign == "≥" else value <= bound for _, value, sign, bound in targets]
    for (name, value, sign, bound), ok in zip(targets, met, strict=True):
        print(f"| {name} | {value:.2f} | {sign} {bound:g} | {'yes' if ok else 'NO'} |")
    return all(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entries", type=int, default=10**7, help="in the larger file")
    parser.add_argument("--pattern", choices=("banded", "random"), default="random")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure_here(args.measure)
        return 0
    small, large = args.entries // 10, args.entries
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        for entries, plan in ((small, {1: 3}), (large, {1: 3, 2: 1, 4: 1})):
            path = Path(folder, f"{entries}.mtx")
            norm = write_file(path, entries, args.pattern)
            for ranks, repeats in plan.items():
                runs[entries, ranks] = measure(path, norm, ranks, repeats)
    return 0 if report(runs, small, large) else 1


if __name__ == "__main__":
    sys.exit(main())
