"""PyLops' split Bregman on a stored problem, timed until it reaches a given objective.

    python scripts/dev/bregman_peer.py FOLDER

bench_regularize.py runs this in a process of its own, as PyLops may need a newer NumPy than
PETSc's. It prints JSON: the best of several settings, whose trials are not counted.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
from pylops.optimization import cls_sparsity
from scipy.ndimage import correlate1d

# Its stiffness, over the squared ratio of the column norms of A and L.
STIFFNESSES = 1.0, 4.0
# For each of its steps; 8 is slower.
LSQR_ITERATIONS = 3


def operator(folder: Path, stored: Any) -> Any:
    if not stored["blur"].size:
        return pylops.MatrixMult(sp.load_npz(folder / "A.npz"))
    n, weights = len(stored["b"]), stored["blur"]

    def blur(x: Any) -> Any:
        image = correlate1d(x.reshape(round(n**0.5), -1), weights, 0, mode="constant")
        return correlate1d(image, weights, mode="constant").ravel()

    return pylops.FunctionOperator(blur, blur, n)


def main() -> None:
    folder = Path(sys.argv[1])
    stored, L = dict(np.load(folder / "case.npz")), sp.load_npz(folder / "L.npz")
    A, b, groups, lam = operator(folder, stored), stored["b"], stored["groups"], stored["lam"]

    def lengths(y: Any) -> Any:
        return np.sqrt(np.bincount(groups, y * y))

    def shrink(y: Any, threshold: float) -> Any:
        return y * (1 - threshold / np.maximum(lengths(y), threshold))[groups]

    # PyLops shrinks each difference alone, so for `tv` it is lent the shrinkage by grid points.
    if len(set(groups)) < len(groups):
        cls_sparsity._softthreshold = shrink
    trials, limit = [], float(stored["seconds"])
    for stiffness in STIFFNESSES:
        # It minimizes mu/2 ‖Ax − b‖² + eps² ‖Lx‖₁, with the stiffness eps / mu.
        rho = stiffness * stored["balance"] ** 2
        eps = float(lam**2 / 2 / rho)
        solver = cls_sparsity.SplitBregman(A)
        settings = {"niter_outer": 10**6, "niter_inner": 1, "mu": eps / rho, "epsRL1s": [eps]}
        x = solver.setup(b, [pylops.MatrixMult(L)], **settings)
        seconds, excess = 0.0, np.inf
        while excess > 0 and seconds < limit:
            start = time.perf_counter()
            x = solver.step(x, iter_lim=LSQR_ITERATIONS, atol=0, btol=0)
            seconds += time.perf_counter() - start
            value = np.linalg.norm(A @ x - b) ** 2 + lam**2 * lengths(L @ x).sum()
            excess = value / stored["objective"] - 1
        limit = min(limit, seconds)
        trials.append((max(float(excess), 0.0), seconds, stiffness))
    print(json.dumps(min(trials)))


if __name__ == "__main__":
    main()
