"""Time pjbd, with default options, beside SLEPc's solvers, and check every answer.

Run it on an idle machine. PJBD_TEST_DATA names the folder with reference.json and matrices/.
A peer is stopped once its ratio to pjbd is settled. Results are added to those already in --out.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from fnmatch import filter as matching
from pathlib import Path

from bench.cases import CASES, DEFAULTS, ONE_RANK_ONLY, PJBD, SOLVERS, data_folder
from bench.records import Job, Results
from bench.report import describe, markdown, plot
from bench.runner import available_bytes, describe_machine, run
from bench.targets import FLOOR_SECONDS, peer_limit, wanted_ratio

Run = tuple[str, str, int]  # Case, solver, ranks.


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def count(text: str) -> int:
    positive(text)
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", default=["*"], help=f"names or patterns of: {', '.join(CASES)}")
    add("--solvers", nargs="+", default=["*"], help=f"names or patterns of: {', '.join(SOLVERS)}")
    add("--ranks", nargs="+", type=count, default=[1, 2], help="rank counts (1 2)")
    add("--repeat", type=count, default=5, help="runs of a quick solve; the median counts (5)")
    add("--timeout", type=positive, default=300, help="most seconds for any one solve (300)")
    add("--budget", type=positive, default=math.inf, help="seconds for all; leaves out the rest")
    add("--memory", type=positive, help="GiB for one solver (three quarters of what is free)")
    add("--missing", action="store_true", help="run only what --out does not hold yet")
    add("--report", action="store_true", help="run nothing; redo the tables and the plot")
    add("--out", type=Path, default=Path("results/benchmark"), help="(results/benchmark)")
    arguments = parser.parse_args()
    for option, names in (("cases", list(CASES)), ("solvers", list(SOLVERS))):
        chosen = set()
        for pattern in getattr(arguments, option):
            if not matching(names, pattern):
                parser.error(f"--{option}: {pattern!r} matches none of {', '.join(names)}")
            chosen.update(matching(names, pattern))
        setattr(arguments, option, [name for name in names if name in chosen])
    folder = data_folder()
    if folder and not (folder / "reference.json").is_file():
        parser.error(f"PJBD_TEST_DATA names {folder}, which has no reference.json")
    return arguments


def selected(arguments: argparse.Namespace) -> Iterator[Run]:
    for case in (CASES[name] for name in arguments.cases):
        if case.needs_data and data_folder() is None:
            print(f"{case.name}: left out, since PJBD_TEST_DATA is not set", file=sys.stderr)
            continue
        for ranks in arguments.ranks:
            for solver in arguments.solvers:
                if solver == PJBD or (case.peers and (ranks == 1 or solver not in ONE_RANK_ONLY)):
                    yield case.name, solver, ranks


def measure(arguments: argparse.Namespace, results: Results, path: Path) -> None:
    deadline = time.monotonic() + arguments.budget
    memory = int(arguments.memory * 2**30 if arguments.memory else 0.75 * available_bytes())
    pending = [key for key in selected(arguments) if not (arguments.missing and results.get(*key))]

    def limit(key: Run) -> float:
        cap = arguments.timeout
        return cap if key[1] == PJBD else peer_limit(results, *key, cap)

    def urgency(key: Run) -> tuple[object, ...]:
        """pjbd first, as it sets the peers' limits; then what settles most for a budget."""
        case, solver, ranks = key
        slow = limit(key) > FLOOR_SECONDS
        aimless = slow and not wanted_ratio(case, solver)
        return solver != PJBD, slow, aimless, solver == DEFAULTS, limit(key) * ranks

    while pending:
        pending.remove(key := min(pending, key=urgency))
        case, solver, ranks = key
        print(f"{case}, {solver}, {ranks} rank(s): ", end="", file=sys.stderr, flush=True)
        if time.monotonic() + (0 if solver == PJBD else limit(key)) > deadline:
            print("left out by --budget", file=sys.stderr)
            continue
        record = run(Job(CASES[case], solver, ranks, limit(key), arguments.repeat, memory))
        print(describe(record), file=sys.stderr)
        results.add(record)
        results.save(path)


def main() -> None:
    arguments = parse_arguments()
    path = arguments.out / "benchmark.json"
    results = Results.load(path) if path.exists() else Results(describe_machine())
    if not arguments.report:
        if results.records and results.machine != describe_machine():
            sys.exit(f"benchmark: {path} is from another machine or software; use another --out")
        arguments.out.mkdir(parents=True, exist_ok=True)
        measure(arguments, results, path)
    if not results.records:
        sys.exit(f"benchmark: nothing has been measured in {arguments.out}")
    text = markdown(results)
    (arguments.out / "benchmark.md").write_text(text)
    plot(results, arguments.out / "benchmark.png")
    print(text, end="")
    if any(r.solver == PJBD and r.status != "right" for r in results.records.values()):
        sys.exit(f"benchmark: pjbd did not get every case right; see {path}")


if __name__ == "__main__":
    main()
