"""Newton's systems in each structure, and large problems that only they can solve."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import dense_nonneg, distance, grid_operator
from support.regularizing import LARGE, SMALL, regularize

import pjbd
from pjbd.tikhonov.convex.newton import BandedSystem, DenseSystem, Linearization

RNG = np.random.default_rng(0)
TIMES = np.logspace(-3, 1, 60)


def bump(times, centre):
    return np.exp(-(np.log10(times / centre) ** 2) / 0.08)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("structure", ["dense", "banded", "low rank"])
def test_each_system_solves_the_same_equations(structure, grouped):
    n, shuffle = 30, RNG.permutation(30)
    L = sp.diags([1.0, -2, 1], [0, 1, 2], (28, n), format="csr")[:, shuffle]
    A = sp.diags([1.0, 2, 1], [-1, 0, 1], (n, n), format="csr")[:, shuffle]
    A = sp.csr_matrix(RNG.standard_normal((5, n))) if structure == "low rank" else A
    sums = sp.kron(sp.identity(14), [[1, 1]], "csr") if grouped else None
    if structure == "dense":
        system = DenseSystem((A.T @ A).toarray(), L)
    else:
        system = BandedSystem(A.T @ A if structure == "banded" else sp.csr_matrix((n, n)), L, sums)
        system.rows = A.toarray()[: 5 * (structure == "low rank")]
        assert system.band <= 8
    step = Linearization(0.3, *RNG.random((2, n)), RNG.standard_normal(28))
    E, t = np.eye(28), np.ones(28)
    if grouped:
        E, t = np.kron(np.eye(14), [[0.9, -0.2], [-0.2, 0.7]]), np.repeat(RNG.random(14), 2)
        step = replace(step, t=t, E=sp.csr_matrix(E))
    gram, dense = (A.T @ A).toarray(), L.toarray()
    whole = np.block([[gram + np.diag(step.diagonal), 0.3 * dense.T], [E @ dense, -np.diag(t)]])
    expected = la.solve(whole, -np.r_[step.g, step.y])
    assert distance(np.concatenate(system.solve(step)), expected) < 1e-8
    assert distance(system.normal(step.g), gram @ step.g) < 1e-12


@pytest.mark.parametrize("lowest", [1.0, -1.0], ids=["definite", "indefinite"])
@pytest.mark.parametrize("shape", [(3, 35), (37, 41)], ids=["padded", "wide"])
def test_a_band_of_several_blocks_beside_a_low_rank(shape, lowest):
    L, rng = sp.csr_matrix(grid_operator(shape)[0]), np.random.default_rng(1)
    n = L.shape[1]
    system = BandedSystem(sp.csr_matrix((n, n)), L, None)
    system.rows = rng.standard_normal((7, n))
    step = Linearization(0.3, *rng.random((2, n)), rng.standard_normal(L.shape[0]))
    step.diagonal[n // 2] = 10 * lowest
    dx, p = system.solve(step)
    assert distance(system.normal(dx) + step.diagonal * dx + 0.3 * (L.T @ p), -step.g) < 1e-8


@pytest.mark.parallel
def test_a_long_trend():
    n, lam = 6000, 200.0
    b = np.interp(np.arange(n), [0, 1000, 3500, n], [0, 8, 3, 7])
    b += np.random.default_rng(1).standard_normal(n)
    result = pjbd.regularize("identity", "diff2", b, lambda_=lam, penalty="l1")
    # The multiplier is the twice summed residual. It is at most 1, and the sign of each kink.
    p, kinks = np.cumsum(np.cumsum(2 * (b - result.x))) / lam**2, np.diff(result.x, 2)
    assert result.settings["precond_method"] == "banded lu"
    assert abs(p).max() < 1 + 1e-4 and abs(p[-2:]).max() < 1e-4
    assert p[:-2] @ kinks == pytest.approx(abs(kinks).sum(), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_relaxation_map(form):
    times = np.logspace(-3, 1, 40)
    one = np.exp(-np.logspace(-3, 1, 9)[:, None] / times)
    A = np.kron(1 - 2 * one, one)
    b = A @ np.kron(bump(times, 0.05), bump(times, 0.02))
    b += 0.02 * np.random.default_rng(1).standard_normal(81)
    result = pjbd.regularize(form(A), "identity", b, lambda_=0.1, nonneg=True)
    assert "A of rank" in result.settings["precond_method"]
    # With L = I, x is the positive part of Aᵀ(b − Ax) / λ².
    free = result.x > 1e-7
    x = np.zeros(1600)
    x[free] = A[:, free].T @ la.solve(A[:, free] @ A[:, free].T + 0.01 * np.eye(81), b)
    assert distance(np.maximum(A.T @ (b - A @ x), 0) / 0.01, x) < 1e-6
    assert distance(result.x, x) < 1e-4


def decay(seed):
    A = np.exp(-0.01 * np.arange(1, 201)[:, None] / TIMES)
    x = bump(TIMES, 0.04) + 0.6 * bump(TIMES, 0.5)
    return A, x, A @ x + 0.02 * np.random.default_rng(seed).standard_normal(200)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [0, 1])
def test_the_default_under_the_bound_is_near_the_best(seed):
    A, x, b = decay(seed)
    result, eye = pjbd.regularize(A, "identity", b, nonneg=True), np.eye(60)
    best = min(distance(dense_nonneg(A, eye, b, lam), x) for lam in np.logspace(-3, 1, 17))
    assert distance(result.x, dense_nonneg(A, eye, b, result.lambda_)) < 1e-4
    assert distance(result.x, x) < 2 * best and len(result.curve["drift"]) == 10


@pytest.mark.parallel
@pytest.mark.parametrize("limits", [SMALL, LARGE], ids=["interior point", "admm"])
def test_the_default_under_the_bound_resumes(shared_tmp, limits):
    A = la.toeplitz(0.6 ** np.arange(20))
    b = A @ np.maximum(np.sin(np.arange(20) / 2), 0) + 0.05 * np.random.default_rng(2).normal(
        size=20
    )
    problem = {"A": A, "L": "diff1", "b": b, "nonneg": True}
    whole, stored = regularize(limits, **problem), {"out": shared_tmp, "resume": True}
    for cap in (8, whole.steps - 12, whole.steps - 7):
        with pytest.raises(pjbd.NotConverged) as stopped:
            regularize(limits, **problem, **stored, max_steps=cap)
        assert stopped.value.result.x.min() >= 0
    result = regularize(limits, **problem, **stored)
    assert result.lambda_ == pytest.approx(whole.lambda_, rel=1e-2)
    assert result.steps <= whole.steps + 4
    expected = dense_nonneg(A, np.diff(np.eye(20), axis=0), b, result.lambda_)
    assert distance(result.x, expected) < 2e-3
