"""Weights, many right-hand sides, and the named matrices."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.dense_tikhonov import Dense, dense_nonneg, distance, grid_operator, noisy_equation
from support.regularizing import LARGE, SMALL, STRUCTURED, regularize

import pjbd
from pjbd.api.jobs.library_call import as_vecs
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import local_dense
from pjbd.problems.operators import named_operator

A, L, B, NOISE = noisy_equation("deriv2", 30)
RNG = np.random.default_rng(0)
WEIGHTS = RNG.uniform(0.5, 2, 30) * (np.arange(30) % 4 > 0)
COLUMNS = B[:, None] * [1, -300, 1e-3] * (1 + 0.004 * RNG.standard_normal((30, 3)))


@pytest.mark.parallel
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, aslinearoperator])
def test_a_zero_weight_removes_its_row(form):
    kept = WEIGHTS > 0
    dense = Dense((WEIGHTS[:, None] * A)[kept], L, (WEIGHTS * B)[kept])
    result = pjbd.regularize(form(A), L, np.where(kept, B, np.nan), weights=WEIGHTS, rule="gcv")
    assert result.lambda_ == pytest.approx(dense.least(dense.gcv, 1e-4, 10), rel=1e-4)
    assert distance(result.x, dense.x(result.lambda_)) < 1e-5
    assert result.residual_norm == pytest.approx(dense.residual(result.lambda_), rel=1e-6)


def test_weights_with_a_bound_and_with_an_estimated_trace():
    b = B - B.mean() / 2
    bounded = pjbd.regularize(A, L, b, weights=WEIGHTS, lambda_=0.01, nonneg=True)
    assert distance(bounded.x, dense_nonneg(WEIGHTS[:, None] * A, L, WEIGHTS * b, 0.01)) < 1e-4
    padded = np.vstack([A, np.ones((50, 30))]), L, np.r_[B, np.ones(50)]
    masked = regularize(LARGE, *padded, weights=np.arange(80) < 30, rule="gcv")
    assert masked.lambda_ == pytest.approx(regularize(LARGE, A, L, B, rule="gcv").lambda_, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [{"lambda_": 0.01}, {"noise_level": 0.02}, {}, {"rule": "lcurve"}], ids=str
)
def test_columns_share_one_decomposition(options):
    result = pjbd.regularize(A, L, COLUMNS, weights=WEIGHTS, **options)
    assert result.steps == 1 and result.x.shape == (30, 3) and len(result.curve) == 3
    kept = WEIGHTS > 0
    for b, x, lam in zip((WEIGHTS * COLUMNS.T)[:, kept], result.x.T, result.lambda_, strict=True):
        dense = Dense((WEIGHTS[:, None] * A)[kept], L, b)
        assert distance(x, dense.x(lam)) < 1e-5
        if "noise_level" in options:
            assert lam == pytest.approx(dense.discrepancy(0.02 * la.norm(b), lam), rel=1e-5)
        elif "rule" in options:
            corner = dense.least(lambda t, dense=dense: -dense.curvature(t), 1e-4, 10)
            assert lam == pytest.approx(corner, rel=1e-4)
        elif not options:
            assert lam == pytest.approx(pjbd.regularize(dense.A, L, b).lambda_, rel=1e-3)


@pytest.mark.parametrize("rows", [slice(0, 30, 2), np.arange(90) % 30], ids=["wide", "tall"])
def test_columns_of_other_shapes_and_priors(rows):
    b = COLUMNS[rows] * (1 + 0.01 * np.random.default_rng(1).standard_normal((len(A[rows]), 3)))
    x0 = np.outer(np.linspace(0, 0.1, 30), [1, -300, 1e-3])
    result = pjbd.regularize(aslinearoperator(A[rows]), L, b, x0=x0, rule="gcv")
    for i, lam in enumerate(result.lambda_):
        dense = Dense(A[rows], L, b[:, i], x0[:, i])
        assert dense.gcv(lam) <= 1.0001 * dense.gcv(dense.least(dense.gcv, 1e-4, 10))
        assert distance(result.x[:, i], dense.x(lam)) < 1e-5


@pytest.mark.parallel
def test_each_column_has_its_own_outcome():
    b = np.column_stack([COLUMNS[:, 0], np.zeros(30), COLUMNS[:, 2]])
    for limits in (SMALL, STRUCTURED, LARGE):
        with pytest.raises(pjbd.NotConverged, match="^column 3: the discrepancy") as caught:
            regularize(limits, aslinearoperator(A), L, b, noise_norm=2 * NOISE)
        result = caught.value.result
        assert result.notes[0].startswith("column 2: A can fit no part")
        assert result.residual_norm[0] == pytest.approx(2.02 * NOISE, rel=1e-5)
        assert f"{result.lambda_[0]:.6e}" in repr(result) and "column 3" in repr(result)


@pytest.mark.parallel
def test_identity_for_a_and_vecs_for_columns(comm):
    expected = np.column_stack([Dense(np.eye(30), L, b).x(2.0) for b in COLUMNS.T])
    for second in ("diff1", L):
        assert (
            distance(pjbd.regularize("identity", second, COLUMNS, lambda_=2.0).x, expected) < 1e-8
        )
    vecs = as_vecs(comm, COLUMNS * 2 if comm.rank == 0 else COLUMNS[:0])
    matrix = named_operator("diff1", 30, comm)
    found = pjbd.regularize("2*identity", matrix, vecs, lambda_=4.0).x
    assert distance(np.array([gather_rows(comm, x.array_r) for x in found]).T, expected) < 1e-8
    for item in (*vecs, *found, matrix):
        item.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 5), (6, 2)])
def test_second_differences_on_a_grid(comm, shape):
    matrix = named_operator("diff2:" + "x".join(map(str, shape)), int(np.prod(shape)), comm)
    np.testing.assert_array_equal(
        gather_rows(comm, local_dense(matrix)), grid_operator(shape, 2)[0]
    )
    matrix.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weights": np.r_[np.ones(29), -2]}, "weights has -2 at entry 30 .*negative"),
        ({"weights": np.r_[np.ones(29), np.nan]}, "weights has NaN at entry 30"),
        ({"weights": np.zeros(30)}, "only zeros"),
        ({"weights": np.ones((30, 2))}, r"weights has 60 entries \(30 x 2\), but A has 30 rows"),
        ({"b": COLUMNS.T}, r"b has 90 entries \(3 x 30\)"),
        ({"b": COLUMNS, "x0": np.ones((30, 2))}, "x0 has 60 entries"),
        ({"A": "diff1"}, "A must be a matrix or 'identity'"),
        ({"A": "identity", "L": "diff2:2x2"}, "at least 3 points along an axis"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(pjbd.InputError, match=cause):
        pjbd.regularize(**{"A": A, "L": L, "b": B} | arguments)
