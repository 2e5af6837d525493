"""Solve many random pairs and compare each with dense LAPACK. Also runs under mpiexec."""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]

METHODS = ("auto", "rjbd", "fast")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--columns", type=int, default=160, help="the most columns")
    parser.add_argument(
        "--kinds", nargs="+", help="of tests/support/pairs/user_pairs.py; all by default"
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=METHODS,
        help="taken in turn; fast is auto, with the forms that it keeps for larger pairs",
    )
    parser.add_argument("--gram", action="store_true", help="give the cross products instead")
    parser.add_argument("--precond", default="auto")
    parser.add_argument("--scale", type=float, help="fix γ, as a multiple of ‖A‖ / ‖L‖")
    parser.add_argument("--basis", type=int, help="a basis of k plus this many vectors")
    parser.add_argument("--verbose", action="store_true", help="show declined pairs too")
    args = parser.parse_args()

    # pjbd sets the BLAS threads, which must happen before NumPy loads.
    from pjbd.parallel.runtime import MPI  # noqa: I001
    from support.pairs.gram_pairs import GRAM_KINDS, run_gram_case
    from support.pairs.random_pairs import method_of, run_case
    from support.pairs.user_pairs import KINDS, case_of

    warnings.filterwarnings("error", "Casting complex values")
    speaks = MPI.COMM_WORLD.rank == 0
    shown = ("wrong", "unresolved") + ("declined",) * args.verbose
    counts: Counter[str] = Counter()
    kinds = args.kinds or list(GRAM_KINDS if args.gram else KINDS)
    methods = [method for method in args.methods if method != "rjbd" or not args.gram]
    run = run_gram_case if args.gram else run_case
    for seed in range(args.first, args.first + args.count):
        case = case_of(kind := kinds[seed % len(kinds)], seed, args.columns)
        method = methods[seed // len(kinds) % len(methods)]
        overrides = case.overrides(args.precond, args.scale, args.basis)
        with method_of(method) as option:
            outcome, detail = run(case, method=option, **overrides)
        counts[outcome] += 1
        if speaks and outcome.startswith(shown):
            shapes = f"{case.A.shape} {case.L.shape}" + " matrix-free" * case.matrix_free
            pair = f"{case.label} {shapes} {case.options}"
            print(f"{kind} {seed}, {method}, {outcome}: {pair}: {detail}", flush=True)
    if speaks:
        print("| Outcome | Pairs |\n|---|---|")
        for outcome in sorted(counts.keys() | {"wrong", "unresolved"}):
            print(f"| {outcome} | {counts[outcome]} |")
    share = counts["right"] / max(counts["right"] + counts["unresolved"], 1)
    return int(counts["wrong"] > 0 or share < 0.999)


if __name__ == "__main__":
    sys.exit(main())
