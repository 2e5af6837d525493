"""Data and operators of less than double precision, and rows of very different size."""

import itertools
import json
import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support.gsvd_checks import declined
from support.pairs.oracle import vector_defects
from support.pairs.random_pairs import difference, method_of, orthonormal, run_case
from support.pairs.user_pairs import KINDS, case_of, in_single_precision

import pjbd

pytestmark = pytest.mark.parallel
B = np.random.default_rng(0).standard_normal((120, 80)).astype(np.float32).astype(float)


def with_values(sigma, rows=60, cols=40):
    rng = np.random.default_rng(1)
    return orthonormal(rng, rows, len(sigma)) * sigma @ orthonormal(rng, cols, len(sigma)).T


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_random_pairs_of_each_kind(kind, seed, comm):
    outcome, detail = run_case(case_of(kind, 1000 * comm.size + seed, largest_n=70))
    assert outcome not in ("wrong", "unresolved"), detail


@pytest.mark.parametrize(
    ("kind", "seed", "method"),
    [
        pytest.param("scaled-rows", 725, "rjbd", id="values below the probe's floor"),
        pytest.param("scaled-rows", 6878, "rjbd", id="rounding in a left vector"),
        pytest.param("scaled-rows", 6000268, "auto", id="a refined value that noise moves later"),
        pytest.param("single-data", 3740, "auto", id="rounded zero and infinite values mixed"),
        pytest.param("common-null", 2388, "auto", id="no start vector is left"),
        pytest.param("inside", 762, "auto", id="close values two slices apart"),
        pytest.param("complex", 1201359, "rjbd", id="refined vectors are not orthogonal"),
        pytest.param("inside", 1700110, "fast", id="a probe follows a sweep with no start"),
        pytest.param("inside", 1700230, "fast", id="a shift finds too few values"),
        pytest.param("inside", 1700446, "fast", id="a target whose list reaches zero"),
        pytest.param("inside", 1702078, "fast", id="the other end takes over"),
        pytest.param("complex", 1704119, "fast", id="a lower γ fails"),
        pytest.param("general", 1705048, "fast", id="the metric gives way to the recurrence"),
        pytest.param("inside", 1702702, "fast", id="values before a cluster are locked first"),
    ],
)
def test_rare_pairs_of_the_sweep(kind, seed, method):
    with method_of(method) as option:
        outcome, detail = run_case(case_of(kind, seed), method=option)
    assert outcome not in ("wrong", "unresolved"), detail


def test_four_columns_need_no_k():
    result = pjbd.gsvd(B[:, :4], "identity")
    np.testing.assert_allclose(result.sigma, la.svdvals(B[:, :4]), rtol=1e-8)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("spread", [1, 1e6])
def test_single_precision_data_has_the_rank_that_it_had_before_rounding(which, spread):
    D = np.geomspace(1, spread, 40)
    A = (with_values([3, 2, 1]) * D).astype(np.float32)
    result = pjbd.gsvd(A, np.diag(D), which=which)
    np.testing.assert_allclose(np.sort(result.sigma), [1, 2, 3], rtol=1e-6)


def test_small_integers_in_single_precision_are_exact():
    n = 8000
    second = sp.diags([-1, 2, -1], [-1, 0, 1], (n, n), dtype=np.float32)
    result = pjbd.gsvd(second, "identity", k=1, which="smallest", tol=1e-6)
    assert result.sigma == pytest.approx(4 * np.sin(np.pi / (2 * n + 2)) ** 2, rel=1e-6)


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_rank_tol_says_what_is_zero(which):
    A = with_values([3, 2, 1, 1e-3, 1e-5, 1e-6])
    for pair, power in (((A, np.eye(40)), 1), ((np.eye(40), A), -1)):
        result = pjbd.gsvd(*pair, k=6, which=which, rank_tol=1e-4)
        np.testing.assert_allclose(np.sort(result.sigma**power), [1e-3, 1, 2, 3], rtol=1e-8)


@pytest.mark.parametrize("noise", [1e-13, 3e-14])
def test_values_before_the_noise_are_flagged_and_a_smaller_k_is_advised(noise):
    A = with_values([3, 2, 1]) + noise * B[:60, :40]
    result = declined(A, np.eye(40), "Use k=3")
    assert list(result.converged[:4]) in ([True] * 3, [True] * 3 + [False])
    assert "tol" not in result.message
    np.testing.assert_allclose(result.sigma[:3], [3, 2, 1], rtol=1e-8)


def test_a_single_precision_operator_is_told_what_it_allows():
    A, expected = in_single_precision(B), la.svdvals(B)[:5]
    message = declined(A, np.eye(80), "beyond the precision of A").message
    tol = float(re.search(r"Try tol=([\d.e-]+\d)", message)[1])
    result = pjbd.gsvd(A, "identity", tol=tol)
    assert tol <= 1e-4
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate)


def test_a_slightly_wrong_transpose_counts_in_the_estimates():
    other = B * (1 + 2e-5 * np.random.default_rng(2).standard_normal(B.shape))
    A = LinearOperator(B.shape, B.dot, other.T.dot, dtype=float)
    assert pjbd.gsvd(A, "identity", tol=1e-3).error_estimate.min() > 1e-5
    declined(A, np.eye(80), "beyond the precision of A", tol=1e-6)


@pytest.mark.parametrize("penalty", [1e16, 1e30, 1e40])
def test_boundary_conditions_by_penalty(penalty, n=12):
    second = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    edge = np.pad(np.zeros((n - 2, n - 2)), 1, constant_values=penalty)
    along = 4 * np.sin(np.pi * np.arange(1, n - 1) / (2 * n - 2)) ** 2
    K = sp.kronsum(second, second) + sp.diags(edge.ravel())
    result = pjbd.gsvd(K, "identity", which="smallest")
    np.testing.assert_allclose(result.sigma, np.sort(np.add.outer(along, along), None)[:5], 1e-8)


def test_a_value_on_faint_rows_is_not_passed_over_as_zero():
    rows = np.append(np.ones(38), [1e-15, 1e-17])[:, None]
    declined(rows * with_values(np.ones(40), 40), np.eye(40), "rounding", which="smallest")


def test_heavy_rows_cost_no_digits_where_they_do_not_count():
    """Rounding in the heavy rows is at right angles to u, and is taken out of it."""
    weights = np.where(np.arange(80) % 20, 1.0, 1e8)
    A = weights[:, None] * B[:80]
    expected = 1 / la.svdvals(la.inv(B[:80]) / weights)[:3]
    result = pjbd.gsvd(A, "identity", k=3, which="smallest")
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert max(vector_defects(A, np.eye(80), result).values()) < 1e-8


@pytest.mark.parametrize("name", ["mahindas", "hangGlider_2", "watt_2"])
def test_badly_scaled_matrices_of_the_collection(shared_data, comm, name):
    expected = json.loads((shared_data / "cases" / "values.json").read_text())[name]
    A = pjbd.read_matrix(shared_data / "cases" / f"{name}.mtx", comm)
    result = pjbd.gsvd(A, "diff1", which="smallest")
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate + 1e-12)
    for item in (A, *result.x, *result.u, *result.v):
        item.destroy()


@pytest.mark.parametrize("calls", [0, 40, 120])
def test_an_operators_own_error_reaches_the_caller(calls):
    count = itertools.count()

    def forward(x):
        if next(count) == calls:
            raise ZeroDivisionError("in the operator")
        return B @ x

    A = LinearOperator(B.shape, forward, lambda y: B.T @ y, dtype=float)
    with pytest.raises(ZeroDivisionError, match="in the operator"):
        pjbd.gsvd(A, difference(80, 0), precond="none")


def test_an_imaginary_part_is_never_dropped():
    A = LinearOperator(B.shape, lambda x: 1j * (B @ x), lambda y: -1j * (B.T @ y), dtype=float)
    with pytest.raises(pjbd.InputError, match="complex"):
        pjbd.gsvd(A, difference(80, 0))
