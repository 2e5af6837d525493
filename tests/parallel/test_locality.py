"""A large pair in no useful order is put in a better one, on one rank as on many."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support.gsvd_checks import assert_components, cut_short
from support.pairs.grids import grid_pair, shuffled, with_phases

import pjbd
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.convert import as_pair
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.partition import locality
from pjbd.parallel.partition.pair import partitioned
from pjbd.parallel.runtime import MPI

pytestmark = pytest.mark.parallel

GRID = (170, 123)


@cache
def mesh():
    A, L, values = grid_pair(*GRID)
    return *shuffled(A, L), values


def is_scattered(A, L, comm):
    with as_pair(A, L, comm) as pair:
        return locality.is_scattered(pair.A, pair.L)


def test_only_a_long_vector_in_a_random_order_is_scattered(comm):
    assert is_scattered(*mesh()[:2], comm)
    three_a_node = (sp.kron(M, np.ones((3, 3))) for M in shuffled(*grid_pair(90, 80)[:2]))
    assert is_scattered(*three_a_node, comm)
    assert not is_scattered(*shuffled(*grid_pair(90, 80)[:2]), comm)
    for shape in (GRID, (30, 28, 26)):
        assert not is_scattered(*grid_pair(*shape)[:2], comm)


def test_neighbours_come_to_lie_near_each_other(comm):
    with as_pair(*mesh()[:2], comm) as pair, partitioned(pair.A, pair.L) as moved:
        # Each row of L joins two neighbours.
        ends = local_rows(moved.L, scalar_type(moved.L)).indices.reshape(-1, 2)
        assert np.quantile(abs(ends[:, 1] - ends[:, 0]), 0.95) <= 2 * max(GRID)
        assert np.median(abs(np.diff(ends[:, 0]))) <= 2 * max(GRID)


def test_beside_hubs_columns_of_one_degree_lie_together(comm):
    n, rng = locality.CACHED_COLUMNS, np.random.default_rng(0)
    ends = np.array([rng.integers(n, size=3 * n), n * rng.random(3 * n) ** 3], int)
    ends = rng.permutation(n)[ends[:, ends[0] != ends[1]]]
    rows = np.tile(np.arange(ends.shape[1]), 2)
    A = sp.csr_matrix((np.repeat([1.0, -1.0], ends.shape[1]), (rows, ends.ravel())))
    degrees = np.diff((A.T @ A).indptr)
    with as_pair(A, sp.identity(A.shape[1]), comm) as pair, partitioned(pair.A, pair.L) as moved:
        in_order = degrees[Layout(moved.A).col_numbers()]
        assert np.mean(np.diff(in_order) != 0) < 0.1 < np.mean(np.diff(degrees) != 0)


def test_columns_that_are_not_free_keep_their_order(comm):
    with as_pair(*mesh()[:2], comm) as pair, partitioned(pair.A, pair.L, False) as moved:
        assert np.array_equal(Layout(moved.A).col_numbers(), np.arange(*Layout(pair.A).col_range))


@pytest.mark.parametrize("phases", [False, True])
def test_the_vectors_are_in_the_users_order(phases):
    *pair, values = mesh()
    A, L = with_phases(*pair) if phases else pair
    assert_components(A, L, pjbd.gsvd(A, L, k=2), values[:2])


def test_a_cross_product_keeps_its_rows_in_the_order_of_its_columns():
    A, L, values = mesh()
    result = pjbd.gsvd(A, pjbd.Gram(L.T @ L), k=2)
    assert np.allclose(result.sigma, values[:2], rtol=1e-8, atol=0)
    assert np.allclose(np.linalg.norm(L @ result.x, axis=0), result.s, rtol=1e-7)


def test_a_checkpoint_of_one_rank_resumes_on_all(comm, shared_tmp):
    A, L, values = mesh()
    options = {"k": 3, "out": shared_tmp, "resume": True}
    if comm.rank == 0:
        cut_short(pjbd.gsvd, A, L, max_steps=5, comm=MPI.COMM_SELF, **options)
    comm.Barrier()
    result = pjbd.gsvd(A, L, **options)
    assert_components(A, L, result, values[:3])
    assert result.steps <= pjbd.gsvd(A, L, k=3).steps + 2


def test_regularize_answers_in_the_users_order():
    A, L, _ = mesh()
    b = np.cos(np.arange(A.shape[0]))
    expected = sla.spsolve((A.T @ A + 4 * L.T @ L).tocsc(), A.T @ b)
    x = pjbd.regularize(A, L, b, lambda_=2.0).x
    assert np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("order", ["C", "F"])
def test_blocks_may_come_in_either_order_of_memory(order):
    A, L, values = mesh()
    start = np.array(pjbd.gsvd(A, L, k=2).x, order=order)
    assert_components(A, L, pjbd.gsvd(A, L, k=2, start=start), values[:2])
    b = np.array(np.cos(np.arange(2 * A.shape[0])).reshape(-1, 2), order=order)
    expected = sla.spsolve((A.T @ A + 4 * L.T @ L).tocsc(), A.T @ b)
    x = pjbd.regularize(A, L, b, lambda_=2.0).x
    assert np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)
