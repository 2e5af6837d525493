"""The kinds of pair on which GSVD and Lanczos codes are known to go wrong."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.gsvd_checks import OTHER_END, assert_right, declined
from support.pairs.oracle import dense_gsvd
from support.pairs.random_pairs import (
    difference,
    method_of,
    orthonormal,
    pair_with_values,
    random_case,
    run_case,
)
from support.pairs.user_pairs import case_of
from support.parts import using

import pjbd
from pjbd.jbd.forms import FORMS, Definite

pytestmark = pytest.mark.parallel
ends = pytest.mark.parametrize("which", ["largest", "smallest"])


def sparse(rows, cols, density=0.1, seed=0):
    rng = np.random.default_rng(seed)
    return sp.csr_matrix(rng.standard_normal((rows, cols)) * (rng.random((rows, cols)) < density))


def regular(n, seed=0):
    return sparse(n, n, 4 / n, seed) + 3 * sp.eye(n)


def without(matrix, rows=(), cols=()):
    matrix = matrix.toarray()
    matrix[list(rows)], matrix[:, list(cols)] = 0, 0
    return sp.csr_matrix(matrix)


def rank_ten():
    rng = np.random.default_rng(1)
    return rng.standard_normal((120, 10)) @ rng.standard_normal((10, 100))


def smooth_kernel(n=120):
    t = (np.arange(n) + 0.5) / n
    return np.exp(-(((t[:, None] - t) / 0.2) ** 2)) / n


PAIRS = {
    "wide": lambda: (sparse(50, 100), difference(100, 1), 5),
    "rank 10, k = 20": lambda: (rank_ten(), regular(100), 20),
    "two large null spaces": lambda: (sparse(60, 100, 0.5), sparse(45, 100, 0.5, 1), 8),
    "equal": lambda: (regular(90), regular(90), 6),
    "zero rows and columns": lambda: (
        without(regular(80), [0, 5, 79], [3, 7]),
        without(regular(80, 1), [2], [11]),
        5,
    ),
    "a column that is zero in both": lambda: (
        without(regular(80), cols=[9]),
        without(regular(80, 1), cols=[9]),
        5,
    ),
    "n = 1": lambda: (np.array([[3.0], [4.0]]), np.array([[2.0]]), 1),
    "k = n": lambda: (regular(70), regular(70, 1), 70),
    "no finite value": lambda: (sp.eye(40, 80), sp.eye(40, 80, 40), 5),
    "one matrix is zero": lambda: (sp.csr_matrix((5, 70)), regular(70), 2),
    "a dense row": lambda: (
        sp.vstack([regular(400), np.ones((1, 400))]),
        difference(400, 1),
        4,
    ),
    "a dense row closes the null space": lambda: (
        np.ones((1, 400)) + sparse(1, 400),
        difference(400, 1),
        1,
    ),
}


@ends
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_against_lapack(name, swapped, which):
    A, L, k = PAIRS[name]()
    A, L = (L, A) if swapped else (A, L)
    result = assert_right(A, L, k, which)
    assert (len(result.sigma) < k) == any("fewer than k" in note for note in result.notes)


@ends
@pytest.mark.parametrize("k", [4, 12])
def test_ten_rows_and_five_thousand_columns(which, k):
    L, d = sparse(10, 5000, 0.3), np.linspace(1, 2, 5000)
    expected = np.sort(1 / la.svdvals(L.toarray() / d))[:: -1 if which == "largest" else 1][:k]
    result = pjbd.gsvd(sp.diags(d), L, k=k, which=which)
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert any("4990 infinite" in note for note in result.notes)
    result = pjbd.gsvd(L, sp.diags(d), k=k, which=OTHER_END[which])
    np.testing.assert_allclose(result.sigma, 1 / expected, rtol=1e-8)


@ends
@pytest.mark.parametrize("t", [1e-12, 1e-5, 1e7, 1e12])
def test_scaling_a_matrix_scales_the_values(t, which):
    A, L = regular(100), difference(100, 1)
    expected = dense_gsvd(A, L).extreme(5, which)[0]
    np.testing.assert_allclose(pjbd.gsvd(t * A, L, which=which).sigma, t * expected, rtol=1e-8)


@ends
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, aslinearoperator])
def test_scaling_the_columns_changes_nothing(which, wrap):
    A, L = regular(100), difference(100, 2)
    D = sp.diags(np.random.default_rng(0).permutation(np.logspace(-4, 4, 100)))
    expected, uncertainty = dense_gsvd(A, L).extreme(5, which)
    result = pjbd.gsvd(wrap(A @ D), wrap(L @ D), which=which)
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate + uncertainty)


def test_the_largest_values_of_a_smooth_kernel():
    A, L = smooth_kernel(), difference(120, 2).toarray()
    # Eliminating the null space of L leaves an ordinary SVD, accurate at its large end.
    complement = la.null_space((A @ la.null_space(L)).T)
    expected = la.svdvals(complement.T @ A @ la.pinv(L))[:8]
    np.testing.assert_allclose(pjbd.gsvd(A, L, k=8).sigma, expected, rtol=1e-8)
    np.testing.assert_allclose(
        pjbd.gsvd(L, A, k=8, which="smallest").sigma, 1 / expected, rtol=1e-8
    )


@pytest.mark.parametrize("tol", [1e-8, 1e-2])
def test_the_smallest_values_of_a_smooth_kernel_are_below_rounding(comm, tol):
    if comm.size > 1 and tol < 1e-2:
        pytest.skip("tens of thousands of tiny iterations")
    declined(smooth_kernel(), difference(120, 2), "rounding", which="smallest", tol=tol)


@ends
@pytest.mark.parametrize("swapped", [False, True])
def test_a_low_rank_is_seen_beside_an_ill_conditioned_partner(which, swapped):
    rng = np.random.default_rng(6)
    pair = rng.standard_normal((30, 10)) @ rng.standard_normal((10, 1000)), difference(1000, 2)
    result = pjbd.gsvd(*pair[:: -1 if swapped else 1], k=20, which=which, tol=1e-6)
    A, L = pair[0], pair[1].toarray()
    complement = la.null_space((A @ la.null_space(L)).T)
    expected = la.svdvals(complement.T @ la.lstsq(L.T, A.T)[0].T)[:8] ** (-1 if swapped else 1)
    np.testing.assert_allclose(np.sort(result.sigma), np.sort(expected), rtol=1e-6)


def rotated_pair(n, dense):
    sigma = np.logspace(-10, 0, n)
    if dense:
        return *pair_with_values(np.random.default_rng(3), sigma, condition=2), sigma
    turn = sp.block_diag([[[0.6, 0.8], [-0.8, 0.6]]] * (n // 2), format="csr")
    order = np.random.default_rng(3).permutation(n)
    W = turn[:, order] @ turn
    return turn @ sp.diags(sigma) @ W, W, sigma


@pytest.mark.parametrize("dense", [True, False])
def test_ten_decades_keep_their_digits(dense):
    A, L, sigma = rotated_pair(200, dense)
    result = pjbd.gsvd(A, L, which="smallest", tol=1e-4)
    assert np.all(abs(result.sigma / sigma[:5] - 1) <= result.error_estimate)
    if dense:
        # Storing the entries has moved the values by more than the tolerance, as a note says.
        result = pjbd.gsvd(A, L, which="smallest")
        moved = float(next(note for note in result.notes if "twice the" in note).split()[-1])
        assert 1e-9 < abs(result.sigma / sigma[:5] - 1).max() < moved < 1e-4
    else:  # The small values rest on small entries, which rounding changes little.
        result = pjbd.gsvd(A, L, which="smallest")
        np.testing.assert_allclose(result.sigma, sigma[:5], rtol=1e-8)


@ends
@pytest.mark.parametrize("precond", ["auto", "none", "amg"])
@pytest.mark.parametrize(
    "pair",
    [
        lambda: (sparse(20, 100), sparse(30, 100, seed=1)),
        lambda: (difference(100, 2), difference(100, 1)),
        lambda: tuple(
            M @ orthonormal(np.random.default_rng(5), 90, 89).T
            for M in (regular(89), regular(89, 1))
        ),
    ],
)
def test_a_common_null_space_is_named(pair, precond, which):
    result = assert_right(*pair(), which=which, precond=precond)
    assert any("common null space of dimension" in note for note in result.notes)


@pytest.mark.parametrize("seed", [2175, 2576])
def test_errors_within_a_cluster_add_up(seed):
    assert run_case(random_case(seed)) == ("right", "")


@pytest.mark.parametrize("seed", range(60))
def test_random_pairs(seed, comm):
    # Each rank count sees its own pairs.
    outcome, detail = run_case(random_case(1000 * comm.size + seed, largest_n=100))
    assert outcome not in ("wrong", "unresolved"), detail


def test_a_preconditioner_with_far_outliers_is_left_to_the_recurrence():
    """Läuchli's matrix. The screen by conjugate gradients took thousands of steps on it."""
    A = sp.vstack([np.ones((1, 3000)), 1.5e-8 * sp.identity(3000)])
    result = pjbd.gsvd(A, "identity", k=3, which="smallest", max_steps=300)
    np.testing.assert_allclose(result.sigma, 1.5e-8, rtol=1e-8)


def test_a_screen_that_never_converges_leaves_the_decision_to_a_search():
    steps = []

    class Stuck(Definite):
        def expand(self, error, focus):
            steps.append(error)

    sigma = np.append([4.0, 3.0], np.linspace(2, 1, 248))
    with using(forms=tuple(Stuck if form is Definite else form for form in FORMS)):
        result = pjbd.gsvd(sp.diags(sigma), "identity", k=2, max_steps=2000)
    np.testing.assert_allclose(result.sigma, sigma[:2], rtol=1e-8)
    assert 250 <= len(steps) < 500


def test_residuals_that_creep_below_the_rounding_of_cross_products_end_the_sweep():
    """At this γ, the fifth value's squared cosine is a billionth of the first's."""
    with method_of("fast") as method:
        assert run_case(case_of("general", 2000259), method=method, max_steps=1000)[0] == "right"


def test_the_modes_of_a_cavity_beside_its_gradients():
    """Yee's curl has more rows than columns, so only the process shows its large null space."""
    n = 10
    difference, frequency = sp.diags([1.0, -1.0], [0, -1], (n, n - 1)), 2 * np.sin(np.pi / (2 * n))

    def slope(component, axis):
        x, y, z = (difference if i == axis else sp.eye(n - (i != component)) for i in range(3))
        return sp.kron(sp.kron(x, y), z)

    curl = [
        [None, -slope(1, 2), slope(2, 1)],
        [slope(0, 2), None, -slope(2, 0)],
        [-slope(0, 1), slope(1, 0), None],
    ]
    L = sp.bmat(curl, "csr")
    result = pjbd.gsvd(sp.eye(L.shape[1]), L)
    np.testing.assert_allclose(result.sigma, 1 / (frequency * np.sqrt([2, 2, 2, 3, 3])), rtol=1e-8)
    # That screen would take a gradient for a missed value.
    assert "definite" not in result.settings["method"]
