"""`nonneg`, l1 and tv against dense solutions, by both methods."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import (
    dense_l1,
    dense_nonneg,
    dense_tv,
    distance,
    grid_operator,
    noisy_equation,
)
from support.regularizing import LARGE, SMALL, STRUCTURED, regularize

import pjbd

SHAPE = (5, 6)
L, POINTS = grid_operator(SHAPE)
RNG = np.random.default_rng(0)
A = RNG.random((40, 30)) ** 8
NOISE = 0.1 * RNG.standard_normal(40)
B = A @ np.pad(np.ones((3, 3)), ((1, 1), (2, 1))).ravel() + NOISE
KINDS = [("l2", True), ("l1", False), ("l1", True), ("tv", False), ("tv", True)]


@cache
def reference(penalty, nonneg, lam):
    if penalty == "l2":
        return dense_nonneg(A, L, B, lam)
    if penalty == "l1":
        return dense_l1(A, L, B, lam, nonneg)
    return dense_tv(A, L, POINTS, B, lam, nonneg)


@pytest.fixture(params=[SMALL, STRUCTURED, LARGE], ids=["dense", "banded", "admm"])
def solve(request):
    return partial(regularize, request.param)


@pytest.mark.parallel
@pytest.mark.parametrize(("penalty", "nonneg"), KINDS)
def test_a_given_lambda(solve, penalty, nonneg):
    form = aslinearoperator if nonneg else sp.csr_matrix
    precond = "none" if penalty == "tv" and solve.args[0] is LARGE else "auto"
    options = {"penalty": penalty, "nonneg": nonneg, "precond": precond}
    result = solve(form(A), "grad:5x6", B, lambda_=0.2, **options)
    assert result.settings["method"] == ("admm" if solve.args[0] is LARGE else "interior point")
    assert distance(result.x, reference(penalty, nonneg, 0.2)) < 1e-3
    assert (result.x.min() == 0) if nonneg else (result.x.min() < 0)


def test_the_references_differ():
    solutions = [reference(*kind, 0.2) for kind in KINDS]
    assert min(distance(a, b) for i, a in enumerate(solutions) for b in solutions[:i]) > 3e-3


@pytest.mark.parallel
def test_the_discrepancy_principle(solve):
    noise = la.norm(NOISE)
    result = solve(sp.csr_matrix(A), L, B, noise_norm=noise, penalty="l1", nonneg=True)
    expected = reference("l1", True, result.lambda_)
    assert la.norm(A @ expected - B) == pytest.approx(1.01 * noise, rel=2e-3)
    assert distance(result.x, expected) < 1e-3
    assert result.lambda_ in result.curve["lambda"]


def test_a_tighter_tolerance_is_met(solve):
    result = solve(A, L, B, lambda_=0.2, penalty="l1", tol=1e-8)
    assert distance(result.x, reference("l1", False, 0.2)) < 1e-7


def test_the_bound_is_on_x_and_the_penalty_on_its_change(solve):
    x0 = np.linspace(-1, 1, 30)
    result = solve(A, L, B, lambda_=0.5, nonneg=True, x0=x0)
    assert result.x.min() == 0 and distance(result.x, dense_nonneg(A, L, B, 0.5, x0)) < 1e-3
    shifted = solve(A, L, B + A @ x0, lambda_=0.2, penalty="l1", x0=x0)
    assert distance(shifted.x - x0, reference("l1", False, 0.2)) < 1e-3


def test_units_and_extremes(solve):
    scaled = solve(1e-6 * A, 1e4 * L, 1e8 * B, lambda_=0.2 * 1e-1, penalty="tv")
    assert distance(1e-14 * scaled.x, reference("tv", False, 0.2)) < 1e-3
    ones = A.sum(axis=1)
    flat = solve(A, L, B, lambda_=30.0, penalty="tv")
    assert distance(flat.x, np.full(30, ones @ B / (ones @ ones))) < 1e-3
    assert not solve(A, L, -abs(B), lambda_=1.0, nonneg=True).x.any()


def test_an_ill_posed_problem_is_solved_to_its_last_digits():
    A, L, b, _ = noisy_equation("shaw", 64, level=0.001)
    result = pjbd.regularize(A, L, b, lambda_=1e-3, nonneg=True)
    assert distance(result.x, dense_nonneg(A, L, b, 1e-3)) < 1e-4
    alike = [pjbd.regularize(A, "diff1", b, lambda_=0.01, penalty=p).x for p in ("tv", "l1")]
    assert distance(*alike) < 1e-8


@pytest.mark.parametrize(("level", "side"), [(0.001, "below"), (0.9, "above")])
def test_a_discrepancy_out_of_reach(solve, level, side):
    with pytest.raises(pjbd.NotConverged, match=f"cannot be reached.*not go {side}"):
        solve(A, L, B, noise_level=level, penalty="tv", nonneg=True)


def test_too_few_steps_are_not_called_converged(solve):
    with pytest.raises(pjbd.NotConverged, match="raise .*max.steps") as caught:
        solve(A, L, B, lambda_=0.2, penalty="tv", nonneg=True, max_steps=1)
    assert caught.value.result.error_estimate > 1e-3 and caught.value.result.x.min() >= 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"penalty": "tv", "rule": "gcv"}, 'rule="gcv" does not apply to penalty="tv"'),
        ({"nonneg": True, "rule": "iteration", "noise_level": 0.1}, "not apply to nonneg=True"),
        ({"penalty": "l1"}, "give lambda_"),
        ({"penalty": "l0", "lambda_": 1.0}, "penalty must be one of"),
        ({"penalty": "l1", "lambda_": 1.0, "tau": 0.1}, "tau does not apply"),
        ({"penalty": "tv", "lambda_": 1.0, "L": "diff2:5x6"}, "needs a gradient"),
        ({"penalty": "tv", "lambda_": 1.0, "L": "identity"}, "needs a gradient"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(pjbd.InputError, match=cause):
        pjbd.regularize(**{"A": A, "L": L, "b": B} | options)
