"""`pjbd.regularize` against dense solutions."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import Dense, distance, noisy_equation, random_problem
from support.regularizing import LARGE, regularize

import pjbd
from pjbd.parallel.layout import random_entries
from pjbd.problems.inverse import EQUATIONS
from pjbd.tikhonov.l2.trace import PROBE_STREAM
from rule_errors import RULES, errors

TOL = 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("name", EQUATIONS)
def test_fixed_lambda_and_discrepancy(name):
    A, L, b, noise = noisy_equation(name, 150)
    dense = Dense(A, L, b)
    chosen = pjbd.regularize(A, "diff1", b, noise_level=noise / la.norm(b))
    lam = dense.discrepancy(noise, chosen.lambda_)
    assert chosen.lambda_ == pytest.approx(lam, rel=TOL)
    assert distance(chosen.x, dense.x(lam)) < TOL
    assert chosen.residual_norm == pytest.approx(la.norm(A @ chosen.x - b), rel=1e-10)
    assert chosen.seminorm == pytest.approx(la.norm(L @ chosen.x), rel=1e-10)
    for fixed in (lam / 1000, lam * 1000):
        assert distance(pjbd.regularize(A, L, b, lambda_=fixed).x, dense.x(fixed)) < TOL


@pytest.mark.parallel
@pytest.mark.parametrize("rule", ["gcv", "lcurve"])
def test_the_optimum_is_global_and_the_curve_true(rule):
    A, L, b, _ = noisy_equation("shaw", 48)
    dense = Dense(A, L, b)
    result = pjbd.regularize(A, L, b, rule=rule)
    function = dense.gcv if rule == "gcv" else lambda lam: -dense.curvature(lam)
    assert result.lambda_ == pytest.approx(dense.least(function, 1e-6, 1e3), rel=1e-4)
    assert distance(result.x, dense.x(result.lambda_)) < TOL
    lam = np.array(result.curve["lambda"])
    shown = np.flatnonzero((lam > 1e-6) & (lam < 1e3))[::9]
    assert len(shown) >= 19
    own = {"gcv": dense.gcv} if rule == "gcv" else {"curvature": dense.curvature}
    for key, true in {"residual_norm": dense.residual, **own}.items():
        expected = [true(value) for value in lam[shown]]
        np.testing.assert_allclose(np.array(result.curve[key])[shown], expected, rtol=1e-2)


def test_the_dense_curvature_is_that_of_the_curve():
    A, L, b, _ = noisy_equation("gravity", 40)
    dense = Dense(A, L, b)
    solutions = [dense.x(0.5 * np.exp(step)) for step in (-0.01, 0, 0.01)]
    points = np.log([[la.norm(A @ x - b), la.norm(L @ x)] for x in solutions])
    (dx, dy), (ddx, ddy) = (points[2] - points[0]) / 2, points[0] - 2 * points[1] + points[2]
    assert dense.curvature(0.5) == pytest.approx(
        (dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3, 1e-3
    )


def check_random_problem(seed):
    """Whether it converged, which only a poor preconditioner may prevent."""
    rng = np.random.default_rng(seed)
    A, L, b, noise = random_problem(rng)
    natural = la.norm(A) / la.norm(L)
    x0 = rng.standard_normal(A.shape[1]) * la.norm(b) / la.norm(A) if seed % 5 == 0 else None
    dense = Dense(A, L, b, x0)
    reachable = dense.residual(natural * 1e-6) < 1.01 * noise < dense.residual(natural * 1e6)
    fixed = {"lambda_": natural * 10 ** rng.uniform(-4, 4)}
    options = {"noise_norm": noise} if seed % 2 and reachable else fixed
    form = [np.asarray, sp.csr_matrix, aslinearoperator][seed % 3]
    precond = rng.choice(["auto", "auto", "none", "jacobi"])
    try:
        result = pjbd.regularize(form(A), L, b, x0=x0, precond=precond, **options)
    except pjbd.NotConverged as error:
        assert precond != "auto" and "precond" in str(error), seed
        return False
    assert distance(result.x, dense.x(result.lambda_)) < TOL, seed
    if "noise_norm" in options:
        assert result.lambda_ == pytest.approx(dense.discrepancy(noise, result.lambda_), TOL), seed
    return True


def test_random_shapes_scales_and_null_spaces():
    assert sum(check_random_problem(seed) for seed in range(8, 108)) >= 97


@pytest.mark.parallel
def test_random_problems_on_any_ranks():
    assert sum(check_random_problem(seed) for seed in range(8)) >= 7


def test_a_nearly_null_vector_makes_no_false_corner():
    # Loose solves leave the null vector of L inexact, and the projected curve bends there.
    rng = np.random.default_rng(125)
    A, L, b, _ = random_problem(rng, 40)
    dense, natural = Dense(A, L, b), la.norm(A) / la.norm(L)
    best = dense.least(lambda lam: -dense.curvature(lam), natural * 1e-6, natural * 1e3)
    result = pjbd.regularize(A, L, b, rule="lcurve", precond="jacobi")
    assert result.lambda_ == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("options", [{"noise_level": 0.01}, {"rule": "gcv"}, {"rule": "iteration"}])
def test_scaling_the_data_scales_the_answer(options):
    A, L, b, _ = noisy_equation("gravity", 40)
    plain = pjbd.regularize(A, L, b, **options)
    scaled = pjbd.regularize(1e-9 * A, 1e11 * L, 1e-200 * b, **options)
    assert 1e20 * scaled.lambda_ == pytest.approx(plain.lambda_, rel=TOL)
    assert distance(1e191 * scaled.x, plain.x) < TOL


@pytest.mark.parallel
@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve"])
def test_the_path_of_large_problems(rule):
    """Matrix-free, with no preconditioner, loose solves, and an estimated trace."""
    A, L, b, noise = noisy_equation("gravity", 40)
    dense = Dense(A, L, b)
    told = {"noise_norm": noise} if rule == "discrepancy" else {}
    result = regularize(LARGE, aslinearoperator(A), L, b, rule=rule, **told)
    signs = np.sign(random_entries((0, 40), 0, PROBE_STREAM))
    functions = {
        "discrepancy": lambda lam: abs(dense.residual(lam) - 1.01 * noise),
        "gcv": lambda lam: dense.residual(lam) / (signs @ (signs - A @ Dense(A, L, signs).x(lam))),
        "lcurve": lambda lam: -dense.curvature(lam),
    }
    searched = result.curve["lambda"]
    assert result.settings["precond"] == "none"
    best = dense.least(functions[rule], searched[0], searched[-1])
    assert result.lambda_ == pytest.approx(best, rel=TOL)
    assert distance(result.x, dense.x(result.lambda_)) < TOL


@pytest.mark.parallel
def test_iteration_is_lsqr_on_the_orthonormal_factor():
    A, L, b, noise = noisy_equation("deriv2", 60, level=0.001)
    result = pjbd.regularize(A, L, b, rule="iteration", noise_norm=noise)
    Q, R = la.qr(np.vstack([A, result.settings["scale"] * L]), mode="economic")
    Q, krylov, residuals = Q[:60], (Q[:60].T @ b)[:, None], []
    while not residuals or residuals[-1] > 1.01 * noise:
        krylov = la.qr(krylov, mode="economic")[0]
        w = krylov @ la.lstsq(Q @ krylov, b)[0]
        residuals.append(la.norm(Q @ w - b))
        krylov = np.column_stack([krylov, Q.T @ (Q @ krylov[:, -1])])
    assert len(residuals) > 2
    np.testing.assert_allclose(result.curve["residual_norm"], residuals, rtol=TOL)
    assert distance(result.x, la.solve_triangular(R, w)) < TOL


@pytest.mark.parametrize(
    "options", [{"scale": 30.0}, {"tau": 0.5, "precond": "none"}, {"precond": "amg"}]
)
def test_settings_change_the_work_and_not_the_answer(options):
    A, L, b, noise = noisy_equation("gravity", 80)
    A = sp.csr_matrix(A * (abs(np.subtract.outer(range(80), range(80))) < 70))
    result = pjbd.regularize(A, L, b, lambda_=2.0, **options)
    assert distance(result.x, Dense(A.toarray(), L, b).x(2.0)) < TOL
    assert options.items() <= result.settings.items()


@pytest.mark.parametrize("name", EQUATIONS)
def test_each_rule_is_near_the_best_lambda(name):
    found = errors(name, EQUATIONS[name][1], 0.01, size=32, draws=5)
    for rule in RULES:
        assert 0.5 < np.median(found[rule]) / np.median(found["best"]) < 3, rule
