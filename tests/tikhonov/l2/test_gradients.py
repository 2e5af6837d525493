"""Solving without a preconditioner."""

import numpy as np
import pytest
import scipy.linalg as la
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.regularizing import LARGE, regularize

A, L, B, _ = noisy_equation("gravity", 40)


@pytest.mark.parallel
@pytest.mark.parametrize(("lam", "tol"), [(1e-7, 1e-3), (0.02, 1e-3), (0.5, 1e-9), (40.0, 1e-5)])
def test_the_estimate_bounds_the_error(lam, tol):
    result = regularize(LARGE, aslinearoperator(A), L, B, lambda_=lam, tol=tol)
    assert distance(result.x, Dense(A, L, B).x(lam)) <= result.error_estimate <= tol
    if lam > 1e-3:
        assert result.settings["kappa"] >= 0.95 * np.linalg.cond(np.vstack([A, lam * L]))


def test_a_direction_that_b_barely_reaches_is_not_missed():
    # The residual is small long before the constant, which A all but removes, is found.
    rng = np.random.default_rng(0)
    weak = rng.standard_normal((60, 40)) @ (np.eye(40) - (1 - 1e-5) / 40)
    b = weak @ (1 + rng.standard_normal(40))
    x = regularize(LARGE, aslinearoperator(weak), L, b, lambda_=1e-2).x
    assert distance(x, Dense(weak, L, b).x(1e-2)) < 1e-5 and abs(x.sum()) > la.norm(x)
