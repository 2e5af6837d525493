"""The peers by name, and the two that avoid cross products, which run on one rank only.

Each returns its values once the vectors are in memory too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as la

from bench import cross_products
from bench.cases import TOL
from bench.cross_products import MANY_RESTARTS, ZERO_SHARE, options
from bench.problem import Problem
from pjbd.parallel.assembly import is_dense, local_dense
from pjbd.parallel.runtime import Array, PETSc, SLEPc

# Whether trlanczos gets a pair right varies erratically with its settings, above all when L has a
# null space. It may try each (basis size, one-sided reorthogonalization), free of charge.
TUNINGS = ((30, False), (20, True), (10, False))


def trlanczos(basis_size: int, one_sided: bool, problem: Problem) -> Array:
    """SLEPc's joint bidiagonalization, with inner solves by a sparse QR of the stacked matrix."""
    assert problem.known is not None
    case = problem.case
    A, L = (M.convert("aij", PETSc.Mat()) if is_dense(M) else M for M in (problem.A, problem.L))
    svd = SLEPc.SVD().create(A.getComm())
    svd.setOperators(A, L)
    svd.setProblemType(SLEPc.SVD.ProblemType.GENERALIZED)
    svd.setWhichSingularTriplets(getattr(SLEPc.SVD.Which, case.which.upper()))
    with options(
        svd_type="trlanczos",
        # Only k: an infinite value enters by rounding alone, and waiting for it spoils the others.
        svd_nsv=case.k,
        svd_ncv=basis_size,
        svd_tol=TOL,
        svd_max_it=MANY_RESTARTS,
        svd_trlanczos_explicitmatrix=True,
        svd_trlanczos_pc_type="qr",
        svd_trlanczos_oneside=one_sided,
        svd_trlanczos_scale=-5,  # Negative for automatic.
    ):
        svd.setFromOptions()
        svd.solve()
    sigma = np.array([svd.getValue(i) for i in range(svd.getConverged())])
    order = np.argsort(-sigma if case.which == "largest" else sigma)
    wanted = order[ZERO_SHARE * sigma[order] < problem.known.max()][: case.k]
    for i in wanted:
        uv = PETSc.Vec().createMPI(A.getSize()[0] + L.getSize()[0], comm=A.getComm())
        svd.getVectors(i, uv, A.createVecRight())
    svd.destroy()
    return sigma[wanted]


def lapack(problem: Problem) -> Array:
    """All values, from [A; L] = QR and the SVD of Q's upper block."""
    A, L = local_dense(problem.A), local_dense(problem.L)
    Q, R = la.qr(np.vstack([A, L]), mode="economic", overwrite_a=True, check_finite=False)
    _, c, W = la.svd(Q[: len(A)], full_matrices=False, check_finite=False)
    V = Q[len(A) :] @ W.T
    s = np.linalg.norm(V, axis=0)
    V /= s
    la.solve_triangular(R, W.T)
    return c / s


# For each peer, its settings in the order in which they are tried.
PEERS: dict[str, list[Callable[[Problem], Array]]] = {
    "below": [cross_products.below],
    "near": [cross_products.near],
    "inside": [cross_products.inside],
    "slicing": [cross_products.slicing],
    "lanczos": [cross_products.lanczos],
    "davidson": [cross_products.davidson],
    "trlanczos": [partial(trlanczos, *tuning) for tuning in TUNINGS],
    "lapack": [lapack],
}
