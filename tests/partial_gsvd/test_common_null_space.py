"""Pairs whose matrices share a null space: small or nearly everything, exact or to rounding."""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support.gsvd_checks import assert_right, noted, solve_mats
from support.pairs.large_pairs import RIGHT, draw, outcome_of
from support.pairs.oracle import dense_gsvd
from support.pairs.random_pairs import method_of, run_case
from support.pairs.user_pairs import case_of, incidence, scatter
from support.parts import SPARSE, using

import pjbd
from pjbd.parallel.control import Control
from pjbd.parallel.convert import as_pair
from pjbd.partial_gsvd.reduction.kept import Kept

pytestmark = pytest.mark.parallel
ends = pytest.mark.parametrize("which", ["largest", "smallest"])


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def test_the_residual_form_stays_out_of_it_as_the_space_runs_out():
    with method_of("fast") as method:
        assert run_case(case_of("inside", 11542), method=method, max_steps=2000)[0] == "right"


@pytest.mark.parametrize("seed", [1006, 1021, 1085, 1095])
def test_rounding_in_the_cross_products_makes_no_value(seed):
    """Between the classes there is nothing but infinite values, and the rest are zero."""
    rng = np.random.default_rng(seed)
    features, samples, groups = rng.integers(201, 900), rng.integers(20, 200), rng.integers(2, 7)
    classes = np.arange(samples) % groups
    X = rng.standard_normal((samples, features)) + rng.standard_normal((groups, features))[classes]
    result = pjbd.gsvd(*scatter(X, classes))
    assert not len(result.sigma) and noted(result, "only nonzero values are infinite")


def test_a_cycle_against_a_path():
    ring = np.eye(50) - np.roll(np.eye(50), 1, 1)
    result = pjbd.gsvd(ring, ring[:-1], k=2)
    np.testing.assert_allclose(result.sigma, [50**0.5, 1], rtol=1e-8)
    assert abs(result.x.sum(axis=0)).max() < 1e-10
    assert noted(result, "common null space of dimension 1.")


@ends
@pytest.mark.parametrize("padding", [0, 30_000])
@pytest.mark.parametrize("precond", ["auto", "jacobi", "amg"])
def test_graphs_of_many_parts(which, padding, precond):
    """With so many further columns, which are zero, a basis is too large to hold."""
    rng = np.random.default_rng(0)
    A, L = (incidence(rng, 120, 2000, parts=20) for _ in range(2))
    if not padding:
        assert noted(assert_right(A, L, k=2, which=which, precond=precond), "dimension 20.")
        return
    padded = (sp.hstack([M, sp.csr_matrix((M.shape[0], padding))]).tocsr() for M in (A, L))
    result = pjbd.gsvd(*padded, k=2, which=which, precond=precond)
    expected = dense_gsvd(A, L).sigma[:: 1 if which == "largest" else -1][:2]
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert noted(result, "dimension 30020 " if precond == "auto" else "dimension at least 30017 ")


def redundant(kind, scaled, n=150, extra=90):
    """A pair with values from 1 to 2, and further columns that are sums of two of its own."""
    rng, sigma = np.random.default_rng(1), np.linspace(2, 1, n)
    X = sp.diags([0.7, 2.0, 0.4j if kind == "complex" else 0.4], [-1, 0, 2], (n, n)).tocsc()
    X = sp.hstack([X, X[:, rng.choice(n, extra)] - 0.3 * X[:, rng.choice(n, extra)]])
    X = (X @ sp.diags(10 ** (scaled * rng.uniform(-3, 3, n + extra)))).tocsr()
    A = sp.diags(sigma) @ X
    return *((A.toarray(), X.toarray()) if kind == "dense" else (A, X)), sigma


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("kind", ["dense", "complex", "sparse"])
def test_dependent_columns_are_dropped_and_x_has_the_least_norm(kind, scaled):
    A, L, sigma = redundant(kind, scaled)
    result = pjbd.gsvd(A, L, interval=(1.5, 1.53))
    np.testing.assert_allclose(result.sigma, sigma[(sigma > 1.5) & (sigma < 1.53)], rtol=1e-8)
    assert noted(result, "dimension 90.") and result.settings["method"] == "shifted"
    np.testing.assert_allclose(A @ result.x, result.u * result.c, atol=1e-9)
    shortest = la.lstsq(sp.csr_matrix(L).toarray(), result.v * result.s, cond=1e-13)[0]
    assert la.norm(result.x - shortest) < 1e-6 * la.norm(shortest)


def test_a_column_that_is_only_nearly_dependent_stays():
    A, L, sigma = redundant("dense", False)
    A, L = (np.vstack([M, np.zeros(240)]) for M in (A, L))
    A[-1, 200], L[-1, 200] = 5e-9, 1e-9
    np.testing.assert_allclose(pjbd.gsvd(A, L, k=2, tol=1e-4).sigma, [5, 2], rtol=1e-4)


def test_a_reduced_pair_resumes(shared_tmp):
    A, L, sigma = redundant("sparse", False)
    with pytest.raises(pjbd.NotConverged, match="limit"):
        pjbd.gsvd(A, L, which="smallest", out=shared_tmp, max_steps=30)
    result = pjbd.gsvd(A, L, which="smallest", out=shared_tmp, resume=True)
    np.testing.assert_allclose(result.sigma, sigma[:-6:-1], rtol=1e-8)
    assert noted(result, "dimension 90.")
    assert result.steps <= pjbd.gsvd(A, L, which="smallest").steps + 2


@pytest.fixture
def no_room(monkeypatch):
    """A small pair then holds as few null vectors as a large one does."""
    monkeypatch.setattr("pjbd.pencil.common_null.MOST_ENTRIES", 0)


def crossed(A, L, sides="AL"):
    return [pjbd.Gram(M.conj().T @ M) if side in sides else M for side, M in (("A", A), ("L", L))]


def assert_shortest(result, A, L, sigma):
    """Each x is what least squares gives for its own image."""
    np.testing.assert_allclose(result.sigma, sigma, rtol=1e-8)
    for M, size in ((A, result.c), (L, result.s)):
        np.testing.assert_allclose(la.norm(M @ result.x, axis=0), size, rtol=1e-8)
    shortest = la.lstsq(sp.csr_matrix(L).toarray(), L @ result.x, cond=1e-13)[0]
    assert la.norm(result.x - shortest) < 1e-7 * la.norm(shortest)


@pytest.mark.parametrize(
    ("kind", "sides", "precond"),
    [
        ("dense", "AL", "auto"),
        ("complex", "AL", "auto"),
        ("complex", "A", "auto"),
        ("sparse", "L", "auto"),
        ("sparse", "AL", "jacobi"),
    ],
)
def test_cross_products_with_too_many_null_vectors_to_hold(kind, sides, precond, no_room):
    A, L, sigma = redundant(kind, False, 40, 200)
    result = pjbd.gsvd(*crossed(A, L, sides), k=3, precond=precond)
    assert_shortest(result, A, L, sigma[:3])
    assert noted(result, "dimension 200.")


@pytest.mark.parametrize(("kind", "sides"), [("sparse", "AL"), ("complex", "L")])
def test_reduced_cross_products_resume(kind, sides, shared_tmp, no_room):
    A, L, sigma = redundant(kind, False, 60, 200)
    with pytest.raises(pjbd.NotConverged, match="limit"):
        pjbd.gsvd(*crossed(A, L, sides), k=2, out=shared_tmp, max_steps=10)
    result = pjbd.gsvd(*crossed(A, L, sides), k=2, out=shared_tmp, resume=True)
    assert_shortest(result, A, L, sigma[:2])


@pytest.mark.parametrize("kind", ["sparse", "complex"])
def test_few_independent_columns_of_unequal_length_give_the_least_norm(kind):
    A, L, sigma = redundant(kind, True, 40, 200)
    with using(back_ends=SPARSE):
        assert_shortest(pjbd.gsvd(A, L, k=3), A, L, sigma[:3])


@pytest.mark.parametrize(("kind", "decades"), [("sparse", 0), ("complex", 0.4)])
def test_many_dependent_columns_are_shortened_without_a_basis(kind, decades, monkeypatch):
    monkeypatch.delattr(Kept, "null_basis")
    A, L, sigma = redundant(kind, decades, 400, 200)
    with using(back_ends=SPARSE):
        assert_shortest(pjbd.gsvd(A, L, k=2), A, L, sigma[:2])


@pytest.mark.parametrize("sides", ["", "AL"])
def test_a_weak_column_stays_while_the_dependent_ones_go(sides, no_room):
    A, L, sigma = redundant("sparse", False, 60, 200)
    weak = sp.csr_matrix(([1e-4], ([0], [100])), (1, 260))
    A, L = sp.vstack([A, 5 * weak]), sp.vstack([L, weak])
    result = pjbd.gsvd(*crossed(A, L, sides), k=2, tol=1e-4)
    np.testing.assert_allclose(result.sigma, [5, 2], rtol=1e-4)
    np.testing.assert_allclose(la.norm(L @ result.x, axis=0), result.s, rtol=1e-4)
    assert noted(result, "dimension 199.")


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_dependent_columns_beside_dense_rows_take_a_sparse_factor(phase, no_room):
    """Only the dense rows keep a constant out of the common null space."""
    n, extra = 300, 100
    A = normal(3, n) * phase ** np.arange(n)
    D = sp.diags([1.0, -1], [0, 1], (n - 1, n))
    X = sp.hstack([sp.eye(n), sp.diags([1, phase / 2], [0, -1], (n, extra))]).tocsr()
    with using(back_ends=SPARSE):
        result = pjbd.gsvd(sp.csr_matrix(A @ X), D @ X, k=2)
    np.testing.assert_allclose(result.sigma, dense_gsvd(A, D).sigma[:2], rtol=1e-8)
    assert noted(result, "dimension 100.")


@pytest.mark.parametrize("wrap", [sp.csr_matrix, aslinearoperator])
def test_more_features_than_samples(wrap):
    classes = np.arange(40) % 4
    X = (normal(40, 5000) + normal(4, 5000)[classes]) * (normal(40, 5000) > 1)
    between, within = scatter(X * np.geomspace(0.1, 10, 5000), classes)
    result = pjbd.gsvd(wrap(between), wrap(within), k=3)
    assert not len(result.sigma)
    assert noted(result, "only nonzero values are infinite: include_trivial=True")
    assert noted(result, "dimension 4961 " if wrap is sp.csr_matrix else "dimension at least 4956")

    result = pjbd.gsvd(wrap(between), wrap(within), k=3, include_trivial=True)
    rows = la.orth(np.vstack([between, within]).T, 1e-10)
    assert list(result.sigma) == [np.inf] * 3
    assert la.norm(result.x - rows @ (rows.T @ result.x)) < 1e-8 * la.norm(result.x)
    np.testing.assert_allclose(between @ result.x, result.u, atol=1e-10)
    assert abs(within @ result.x).max() < 1e-10


def referenced(dtype=float, offset=0.0):
    """Two recordings of 32 channels, less their mean over the channels and over time."""

    def centred(E):
        E = E - E.mean(axis=1, keepdims=True)
        return E - E.mean(axis=0)

    raw = normal(500, 32) * np.r_[3, 2, np.ones(30)], normal(501, 32)
    expected = dense_gsvd(*(centred(E)[:, 1:] for E in raw)).sigma
    return *(centred((E + offset * normal(32)).astype(dtype)) for E in raw), expected


@pytest.mark.parametrize(
    ("dtype", "offset", "options"), [(np.float32, 0, {}), (float, 1e4, {"rank_tol": 1e-9})]
)
def test_rounding_in_the_data_is_no_value(dtype, offset, options):
    A, L, expected = referenced(dtype, offset)
    result = pjbd.gsvd(A, L, k=32, **options)
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-5)
    assert abs(result.x.sum(axis=0)).max() < 1e-5 * abs(result.x).max()


def test_a_direction_at_rounding_level_is_noted():
    A, L, _ = referenced(offset=1e4)
    try:
        result = pjbd.gsvd(A, L, k=3)
    except pjbd.NotConverged as error:
        result = error.result
    assert noted(result, "direction") and noted(result, "rank_tol=")


def test_a_constant_feature_is_noted_and_rank_tol_removes_it():
    classes = np.repeat([0, 1, 2], [59, 71, 48])
    X = normal(178, 13) + normal(3, 13)[classes]
    A, L = scatter(np.c_[X, np.full(178, 0.1)], classes)
    assert noted(pjbd.gsvd(A, L, k=2), "column 14")
    result = pjbd.gsvd(A, L, k=2, rank_tol=1e-12)
    np.testing.assert_allclose(result.sigma, dense_gsvd(*scatter(X, classes)).sigma, rtol=1e-8)
    assert not result.x[13].any()


def test_two_zero_matrices_are_refused():
    with pytest.raises(pjbd.InputError, match="both zero"):
        pjbd.gsvd(np.zeros((3, 4)), np.zeros((2, 4)))


class HaltingAt(Control):
    """It halts from the given call on, and keeps the state of the tick that follows."""

    def __init__(self, call=np.inf, saved=None):
        self.left, self.calls, self.saved = call, 0, saved

    def restore(self):
        return self.saved

    def halted(self):
        self.calls += 1
        return self.calls >= self.left

    def tick(self, progress, snapshot):
        if stop := self.calls >= self.left:
            self.saved = deepcopy(snapshot())
        return stop


# The recurrence asks for a stop in its inner iterations, and so up to its last step.
@pytest.mark.parametrize("options", [{"precond": "jacobi", "method": "rjbd"}, {}])
def test_a_stop_before_x_has_its_least_norm_is_no_success(options, comm):
    twice = sp.hstack([sp.eye(150)] * 2)
    A, L = sp.diags(1.05 ** np.arange(150)) @ twice, twice
    with as_pair(A.tocsr(), L.tocsr(), comm) as pair:
        solved = partial(solve_mats, pair.A, pair.L, k=2, **options)
        whole = solved(counting := HaltingAt())
        assert solved(late := HaltingAt(counting.calls)).status == "interrupted"
        resumed = solved(HaltingAt(saved=late.saved))
    assert resumed.status == "converged"
    assert resumed.steps <= 1.2 * whole.steps
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-7)


def test_a_column_that_one_matrix_all_but_cancels_is_not_the_one_kept():
    assert run_case(case_of("common-null", 1304217)) == ("right", "")


def on_row_space(A, L, rank):
    """The values, descending, beside the least singular vectors of [A; L]."""
    A, L = A.astype(float), L.astype(float)
    basis = la.svd(np.vstack([A, L]), full_matrices=False)[2][:rank].T
    return dense_gsvd(A @ basis, L @ basis).sigma


@pytest.mark.parametrize("rows", [45, 400])
def test_columns_that_depend_to_rank_tol_leave_the_values_of_the_row_space(rows, shared_tmp):
    """Dropping them would change the values by about 1e-7."""
    W = normal(30, 700)
    A, L = ((normal(m, 30) @ W) * (1 + 1e-7 * normal(m, 700)) for m in (rows, rows + 1))
    options = {"k": 3, "rank_tol": 1e-5, "tol": 1e-10, "out": shared_tmp}
    with pytest.raises(pjbd.Interrupted):
        pjbd.gsvd(A, L, time_limit=0, **options)
    result = pjbd.gsvd(A, L, resume=True, **options)
    np.testing.assert_allclose(result.sigma, on_row_space(A, L, 30)[:3], rtol=1e-10)
    np.testing.assert_allclose(A @ result.x, result.u * result.c, atol=1e-12)
    assert noted(result, "dimension 670")


def test_redundant_features_in_single_precision_take_the_faster_forms():
    W = normal(210, 600)
    A, L = ((normal(m, 210) @ W).astype(np.float32) for m in (500, 501))
    result = pjbd.gsvd(A, L, k=3)
    np.testing.assert_allclose(result.sigma, on_row_space(A, L, 210)[:3], rtol=1e-7)
    assert "rjbd" not in result.settings["method"] and noted(result, "dimension 390")


def test_x_has_no_part_along_a_dependence_among_the_kept_columns():
    """The pivots find 206 of the 209 dependent columns of this graph with hubs."""
    assert outcome_of(draw(1300154), 120)[0] == RIGHT


def test_x_has_no_part_along_dependent_columns_of_very_unequal_length():
    """The null vectors that are the identity on the dropped columns are nearly parallel."""
    assert outcome_of(draw(1400557), 120)[0] == RIGHT


def test_x_has_no_part_in_a_small_null_space_of_cross_products_with_unequal_columns():
    """As they are first found, its vectors are accurate only in the scale of the columns."""
    rng, n = np.random.default_rng(0), 400
    W = sp.csr_matrix(([1, -0.5, 1, 0.5], (rng.choice(n, 4), [0, 0, 1, 1])), (n + 1, 2))
    lengths, sigma = 2.0 ** rng.integers(-13, 14, n + 3), np.linspace(2, 1, n)
    differences = sp.diags([1.0, -1.0], [0, 1], (n, n + 1))
    L = differences @ sp.hstack([sp.identity(n + 1), W]) @ sp.diags(lengths)
    null = sp.bmat([[-W, np.ones((n + 1, 1))], [sp.identity(2), None]]).toarray().T / lengths
    result = pjbd.gsvd(*crossed(sp.diags(sigma) @ L, L), k=2)
    np.testing.assert_allclose(result.sigma, sigma[:2], rtol=1e-8)
    overlap = null @ result.x / np.outer(la.norm(null, axis=1), la.norm(result.x, axis=0))
    assert abs(overlap).max() < 1e-7 and not noted(result, "may have a part")
