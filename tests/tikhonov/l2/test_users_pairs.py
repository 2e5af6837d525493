"""Common null spaces, and operators of single precision."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.pairs.random_pairs import difference
from support.pairs.user_pairs import in_single_precision

import pjbd

pytestmark = pytest.mark.parallel


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def shortest(A, L, b, lam, x0=None):
    lower = np.zeros(len(L)) if x0 is None else lam * L @ x0
    return np.linalg.lstsq(np.vstack([A, lam * L]), np.append(b, lower), rcond=1e-11)[0]


def slopes(n):
    """Noisy slopes of a curve, whose height neither they nor the curvature can tell."""
    A, L = difference(n, 1).toarray(), difference(n, 2).toarray()
    return A, L, A @ np.sin(np.linspace(0, 6, n)) + 1 / n * normal(n - 1)


@pytest.mark.parametrize("wrap", [np.array, sp.csr_matrix, aslinearoperator])
@pytest.mark.parametrize(
    "options",
    [
        {"lambda_": 1.0},
        {},
        {"rule": "lcurve"},
        {"noise_level": 0.2},
        {"lambda_": 3.0, "x0": normal(50)},
    ],
)
def test_integrating_a_gradient(wrap, options):
    A, L, b = slopes(50)
    result = pjbd.regularize(wrap(A), "diff2", b, **options)
    assert distance(result.x, shortest(A, L, b, result.lambda_, options.get("x0"))) < 1e-5
    assert any("common null space of dimension 1." in note for note in result.notes)


def test_a_common_null_vector_does_not_enter_the_space():
    A, L, b, _ = noisy_equation("gravity", 300, level=1e-3)
    A = A - A.mean(axis=1, keepdims=True)
    # The same problem on a basis of the vectors whose mean is zero.
    basis = la.null_space(np.ones((1, 300)))
    expected = pjbd.regularize(A @ basis, L @ basis, b).lambda_
    assert pjbd.regularize(A, L, b).lambda_ == pytest.approx(expected, rel=1e-5)


def test_a_nearly_common_null_vector_does_not_close_the_range():
    A, L = noisy_equation("shaw", 60)[0], difference(60, 1).toarray()
    A = A - A.mean(axis=1, keepdims=True)
    b = np.append(A @ np.sin(np.arange(60) / 9) + 0.01 * normal(60), 0)
    # Only the last row sees the mean of x, so its weight changes C's condition and not GCV.
    sound, faint = (np.vstack([A, np.full(60, weight)]) for weight in (1, 5e-12))
    try:
        result = pjbd.regularize(faint, L, b, rule="gcv", tol=1e-3)
    except pjbd.NotConverged as error:  # Rounding decides that mean.
        result = error.result
    dense = Dense(sound, L, b)
    assert result.lambda_ == pytest.approx(dense.least(dense.gcv, 1e-3, 10), rel=1e-2)


@pytest.mark.parametrize("n", [40, 700], ids=["listed", "too large to list"])
def test_a_common_null_space_changes_neither_gcv_nor_the_drift(n):
    A, L, b, _ = noisy_equation("gravity", 14, level=1e-3)
    basis = la.qr(normal(n, 14) * np.geomspace(1, 10, n)[:, None], mode="economic")[0]
    dense, result = Dense(A, L, b), pjbd.regularize(A @ basis.T, L @ basis.T, b)
    near = np.searchsorted(result.curve["lambda"], result.lambda_)
    for i in (near - 20, near, near + 20):
        lam, gcv, drift = (result.curve[name][i] for name in ("lambda", "gcv", "drift"))
        assert gcv == pytest.approx(dense.gcv(lam), rel=1e-4)
        change = dense.x(lam * np.exp(1e-4)) - dense.x(lam * np.exp(-1e-4))
        assert drift == pytest.approx(la.norm(change) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("options", [{"lambda_": 30.0}, {"precond": "none", "lambda_": 3.0}, {}])
def test_a_longer_gradient(options):
    n = 2000
    A, L = difference(n, 1), difference(n, 2)
    b = A @ np.sin(np.linspace(0, 6, n)) + 1e-3 * normal(n - 1)
    result = pjbd.regularize(A, L, b, **options)
    # In terms of the slopes there is no null space.
    smoothing = sp.eye(n - 1) + result.lambda_**2 * difference(n - 1, 1).T @ difference(n - 1, 1)
    x = -np.append(0, np.cumsum(sp.linalg.spsolve(smoothing.tocsc(), b)))
    assert distance(result.x, x - x.mean()) < 1e-5


@pytest.mark.parametrize("n", [200, 2500])
@pytest.mark.parametrize("options", [{"lambda_": 2.0}, {"noise_level": 0.3}, {}])
def test_nearly_everything_is_in_the_null_space(n, options):
    mixing = normal(30, n) * np.geomspace(1, 10, n)
    A, L = normal(40, 30) * np.geomspace(1, 1e-2, 30) @ mixing, normal(29, 30) @ mixing
    b = A @ normal(n)
    b += 0.03 * np.linalg.norm(b) * normal(40)
    result = pjbd.regularize(A, L, np.c_[b, -b], **options)
    assert distance(result.x[:, 1], shortest(A, L, -b, result.lambda_[1])) < 1e-5


def test_edges_beside_a_null_space():
    A, _, b = slopes(40)
    result = pjbd.regularize(A, "diff1", b, lambda_=0.3, penalty="l1")
    shrunk = np.sign(b) * np.maximum(abs(b) - 0.3**2 / 2, 0)
    assert distance(result.x, np.linalg.pinv(A) @ shrunk) < 1e-3


@pytest.mark.parametrize("name", ["gravity", "deriv2", "shaw"])
@pytest.mark.parametrize("options", [{}, {"noise_level": 0.01}, {"rule": "lcurve"}])
def test_the_default_tolerance_follows_a_single_precision_operator(name, options):
    A, L, b, _ = noisy_equation(name, 100)
    result = pjbd.regularize(in_single_precision(A), L, b, **options)
    assert 1e-5 < result.settings["tol"] <= 1e-3
    assert distance(result.x, Dense(A, L, b).x(result.lambda_)) < result.settings["tol"]


def test_a_large_single_precision_blur():
    n = 3000
    A = sp.diags(np.exp(-(np.linspace(-3, 3, 41) ** 2)) / 12, range(-20, 21), (n, n), format="csr")
    L, b = difference(n, 1), A @ np.sign(np.sin(np.arange(n) / 70)) + 0.01 * normal(n)
    result = pjbd.regularize(in_single_precision(A), L, b, noise_norm=0.01 * n**0.5)
    x = sp.linalg.spsolve((A.T @ A + result.lambda_**2 * L.T @ L).tocsc(), A.T @ b)
    assert distance(result.x, x) < result.settings["tol"]
    with pytest.raises(pjbd.NotConverged, match="precision of A.*tol="):
        pjbd.regularize(in_single_precision(A), L, b, lambda_=result.lambda_, tol=1e-9)
