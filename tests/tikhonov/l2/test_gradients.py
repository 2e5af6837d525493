"""Solving by conjugate gradients, with no factor and no multigrid."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.pairs.random_pairs import difference
from support.regularizing import LARGE, regularize

import pjbd

A, L, B, _ = noisy_equation("gravity", 40)


@pytest.mark.parallel
@pytest.mark.parametrize(("lam", "tol"), [(1e-7, 1e-3), (0.02, 1e-3), (0.5, 1e-9), (40.0, 1e-5)])
def test_the_estimate_bounds_the_error(lam, tol):
    result = regularize(LARGE, aslinearoperator(A), L, B, lambda_=lam, tol=tol)
    assert distance(result.x, Dense(A, L, B).x(lam)) <= result.error_estimate <= tol
    if 1e-3 < lam < 1:  # Beyond that, κ is that under a polynomial.
        assert result.settings["kappa"] >= 0.95 * np.linalg.cond(np.vstack([A, lam * L]))


def blurred_on(n):
    """The same blur, and the same 200 measurements, on any mesh. Also the exact x for a λ."""
    passed, i = np.exp(-((np.arange(200) / 60) ** 2)), np.arange(200)
    blur = LinearOperator(
        (200, n),
        lambda x: passed * dct(x.ravel(), norm="ortho")[:200],
        lambda y: idct(passed * y.ravel(), n=n, norm="ortho"),
        dtype=float,
    )
    b = passed / (1 + (i / 10) ** 2) + 0.02 * np.random.default_rng(0).standard_normal(200)

    def exact(lam):
        whole = passed**2 + (2 * lam * np.sin(np.pi * i / (2 * n))) ** 2
        return idct(passed * b / whole, n=n, norm="ortho")

    return blur, b, exact


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"noise_norm": 0.02 * 200**0.5}])
def test_a_finer_mesh_takes_no_more_products(options):
    counts = []
    for n in (400, 6400):
        blur, b, exact = blurred_on(n)
        result = regularize(LARGE, blur, difference(n, 1), b, **options)
        assert distance(result.x, exact(result.lambda_)) <= result.error_estimate <= 1e-5
        counts.append(result.inner_iterations)
    assert counts[1] <= 1.2 * counts[0]


def test_a_direction_that_b_barely_reaches_is_not_missed():
    # The residual is small long before the constant, which A all but removes, is found.
    rng = np.random.default_rng(0)
    weak = rng.standard_normal((60, 40)) @ (np.eye(40) - (1 - 1e-5) / 40)
    b = weak @ (1 + rng.standard_normal(40))
    x = regularize(LARGE, aslinearoperator(weak), L, b, lambda_=1e-2).x
    assert distance(x, Dense(weak, L, b).x(1e-2)) < 1e-5 and abs(x.sum()) > la.norm(x)


def test_gcv_is_not_followed_beyond_their_reach():
    """Noise as smooth as the blur lets GCV fall without end, through one factor after another."""
    n, rng = 1600, np.random.default_rng(0)
    offsets = np.arange(-20, 21)
    A = sp.diags(np.exp(-(offsets**2) / 8) / 5, offsets, (n, n)).tocsr()
    b = A @ (np.sin(np.arange(n) / 40) + 0.05 * rng.standard_normal(n))
    result = pjbd.regularize(A, "diff1", b, rule="gcv")
    assert result.settings["precond"] == "none"
    assert any("inner solves are too slow" in note for note in result.notes)
    expected = spsolve(
        (A.T @ A + result.lambda_**2 * difference(n, 1).T @ difference(n, 1)), A.T @ b
    )
    assert np.linalg.norm(result.x - expected) <= 1e-5 * np.linalg.norm(expected)
