"""The smallest values of a pair with σ from 1e-10 to 1: pjbd beside SLEPc's cross products."""

import numpy as np

import pjbd
from markdown_table import table
from pjbd.parallel.convert import as_pair
from pjbd.parallel.runtime import Array, PETSc, SLEPc

N, K, TOL = 200, 5, 1e-4


def cross(A: Array, L: Array) -> Array:
    """With a basis of all N vectors, so that only the cross products limit the accuracy."""
    with as_pair(A, L) as pair:
        svd = SLEPc.SVD().create(pair.A.getComm())
        svd.setOperators(pair.A, pair.L)
        svd.setProblemType(SLEPc.SVD.ProblemType.GENERALIZED)
        svd.setType("cross")
        svd.setCrossExplicitMatrix(True)
        svd.setWhichSingularTriplets(SLEPc.SVD.Which.SMALLEST)
        svd.setDimensions(K, N)
        svd.setTolerances(TOL)
        try:
            svd.solve()
            found = [svd.getValue(i) for i in range(svd.getConverged())]
        except PETSc.Error as error:
            print(f"cross failed: {str(error).splitlines()[-1]}")
            found = []
        svd.destroy()
    return np.append(np.sort(found), np.full(K, np.nan))[:K]


def main() -> None:
    rng = np.random.RandomState(0)
    U, V, W = (np.linalg.qr(rng.standard_normal((N, N)))[0] for _ in range(3))
    sigma = np.logspace(-10, 0, N)
    Y = W * np.linspace(1, 2, N)
    A, L = U * (sigma / np.hypot(1, sigma)) @ Y, V / np.hypot(1, sigma) @ Y
    ours, theirs = pjbd.gsvd(A, L, k=K, which="smallest", tol=TOL), cross(A, L)
    rows = zip(sigma, ours.sigma, ours.error_estimate, theirs, strict=False)
    header = ["True σ", "pjbd", "Its error", "Its estimate", "`cross`"]
    cells = [
        (f"{t:.5e}", f"{s:.5e}", f"{abs(s / t - 1):.0e}", f"{e:.0e}", f"{c:.5e}")
        for t, s, e, c in rows
    ]
    print(table(header, cells))


if __name__ == "__main__":
    main()
