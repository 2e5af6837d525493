"""Time pjbd, with default options, beside the solvers that an expert would run on each case.

Run it on an idle machine. Every answer is checked: against a known one, or else pjbd and a peer
must agree. PJBD_TEST_DATA names the folder with reference.json and matrices/, for the paper's
pairs. Results are added to those already in --out. With --seeds, the cases are drawn from families
in place of the fixed list. A run of the whole list ends with the products of costly operators.
"""

import argparse
import math
import subprocess
import sys
from fnmatch import fnmatch
from itertools import product
from pathlib import Path

from bench.built import lacks_package, prepare
from bench.cases import CASES, ONE_RANK_PEERS, PJBD, Case, data_folder
from bench.families import FAMILIES, drawn_cases
from bench.figure import plot
from bench.records import Job, Results
from bench.report import describe, markdown
from bench.runner import available_bytes, describe_machine, run

# The first peer may take so many times as long as pjbd, and always some seconds, since its
# answer may be the only check of pjbd's.
PATIENCE, LEAST_SECONDS = 6.0, 10.0
# A later peer matters only if it is the faster, so it gets little more than the first one took.
MARGIN, LEAST_LATER_SECONDS = 1.2, 1.0
COUNTING_SCRIPTS = "gsvd_products.py", "regularize_products.py"


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def count(text: str) -> int:
    positive(text)
    return int(text)


def seed(text: str) -> int:
    if not 0 <= int(text) < 2**32:
        raise ValueError(text)
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", default=["*"], help=f"names or patterns of: {', '.join(CASES)}")
    families = ", ".join(family.name for family in FAMILIES)
    add("--seeds", nargs="+", type=seed, help=f"each draws a FAMILY-ORDER-SEED from: {families}")
    add("--scale", type=positive, default=1.0, help="factor on the unknowns of a case (1)")
    add("--repeat", type=count, default=3, help="runs of a solve under 1 s; the median counts (3)")
    add("--rounds", type=count, default=1, help="of the whole list; the least time counts (1)")
    add("--timeout", type=positive, default=120, help="most seconds for any one solve (120)")
    add("--two-ranks-above", type=float, default=2, help="seconds on one rank; inf for never (2)")
    add("--memory", type=positive, help="GiB for one solver (three quarters of what is free)")
    add("--missing", action="store_true", help="run only what --out does not hold yet")
    add("--out", type=Path, default=Path("results/benchmark"), help="(results/benchmark)")
    only = parser.add_mutually_exclusive_group().add_argument
    only("--prepare", action="store_true", help="run nothing; build the pairs into --out")
    only("--report", action="store_true", help="run nothing; redo the table and the figure")
    arguments = parser.parse_args()
    arguments.offered = offered = drawn_cases(arguments.seeds) if arguments.seeds else CASES
    for pattern in arguments.cases:
        if not any(fnmatch(name, pattern) for name in offered):
            parser.error(f"--cases: {pattern!r} matches none of {', '.join(offered)}")
    folder = data_folder()
    if folder and not (folder / "reference.json").is_file():
        parser.error(f"PJBD_TEST_DATA names {folder}, which has no reference.json")
    return arguments


def prepared_cases(arguments: argparse.Namespace) -> list[Case]:
    cases = []
    for name, case in arguments.offered.items():
        if not any(fnmatch(name, pattern) for pattern in arguments.cases):
            continue
        if case.needs_data and data_folder() is None:
            print(f"{name}: left out, since PJBD_TEST_DATA is not set", file=sys.stderr)
        elif lacks_package(case):
            print(f"{name}: left out, since scikit-fem is not installed", file=sys.stderr)
        else:
            cases.append(case.scaled(arguments.scale))
            prepare(cases[-1], arguments.out / "pairs")
    return cases


def peer_limit(results: Results, case: str, ranks: int, our_seconds: float) -> float:
    best = results.best_peer(case, ranks)
    if best and best.status == "right":
        return max(LEAST_LATER_SECONDS, MARGIN * best.time)
    return max(LEAST_SECONDS, PATIENCE * our_seconds)


def measure(case: Case, arguments: argparse.Namespace, results: Results, path: Path) -> None:
    """pjbd goes first, since its time limits the peers, and its answer places their shifts."""
    memory = int(arguments.memory * 2**30 if arguments.memory else 0.75 * available_bytes())
    cache = str(arguments.out / "pairs")

    def once(solver: str, ranks: int, limit: float, answer: list[float]) -> None:
        if results.get(case.name, solver, ranks):
            return
        print(f"{case.name}, {solver}, {ranks} rank(s): ", end="", file=sys.stderr, flush=True)
        limit = min(limit, arguments.timeout)
        record = run(Job(case, solver, ranks, limit, arguments.repeat, memory, cache, answer))
        print(describe(record), file=sys.stderr)
        results.add(record)
        results.save(path)

    if not arguments.missing:
        results.forget(case.name)
    once(PJBD, 1, math.inf, [])
    ours = results.get(case.name)
    if not (ours and ours.answered):
        return
    for peer in case.peers:
        once(peer, 1, peer_limit(results, case.name, 1, ours.time), ours.sigma)
    if ours.time > arguments.two_ranks_above:
        once(PJBD, 2, math.inf, ours.sigma)
        for peer in case.peers:
            if peer not in ONE_RANK_PEERS:
                once(peer, 2, peer_limit(results, case.name, 2, ours.time), ours.sigma)


def product_tables() -> str:
    """Each in a process of its own, so that this one starts no MPI."""
    commands = ([sys.executable, str(Path(__file__).with_name(name))] for name in COUNTING_SCRIPTS)
    return "".join("\n" + subprocess.check_output(command, text=True) for command in commands)


def main() -> None:
    arguments = parse_arguments()
    if arguments.prepare:
        prepared_cases(arguments)
        return
    path = arguments.out / "benchmark.json"
    results = Results.load(path) if path.exists() else Results({})
    if not arguments.report:
        machine = {**describe_machine(), "scale": arguments.scale}
        if results.records and results.machine != machine:
            sys.exit(f"benchmark: {path} is of another machine, software or scale; change --out")
        results.machine = machine
        arguments.out.mkdir(parents=True, exist_ok=True)
        cases = prepared_cases(arguments)
        # A busy host only ever slows a run, and does so for seconds on end.
        for number, case in product(range(arguments.rounds), cases):
            earlier = [each for each in results.records.values() if each.case == case.name]
            measure(case, arguments, results, path)
            results.keep_fastest(earlier if number else ())
            results.save(path)
    if not results.records:
        sys.exit(f"benchmark: nothing has been measured in {arguments.out}")
    whole = arguments.cases == ["*"] and not (arguments.seeds or arguments.report)
    text = markdown(results) + (product_tables() if whole else "")
    (arguments.out / "benchmark.md").write_text(text)
    plot(results, arguments.out / "benchmark.png")
    print(text, end="")
    if any(r.solver == PJBD and r.status != "right" for r in results.records.values()):
        sys.exit(f"benchmark: pjbd was not shown to be right on every case; see {path}")


if __name__ == "__main__":
    main()
