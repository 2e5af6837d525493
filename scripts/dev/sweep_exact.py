"""Hold the error estimates of ill-conditioned pairs against mpmath. Also runs under mpiexec."""

import argparse
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--varied", action="store_true", help="any selection, and null spaces too")
    args = parser.parse_args()

    # pjbd sets the BLAS threads, which must happen before NumPy loads.
    from pjbd.parallel.runtime import MPI  # noqa: I001
    from support.pairs.exact_pairs import draw_end, draw_varied, outcome

    drawing = draw_varied if args.varied else draw_end
    results = {seed: outcome(seed, drawing) for seed in range(args.first, args.first + args.count)}
    wrong = [seed for seed, (name, _) in results.items() if name == "wrong"]
    if MPI.COMM_WORLD.rank == 0:
        print(dict(Counter(name for name, _ in results.values())), f"wrong seeds: {wrong}")
        print(f"largest true error over its estimate: {max(r for _, r in results.values()):.2g}")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
