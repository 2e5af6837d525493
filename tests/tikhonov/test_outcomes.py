"""What is said when a rule has no good answer, bad input, and stopping and resuming."""

import numpy as np
import pytest
import scipy.linalg as la
from support.dense_tikhonov import Dense, distance, noisy_equation
from support.regularizing import LARGE, regularize, round_by_round

import pjbd
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import PETSc

A, L, B, NOISE = noisy_equation("gravity", 24)


def well_posed():
    rng = np.random.default_rng(0)
    tall = rng.standard_normal((30, 6))
    return tall, tall @ rng.standard_normal(6), rng.standard_normal(30)


@pytest.mark.parallel
def test_a_discrepancy_below_the_least_residual():
    tall, exact, e = well_posed()
    with pytest.raises(pjbd.NotConverged, match="cannot be reached.*not go below") as caught:
        pjbd.regularize(tall, "diff1", exact + e, noise_norm=0.1)
    assert distance(caught.value.result.x, la.lstsq(tall, exact + e)[0]) < 1e-3


def test_a_discrepancy_that_the_null_space_meets():
    with pytest.raises(pjbd.NotConverged, match="cannot be reached.*not go above") as caught:
        pjbd.regularize(A, L, B, noise_level=0.9)
    image = A.sum(axis=1)
    assert distance(caught.value.result.x, np.full(24, image @ B / (image @ image))) < 1e-3
    with pytest.raises(pjbd.NotConverged, match="cannot be reached"):
        pjbd.regularize(A, L, B, noise_level=0.9, rule="iteration")


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rule": "iteration"},
        {"penalty": "l1"},
        {"penalty": "tv", "nonneg": True},
        {"nonneg": True},
        {"nonneg": True, "x0": [-1.0, 0, 0]},
        {"weights": [1, 2, 1]},
    ],
    ids=str,
)
def test_a_discrepancy_where_a_fits_nothing(options):
    model, b = np.diag([1.0, 1, 0]), np.array([options.get("x0", [0])[0], 0, 1.0])
    with pytest.raises(pjbd.NotConverged, match="cannot be reached.*not go below"):
        pjbd.regularize(model, "diff1", b, noise_norm=0.1, **options)
    if "rule" not in options:
        with pytest.raises(pjbd.NotConverged, match="cannot be reached.*not go above"):
            pjbd.regularize(model, "diff1", b, noise_norm=5.0, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"penalty": "l1"}, {"nonneg": True}], ids=str)
def test_only_the_column_that_is_out_of_reach_fails(options):
    b = np.array([[1, 2, 0.05], [0, 0, 1], [0, 0, 0.101]]).T
    with pytest.raises(pjbd.NotConverged, match="^column 2: the discrepancy[^:]*:[^:]*$") as caught:
        pjbd.regularize(np.diag([1.0, 1, 0]), "identity", b, noise_norm=0.1, **options)
    np.testing.assert_allclose(caught.value.result.residual_norm, [0.101, 1, 0.101], rtol=1e-4)


def test_gcv_at_either_edge():
    tall, exact, e = well_posed()
    result = pjbd.regularize(tall, "identity", exact)
    assert "lower edge" in result.notes[0]
    assert distance(tall @ result.x, exact) < 1e-6
    outside = e - tall @ la.lstsq(tall, e)[0]
    assert "upper edge" in pjbd.regularize(tall, "identity", outside + 1e-3 * exact).notes[0]


def test_equal_matrices_give_the_rules_nothing_to_go_by():
    assert "flat" in pjbd.regularize(np.eye(24), "identity", B).notes[0]
    with pytest.raises(pjbd.NotConverged, match="no corner"):
        pjbd.regularize(np.eye(24), "identity", B, rule="lcurve")


def test_doubtful_optima_are_noted():
    A, L, b, _ = noisy_equation("shaw", 48, level=0.005)
    assert "second, blunter corner" in pjbd.regularize(A, L, b, rule="lcurve").notes[0]
    # Noise that happens to lie along one small singular vector lures GCV there.
    U = la.svd(A)[0]
    lure = U[:, 11] * 3.5 * 0.005 * la.norm(b) / np.sqrt(48)
    lured = pjbd.regularize(A, "identity", b - U[:, 11] * (U[:, 11] @ b) + lure, rule="gcv")
    assert la.norm(lured.x) > 100
    assert "nearly as low" in lured.notes[0]


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"lambda_": 2.0}, {"noise_level": 0.1}])
def test_nothing_to_fit(options):
    assert not pjbd.regularize(A, L, np.zeros(24), **options).x.any()
    prior = np.arange(24.0)
    assert (pjbd.regularize(np.eye(24), L, prior, x0=prior, **options).x == prior).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tau": 1e-6, "tol": 1e-15}, "leave tau to auto"),
        ({"tol": 1e-15, "lambda_": 1e-6}, "rounding allows no more"),
        ({"max_steps": 1, "scale": 1e3}, "raise max_steps"),
    ],
)
def test_an_unmet_tolerance_is_never_called_converged(options, cause):
    A, L, b, _ = noisy_equation("gravity", 150)
    with pytest.raises(pjbd.NotConverged, match=cause) as caught:
        pjbd.regularize(A, L, b, **{"lambda_": 0.01, "tol": 1e-9} | options)
    assert np.isfinite(caught.value.result.x).all()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"b": B[1:]}, "b has 23 entries, but A has 24 rows"),
        ({"b": np.where(np.arange(24) == 22, np.nan, B)}, "b has NaN at entry 23"),
        ({"b": B, "weights": B + 1j}, "weights must be real"),
        ({"b": "b.npy"}, "array of numbers"),
        ({"x0": np.ones(3)}, "x0 has 3 entries, but A has 24 columns"),
        ({"lambda_": -1.0}, "lambda_ must be"),
        ({"lambda_": 1.0, "noise_level": 0.1}, "fixed lambda"),
        ({"noise_norm": 1.0, "noise_level": 0.1}, "not both"),
        ({"noise_level": 5}, "noise_level must be"),
        ({"rule": "discrepancy"}, "needs the noise"),
        ({"rule": "gcv", "noise_norm": 1.0}, "takes no noise"),
        ({"rule": "best"}, "rule must be one of"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(pjbd.InputError, match=cause):
        pjbd.regularize(**{"A": A, "L": L, "b": B} | arguments)


@pytest.mark.parallel
def test_b_in_any_shape_and_petsc_objects(comm):
    expected = Dense(A, L, B).x(0.3)
    for b in (B[None], B[:, None], B.reshape(4, 6), np.asfortranarray(B.reshape(4, 6)), list(B)):
        assert distance(pjbd.regularize(A, L, b, lambda_=0.3).x, expected) < 1e-8
    mat = from_local_rows(A[slice(*owned_range(24, comm))], A.shape, comm)
    on_last_rank = B[: 24 * (comm.rank == comm.size - 1)].copy()
    vec = PETSc.Vec().createWithArray(on_last_rank, (len(on_last_rank), 24), comm=comm)
    x = pjbd.regularize(mat, "diff1", vec, lambda_=0.3).x
    assert distance(gather_rows(comm, x.array_r), expected) < 1e-8
    for item in (mat, vec, x):
        item.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize("rule", ["gcv", "iteration"])
def test_stopped_after_every_round_and_resumed(shared_tmp, rule):
    options = {"rule": rule, "noise_norm": NOISE if rule == "iteration" else None}
    whole = regularize(LARGE, A, L, B, **options)
    result, stops = round_by_round(shared_tmp, LARGE, A=A, L=L, b=B, **options)
    assert stops >= 2
    assert distance(result.x, whole.x) < 1e-5
    assert result.steps <= 1.1 * whole.steps
    with pytest.raises(pjbd.InputError, match="another run"):
        pjbd.regularize(A, L, 2 * B, **options, out=shared_tmp, resume=True)


def test_a_run_that_met_its_cap_goes_on_with_a_larger_one(tmp_path):
    with pytest.raises(pjbd.NotConverged) as caught:
        pjbd.regularize(A, L, B, max_steps=10, out=tmp_path)
    assert caught.value.result.steps == 10
    resumed, whole = pjbd.regularize(A, L, B, out=tmp_path, resume=True), pjbd.regularize(A, L, B)
    assert resumed.lambda_ == pytest.approx(whole.lambda_, rel=1e-5)
    assert resumed.steps <= 1.1 * whole.steps
