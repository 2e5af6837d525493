"""Each refiner on its own, and the products that a costly operator is asked for."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.regularizing import LARGE, SMALL, regularize, round_by_round

import pjbd
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.convert import as_pair
from pjbd.pencil.pencil import Pencil
from pjbd.tikhonov.l2.refiners import Refiners
from pjbd.tikhonov.l2.subspace import Subspace
from pjbd.tikhonov.memory import least_bytes
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.tikhonov.problem import Limits, Problem
from pjbd.tikhonov.right_hand_side import RightHandSide
from regularize_products import Counted, hybrid

pytestmark = pytest.mark.parallel

A, L, B, NOISE = noisy_equation("gravity", 160)


@pytest.mark.parametrize(
    ("name", "limits", "form"),
    [
        ("ProcessRefiner", SMALL, np.asarray),
        ("GradientRefiner", LARGE, aslinearoperator),
        ("GolubKahan", SMALL, aslinearoperator),
    ],
)
def test_each_estimate_bounds_the_error(comm, name, limits, form):
    A, L, b, _ = noisy_equation("gravity", 40)
    exact, options = Dense(A, L, b / la.norm(b)).x(0.5), TikhonovOptions(lambda_=0.5)
    with (
        as_pair(form(A), L, comm) as pair,
        destroying(Projector(Pencil(pair.A, pair.L)), comm) as inner,
    ):
        local = b[slice(*inner.pencil.A.row_range)]
        problem = Problem(inner, options, np.ones(len(local)), {}, limits)
        refiners, rhs = Refiners(problem), RightHandSide(problem.A, local, None, options)
        refiners.start(rhs, None)
        assert type(refiners.current).__name__ == name
        space, problem.budget.cap = Subspace(problem.complement, rhs.b, 40), 100
        for enough in (1e-2, 1e-4, 1e-6, 1e-9, 1e-9, 1e-9):
            x, estimate = refiners.current.refine(space, 0.5, enough=enough)
            assert la.norm(gather_rows(comm, x) - exact) <= estimate
    assert estimate <= 1e-9


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve", None])
def test_every_rule_on_one_krylov_space(order, rule):
    L, counted = np.diff(np.eye(160), order, axis=0), Counted(aslinearoperator(A))
    told = {"noise_norm": NOISE} if rule == "discrepancy" else {}
    result = pjbd.regularize(counted, sp.csr_matrix(L), B, rule=rule, **told)
    dense, tried = Dense(A, L, B), result.curve["lambda"]
    assert result.settings["method"] == "golub-kahan" and counted.products < 100
    assert distance(result.x, dense.x(result.lambda_)) < 1e-5
    if rule == "discrepancy":
        assert result.lambda_ == pytest.approx(dense.discrepancy(NOISE, result.lambda_), rel=1e-5)
    elif rule:
        # The space holds the largest values, so the probe leaves little to chance.
        function = dense.gcv if rule == "gcv" else lambda lam: -dense.curvature(lam)
        near = max(tried[0], result.lambda_ / 10), min(tried[-1], 10 * result.lambda_)
        assert result.lambda_ == pytest.approx(dense.least(function, *near), rel=0.05)


def test_the_products_are_near_those_of_a_hybrid_method_on_any_mesh():
    counts = []
    for n in (200, 800):
        A, _, b, noise = noisy_equation("deriv2", n, level=0.001)
        L = sp.identity(n, format="csr")
        ours, theirs = Counted(aslinearoperator(A)), Counted(aslinearoperator(A))
        assert (
            distance(pjbd.regularize(ours, L, b, noise_norm=noise).x, hybrid(theirs, L, b, noise))
            < 1e-5
        )
        counts.append(ours.products)
        assert ours.products <= theirs.products + 12
    assert counts[1] <= counts[0] + 6


@pytest.mark.parametrize("told", [{"noise_norm": NOISE}, {}], ids=str)
def test_a_transpose_with_one_wrong_entry_is_refused(told):
    wrong = A.copy()
    wrong[40, 50] += 0.01 * la.norm(A)
    with pytest.raises(pjbd.InputError, match="transpose of A does not match"):
        pjbd.regularize(LinearOperator(A.shape, A.dot, wrong.T.dot, dtype=float), L, B, **told)


def test_the_range_ends_soon_below_the_last_value():
    rng, values = np.random.default_rng(2), np.geomspace(1, 0.01, 30)
    wide = values[:, None] * la.orth(rng.standard_normal((200, 30))).T
    b = values * rng.standard_normal(30) + 0.001 * rng.standard_normal(30)
    result = pjbd.regularize(aslinearoperator(wide), "identity", b, rule="gcv")
    dense = Dense(wide, np.eye(200), b)
    assert result.curve["lambda"][0] > values[-1] / 30
    assert result.lambda_ == pytest.approx(dense.least(dense.gcv, 1e-6, 1), rel=0.05)


@pytest.mark.parametrize("told", [{"noise_norm": NOISE}, {"rule": "gcv"}], ids=str)
def test_a_full_krylov_space_is_handed_on(told):
    A, _, b, noise = noisy_equation("deriv2", 120, level=1e-4)
    told = {"noise_norm": noise} if "noise_norm" in told else told
    result = regularize(Limits(krylov_vectors=12), aslinearoperator(A), "identity", b, **told)
    assert "method" not in result.settings and result.steps > 12
    assert distance(result.x, Dense(A, np.eye(120), b).x(result.lambda_)) < 1e-5


def test_a_krylov_space_resumes(shared_tmp):
    problem = {"A": aslinearoperator(A), "L": "diff1", "b": B}
    whole, (result, stops) = pjbd.regularize(**problem), round_by_round(shared_tmp, **problem)
    assert stops > 4 and result.settings["method"] == "golub-kahan"
    assert distance(result.x, whole.x) < 1e-4 and result.steps <= whole.steps + 2


def test_a_space_that_was_handed_on_resumes(shared_tmp):
    A, _, b, noise = noisy_equation("deriv2", 120, level=1e-3)
    problem = {"A": aslinearoperator(A), "L": "identity", "b": b, "noise_norm": noise}
    whole = regularize(limits := Limits(krylov_vectors=8), **problem)
    result, _ = round_by_round(shared_tmp, limits, **problem)
    assert "method" not in result.settings and result.steps <= whole.steps + 2
    assert distance(result.x, Dense(A, np.eye(120), b).x(result.lambda_)) < 1e-5


@pytest.mark.parametrize("rule", [None, "gcv"])
def test_a_space_that_fills_the_memory_is_restarted(comm, rule):
    A, L, b, _ = noisy_equation("deriv2", 60)
    least = least_bytes(60 + 60 + 59, TikhonovOptions()) / comm.size
    whole = regularize(Limits(dense_columns=0), A, L, b, rule=rule)
    result = regularize(Limits(dense_columns=0, memory=least), A, L, b, rule=rule)
    assert whole.steps > 40 and result.lambda_ == pytest.approx(whole.lambda_, rel=1e-2)
    assert distance(result.x, Dense(A, L, b).x(result.lambda_)) < 1e-5
    with pytest.raises(pjbd.InputError, match="memory.*about 30 unknowns would fit"):
        regularize(Limits(memory=0.505 * least), A, L, b)
