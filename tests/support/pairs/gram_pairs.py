"""Random pairs again, with one matrix or both given by the cross product."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.pairs.oracle import EPS, dense, dense_gsvd, faults

import pjbd

# The kinds of user_pairs.py whose entries have double precision.
GRAM_KINDS = ("general", "common-null", "penalty", "inside", "complex")
# A value that rounding in the cross products moves by more may pass for a trivial one.
DOUBTFUL = 1e-4
# What counts as zero of a cross product, and so how well it determines a null space.
ZERO_SHARE = 1e-7
# The squares of larger entries are refused.
LARGEST_ENTRY = 1e34


def gsvd_by_cross_products(A, L, operators, choice, **options):
    """The result, with the left vectors that it lacks. `choice` picks the matrices to replace."""

    def given(name, M):
        if name not in ("AL", "AL", "A", "L")[choice % 4]:
            return aslinearoperator(M) if name in operators else M
        K = M.conj().T @ M
        products = LinearOperator(K.shape, lambda x: K @ x, dtype=K.dtype)
        return pjbd.Gram(products if name in operators else K)

    result = pjbd.gsvd(given("A", A), given("L", L), **options)
    u, v = (
        M @ result.x / np.where(size, size, np.inf) for M, size in ((A, result.c), (L, result.s))
    )
    return replace(result, u=u, v=v)


def run_gram_case(case, **overrides):
    """As `run_case`."""
    A, L, options = case.A, case.L, case.options | overrides
    if not all(0 < abs(dense(M)).max() < LARGEST_ENTRY for M in (A, L)):
        return "not drawn: a cross product is zero or out of range", ""
    if case.vector_tol:
        return "not drawn: single precision", ""
    truth = dense_gsvd(A, L)
    # Rounding costs twice the digits.
    tilt = max(truth.rows_uncertainty, ZERO_SHARE)
    truth = replace(truth, uncertainty=truth.uncertainty**2 / (4 * EPS), rows_uncertainty=tilt)
    if not truth.clear or truth.uncertainty.max(initial=tilt) > DOUBTFUL:
        return "not drawn: the cross products leave the rank in doubt", ""
    uncertainty = truth.uncertainty[truth.selected(options)].max(initial=0)
    try:
        result = gsvd_by_cross_products(A, L, "AL" * case.matrix_free, options["seed"], **options)
    except (pjbd.InputError, pjbd.NotConverged) as error:
        resolvable = uncertainty < options["tol"] / 100
        return "unresolved" if resolvable else "declined: beyond the precision", str(error)
    found = faults(A, L, result, truth, options, options["tol"] + uncertainty)
    return "wrong" if found else "right", "; ".join(found)
