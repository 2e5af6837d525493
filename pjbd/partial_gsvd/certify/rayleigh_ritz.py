"""The Rayleigh-Ritz step for vectors whose values lie many decades apart. Runs on rank 0."""

import numpy as np
import scipy.linalg as la

from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import real_form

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
    """By Jacobi's SVD, which keeps the relative accuracy of values that lie many decades apart."""
    paired = np.iscomplexobj(graded)
    real = real_form(graded) if paired else graded
    _, vectors, _, _, _, failed = la.lapack.dgejsv(real, joba=2, jobr=0, jobt=0, jobp=0)
    if failed:
        raise la.LinAlgError
    if paired:
        # SciPy has no complex one. The real form has two vectors for each, and pivoting picks one.
        vectors = vectors[::2] + 1j * vectors[1::2]
        vectors = vectors[:, np.sort(la.qr(vectors, mode="r", pivoting=True)[1][: len(graded)])]
    # This makes the tiny entries accurate too, where Householder's method would not.
    return la.solve_triangular(la.cholesky(vectors.conj().T @ vectors), vectors.T, trans="T").T
