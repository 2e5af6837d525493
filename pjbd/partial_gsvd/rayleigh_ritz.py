"""The Rayleigh-Ritz step for vectors whose values lie many decades apart. Runs on rank 0."""

import numpy as np
import scipy.linalg as la

from pjbd.parallel.runtime import Array

# Vectors whose images have a Cholesky pivot below this are too dependent to be combined.
DEPENDENT = 1e-6


def rayleigh_ritz(sigma: Array, gram_u: Array, gram_v: Array) -> Array:
    """Rows that combine the vectors, scaled to ‖Lx‖ = 1, into the Ritz vectors of their span.

    Both Gram matrices are near the identity, so their factors lose nothing.
    """
    order = np.argsort(-sigma, kind="stable")
    mixing = np.eye(len(sigma))[order]
    try:
        upper, lower = (la.cholesky(gram[np.ix_(order, order)]) for gram in (gram_u, gram_v))
        if min(abs(upper.diagonal()).min(), abs(lower.diagonal()).min()) < DEPENDENT:
            return mixing
        graded = (upper * (sigma[order] / sigma.max())).conj().T
        vectors = _left_vectors(la.solve_triangular(lower, graded, trans="C"))
    except la.LinAlgError:
        return mixing
    return la.solve_triangular(lower, vectors).T @ mixing


def _left_vectors(graded: Array) -> Array:
    """The singular vectors of a matrix with falling columns, each as accurate as its value."""
    if np.iscomplexobj(graded):
        # SciPy has no complex Jacobi SVD. After a pivoted QR factorization, the QR iteration does
        # as well (Drmač, doi 10.1145/3061709), where divide and conquer does not.
        R, pivots = la.qr(graded.conj().T, mode="r", pivoting=True)
        return la.svd(R, lapack_driver="gesvd")[2].conj().T[np.argsort(pivots)]
    _, vectors, _, _, _, failed = la.lapack.dgejsv(graded, joba=2, jobr=0, jobt=0, jobp=0)
    if failed:
        raise la.LinAlgError
    return vectors
