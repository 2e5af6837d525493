"""The products with A and Aᵀ that `pjbd.gsvd` makes, beside those of ARPACK with a factor of LᵀL.

python scripts/dev/gsvd_products.py [--refine 1 2 4] [NAME ...]

The operators are those of regularize_products.py. The peer neither checks its values nor looks
for missed ones.
"""

import argparse
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh, splu

import pjbd
from markdown_table import table
from pjbd.parallel.environment.threads import one_thread
from pjbd.parallel.runtime import Array
from regularize_products import CASES, Counted

VALUES = {"laplace": 10, "plume": 20, "cooling": 12, "magnetic": 5, "boundary": 15}
# The peer loses digits on the small values of a cross product, and may miss a copy.
AGREEMENT = 1e-6


def lanczos(A: Any, L: Any, k: int) -> Array:
    precision = (L.T @ L).tocsc()
    inverse = LinearOperator(precision.shape, splu(precision).solve, dtype=float)
    start = np.random.default_rng(0).standard_normal(A.shape[1])
    return np.sqrt(eigsh(A.H @ A, k, precision, Minv=inverse, tol=1e-8, v0=start)[0][::-1])


def counts(name: str, refine: int) -> list[str]:
    (A, L, x), k = CASES[name](refine), VALUES[name]
    ours, theirs = Counted(A), Counted(A)
    if np.abs(pjbd.gsvd(ours, L, k).sigma / lanczos(theirs, L, k) - 1).max() > AGREEMENT:
        raise SystemExit(f"pjbd and the peer disagree on {name}")
    ratio = f"{ours.products / theirs.products:.2f}"
    return [f"`{name}`", *map(str, (k, len(x), ours.products, theirs.products)), ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(VALUES), help=", ".join(VALUES))
    parser.add_argument("--refine", nargs="+", type=int, default=[1], help="along each axis")
    args = parser.parse_args()
    rows = [counts(name, refine) for name in args.names for refine in args.refine]
    print(table(["Operator", "k", "Unknowns", "pjbd", "Peer", "Ratio"], rows))


if __name__ == "__main__":
    with one_thread():
        main()
