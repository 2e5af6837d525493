"""Pairs that are given by their cross products."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support.gsvd_checks import declined, noted
from support.pairs import large_pairs
from support.pairs.gram_pairs import run_gram_case
from support.pairs.random_pairs import difference
from support.pairs.user_pairs import case_of
from support.parts import using

import pjbd
from pjbd import Gram
from pjbd.parallel.convert import as_pair

pytestmark = pytest.mark.parallel

N = 60
SELECTIONS = [
    ({"k": 4}, lambda values: values[:4]),
    ({"k": 4, "which": "smallest"}, lambda values: values[::-1][:4]),
    ({"k": 2, "which": "both"}, lambda values: values[[0, 1, -2, -1]]),
    ({"k": 3, "target": 1.1}, lambda values: values[np.argsort(abs(values - 1.1))[:3]]),
    ({"interval": (0.0, 2.2)}, lambda values: values[values < 2.2]),
    ({"interval": (0.0, np.inf)}, lambda values: values),
]


def free_bar(n=N):
    """Linear elements with a rigid motion: K, M and the frequencies, descending."""
    D, angles = difference(n, 1), np.pi * np.arange(n - 1, 0, -1) / (n - 1)
    K, ends = (D.T @ D).tocsr(), sp.diags(np.r_[1.0, np.full(n - 2, 2.0), 1])
    return K, ((3 * ends - K) / 6).tocsr(), (6 * (1 - np.cos(angles)) / (2 + np.cos(angles))) ** 0.5


def only_products(K):
    return LinearOperator(K.shape, lambda x: K @ x, dtype=K.dtype)


def assert_modes(result, K, M, expected):
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate + 1e-13)
    for matrix, X in ((K, result.x / result.c), (M, result.x / result.s)):
        np.testing.assert_allclose(X.conj().T @ (matrix @ X), np.eye(len(expected)), atol=1e-8)


@pytest.mark.parametrize("small_columns", [0, 200])
@pytest.mark.parametrize(("options", "select"), SELECTIONS)
def test_every_selection_beside_a_rigid_motion(options, select, small_columns):
    K, M, values = free_bar()
    with using(small_columns=small_columns):
        result = pjbd.gsvd(Gram(K), Gram(M), **options)
    assert_modes(result, K, M, select(values))
    assert result.u is result.v is None and not result.u_defined.any()


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize("given", [sp.csr_matrix, lambda K: K.toarray(), only_products])
def test_every_kind_of_matrix_with_scaled_columns(given, phase):
    K, M, values = free_bar()
    D = sp.diags(phase ** np.arange(N) * 10 ** np.sin(np.arange(N) * 2.0))
    K, M = (D.conj() @ X @ D for X in (K, M))
    result = pjbd.gsvd(Gram(given(K)), Gram(given(M)), k=3, which="smallest")
    assert_modes(result, K, M, values[::-1][:3])
    assert noted(result, "zero value is left out")


def test_one_side_keeps_its_left_vectors():
    (_, M, values), D = free_bar(), difference(N, 1)
    result = pjbd.gsvd(Gram(M), D, k=3)
    assert_modes(result, M, D.T @ D, 1 / values[::-1][:3])
    np.testing.assert_allclose(D @ result.x, result.v * result.s, atol=1e-12)
    assert result.u is None


def test_massless_nodes_leave_fewer_values():
    K, heavy = free_bar(12)[0] + sp.eye(12), np.arange(12) % 3 == 0
    M = sp.diags(1.0 * heavy)
    result = pjbd.gsvd(Gram(K), Gram(M), k=6, which="smallest")
    flexibility = la.inv(K.toarray())[np.ix_(heavy, heavy)]
    assert_modes(result, K, M, la.eigvalsh(flexibility)[::-1] ** -0.5)


def test_null_vectors_on_both_sides_are_counted_until_no_value_is_left():
    X = np.eye(9) + np.random.default_rng(0).standard_normal((9, 9)) / 8
    K, M = (X.T * d @ X for d in ([1, 1, 1, 9, 4, 4, 1, 0, 0], [0, 0, 0, 1, 1, 1, 1, 1, 1]))
    assert_modes(pjbd.gsvd(Gram(K), Gram(M), k=9), K, M, [3, 2, 2, 1])


@pytest.mark.parametrize("options", [{"k": 3}, {"k": 3, "target": 1.5}])
def test_a_common_null_space_beside_crowded_values(options):
    n, values = 240, 2 - np.linspace(0, 1, 240) ** 1.5
    X = sp.diags([1.0, 0.4], [0, 1], (n, n), format="csr")
    X = sp.hstack([X, 0.7 * X[:, 5::24] + 0.4 * X[:, 17::24]])
    K, M = X.T @ sp.diags(values**2) @ X, X.T @ X
    result = pjbd.gsvd(Gram(K), Gram(M), **options)
    assert_modes(result, K, M, values[np.argsort(abs(values - options.get("target", 2)))[:3]])
    assert noted(result, "common null space of dimension 10")


@pytest.mark.parametrize("small_columns", [0, 200])
def test_rounding_in_a_cross_product_of_low_rank_gives_no_value(small_columns):
    F, D = np.random.default_rng(0).standard_normal((2, 150)), difference(154, 2).tocsr()[:, 2:-2]
    expected = la.svdvals(F @ la.pinv(D.toarray()))
    with using(small_columns=small_columns):
        result = pjbd.gsvd(Gram(F.T @ F), D, k=5, max_steps=300)
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)


def test_rounding_costs_twice_the_digits():
    D, options = difference(404, 2).tocsr()[:, 2:-2], {"k": 1, "which": "smallest"}
    exact = pjbd.gsvd(D, "identity", **options).sigma
    result = declined(Gram(D.T @ D), "identity", "beyond double precision", **options)
    assert abs(result.sigma / exact - 1) < result.error_estimate < 1e-5


def test_mats_give_vecs_and_a_stored_run_resumes(shared_tmp):
    K, M, values = free_bar(300)
    options = {"k": 3, "which": "smallest", "out": shared_tmp}
    with as_pair(K, M) as pair:
        with pytest.raises(pjbd.NotConverged):
            pjbd.gsvd(Gram(pair.A), Gram(pair.L), max_steps=3, **options)
        with pytest.raises(pjbd.InputError, match="A as a cross product was given"):
            pjbd.gsvd(pair.A, Gram(pair.L), resume=True, **options)
        result = pjbd.gsvd(Gram(pair.A), Gram(pair.L), resume=True, **options)
        assert pjbd.gsvd(Gram(pair.A), Gram(pair.L), resume=True, **options).u is None
    assert [x.getSize() for x in result.x] == [300] * 3
    stored = pjbd.load_result(shared_tmp)
    assert_modes(stored, K, M, values[::-1][:3])
    assert stored.u is None and not (shared_tmp / "u.npy").exists()
    warm = pjbd.gsvd(Gram(K), Gram(M), k=3, which="smallest", start=stored)
    assert_modes(warm, K, M, values[::-1][:3])


def spoiled(row, column, value):
    K = free_bar()[0].tolil()
    K[row, column] = value
    return K.tocsr()


@pytest.mark.parametrize(
    ("K", "options", "message"),
    [
        (spoiled(3, 4, -0.9), {}, "for A is not symmetric"),
        (only_products(spoiled(3, 4, -0.9)), {}, "for A is not symmetric"),
        (spoiled(7, 7, -1.0), {}, "not positive semidefinite: its column 8"),
        (spoiled(7, 7, 1.5), {}, "for A is not positive semidefinite"),
        (only_products(spoiled(7, 7, 1.5)), {}, "for A is not positive semidefinite"),
        (spoiled(7, 7, np.nan), {}, "A has NaN at row 8"),
        (difference(N, 1), {}, "59 × 60, not square"),
        (free_bar()[0], {"method": "rjbd"}, 'method="rjbd" needs A and L themselves'),
        (free_bar()[0], {"tau": 1e-10}, "tau needs A and L themselves"),
    ],
)
def test_bad_input_is_named(K, options, message):
    with pytest.raises(pjbd.InputError, match=message):
        pjbd.gsvd(Gram(K), Gram(free_bar()[1]), which="smallest", **options)


def test_the_other_calls_refuse_a_cross_product():
    K, M, _ = free_bar()
    with pytest.raises(pjbd.InputError, match="only gsvd"):
        pjbd.JointBidiagonalization(M, Gram(K))
    with pytest.raises(pjbd.InputError, match="only gsvd"):
        pjbd.regularize(Gram(M), K, np.ones(N), lambda_=1.0)


def test_two_plain_symmetric_matrices_get_a_note():
    K, M, _ = free_bar(20)
    assert noted(pjbd.gsvd(K, M, k=1), "pjbd.Gram")
    for pair in ((K, "identity"), (K, sp.triu(M)), (sp.diags(K.diagonal()), sp.eye(20))):
        assert not noted(pjbd.gsvd(*pair, k=1), "pjbd.Gram")


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("general", 0),
        ("general", 5),
        ("inside", 3),
        ("complex", 4),
        ("common-null", 416),
        ("general", 4305),
    ],
)
def test_random_pairs_agree_with_lapack(kind, seed):
    assert run_gram_case(case_of(kind, seed)) == ("right", "")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_vector_whose_image_is_lost_in_rounding_is_not_taken_for_a_null_vector():
    assert run_gram_case(case_of("general", 40655)) == ("right", "")


def test_null_vectors_of_one_matrix_are_kept_out_of_the_common_null_space():
    problem = large_pairs.draw(801387)
    assert large_pairs.faults(problem, large_pairs.solve(problem, gram=True)) == []


def test_the_floor_beside_a_null_vector_does_not_widen_an_interval():
    """The values just below its edge are crowded, and there are thousands."""
    problem = large_pairs.draw(600046)
    result = large_pairs.solve(problem, gram=True)
    assert large_pairs.faults(problem, result) == [] and result.steps < 1000
