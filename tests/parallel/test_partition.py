"""A pair in no useful order is laid out anew, and the user sees nothing of it."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from support.gsvd_checks import assert_components, cut_short
from support.pairs.grids import grid_pair, shuffled, with_phases

import pjbd
from pjbd.parallel.assembly import from_local_rows, local_rows
from pjbd.parallel.convert import as_pair
from pjbd.parallel.layout import Layout, owned_range
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.partition import parts
from pjbd.parallel.partition.pair import partitioned
from pjbd.parallel.precision import noted_precision
from pjbd.parallel.runtime import MPI
from pjbd.parallel.scalars import width

GRID = (60, 37)
SOLID = (37, 10, 7)


@pytest.fixture
def ranks(comm):
    if comm.size == 1:
        pytest.skip("one rank partitions nothing")
    return comm


@cache
def mesh(shape=GRID):
    A, L, values = grid_pair(*shape)
    return *shuffled(A, L), values


def values_received(M):
    """In one product, by the busiest rank."""
    layout = Layout(M, scalar_type(M))
    used = np.unique(local_rows(M, layout.dtype).indices)
    first, last = layout.col_range
    return layout.comm.allreduce(np.count_nonzero((used < first) | (used >= last)), MPI.MAX)


def moved_spaces(A, L, comm, **how):
    with as_pair(A, L, comm) as pair, partitioned(pair.A, pair.L, **how) as moved:
        return "".join(sorted(moved.moves))


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(36, 20, 18), (150, 80)])
def test_a_shuffled_mesh_sends_little_more_than_slabs_do(ranks, shape):
    # A slab of the well-ordered grid takes one layer of points from each neighbour.
    slabs = min(ranks.size - 1, 2) * np.prod(shape[1:])
    A, L, _ = mesh(shape)
    with as_pair(A, L, ranks) as pair:
        with partitioned(pair.A, pair.L) as moved:
            assert max(map(values_received, (moved.A, moved.L))) <= 1.5 * slabs
            numbers = Layout(moved.A).col_numbers()
            assert len(numbers) <= 1.1 * A.shape[1] / ranks.size
        assert values_received(pair.A) > 5 * slabs
        with partitioned(pair.A, pair.L) as again:
            assert np.array_equal(Layout(again.A).col_numbers(), numbers)


@pytest.mark.parallel
def test_a_dense_row_and_a_dense_column_do_not_hide_the_mesh(ranks):
    A, L, _ = grid_pair(*GRID)
    A = sp.bmat([[A, np.ones((A.shape[0], 1))], [np.ones((1, A.shape[1])), None]])
    A, L = shuffled(A, sp.hstack([L, sp.csr_matrix((L.shape[0], 1))]))
    with as_pair(A, L, ranks) as pair, partitioned(pair.A, pair.L) as moved:
        assert values_received(moved.L) <= 3 * GRID[1]


@pytest.mark.parallel
def test_only_what_pays_is_moved(ranks):
    A, L, _ = grid_pair(*GRID)
    n = A.shape[1]
    assert moved_spaces(A, sp.eye(n), ranks) == ""
    assert moved_spaces(A, L, ranks) == "p"  # It stacks one difference for each axis.
    assert (
        moved_spaces(sp.vstack([A] * 30), sp.eye(n), ranks) == ""
    )  # It sends little for its size.
    assert moved_spaces(*shuffled(sp.vstack([A] * 30), L), ranks) == "mnp"
    assert moved_spaces(*shuffled(sp.eye(n), sp.eye(n)), ranks) == "mp"
    assert moved_spaces(*mesh()[:2], ranks) == "mnp"
    assert moved_spaces(*mesh((30, 20))[:2], ranks) == ""
    assert moved_spaces(sla.aslinearoperator(mesh()[0]), mesh()[1], ranks) == ""
    ends = np.random.default_rng(1).integers(n, size=8 * n)
    expander = sp.csr_matrix((np.tile([1.0, -1.0], 4 * n), ends, np.arange(0, 8 * n + 1, 2)))
    assert "n" not in moved_spaces(expander, sp.eye(n), ranks)


@pytest.mark.parallel
@pytest.mark.parametrize("gram", [False, True])
def test_hubs_that_come_first_are_spread_over_the_ranks(ranks, gram):
    n, rng = 2400, np.random.default_rng(2)
    ends = np.c_[np.tile(np.arange(n), 5), n * rng.random(5 * n) ** 4].astype(int).ravel()
    A = sp.csr_matrix((np.tile([1.0, 0.5], 5 * n), ends, np.arange(0, 10 * n + 1, 2)))
    L = sp.identity(n, format="csr")
    with as_pair(A, L, ranks) as pair, partitioned(pair.A, pair.L) as moved:
        entries = A.getnnz(axis=0)[Layout(moved.A).col_numbers()].sum()
        assert ranks.allreduce(entries, MPI.MAX) < 1.2 * A.nnz / ranks.size
    result = pjbd.gsvd(pjbd.Gram(A.T @ A) if gram else A, L, k=3, comm=ranks)
    expected = sla.svds(A, 3, v0=np.ones(n), return_singular_vectors=False)
    assert np.allclose(result.sigma, np.sort(expected)[::-1], rtol=1e-8, atol=0)
    assert np.allclose(A.T @ (A @ result.x), result.x * result.sigma**2, atol=1e-7)


@pytest.mark.parametrize("cut", [parts.cut, parts.by_bisection])
@pytest.mark.parametrize("count", [2, 7])
def test_a_small_graph_is_cut_into_equal_parts_with_short_borders(cut, count):
    L = mesh()[1]
    graph = abs(L.T @ L - sp.diags((L.T @ L).diagonal())).tocsr()
    found = cut(graph, count)
    assert np.allclose(np.bincount(found, minlength=count), len(found) / count, rtol=0.05)
    assert np.count_nonzero(L @ found) <= 2 * (count - 1) * GRID[1]


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["rjbd", "auto"])
def test_the_vectors_are_those_of_one_rank(ranks, method):
    A, L, values = mesh(SOLID)
    result = pjbd.gsvd(A, L, k=3, tol=1e-12, method=method)
    assert_components(A, L, result, values[:3])
    alone = pjbd.gsvd(A, L, k=3, tol=1e-12, comm=MPI.COMM_SELF)
    assert np.allclose(abs(result.x), abs(alone.x), atol=1e-9)
    assert (result.x.max(axis=0) > -result.x.min(axis=0)).all()


@pytest.mark.parallel
def test_the_first_of_the_largest_entries_is_positive(ranks):
    # Each x has two entries, of opposite signs, which rounding cannot tell apart.
    _, L, _ = mesh(SOLID)
    n = L.shape[1]
    pairs = np.random.default_rng(2).permutation(n)[:24].reshape(12, 2)
    A = sp.csr_matrix(
        (np.kron(np.arange(12.0, 0, -1), [1, -1]), pairs.ravel(), np.arange(0, 25, 2)), (12, n)
    )
    L = sp.vstack([sp.eye(n), L @ sp.diags(np.where(np.isin(np.arange(n), pairs), 1e-20, 1))])
    assert "n" in moved_spaces(A, L, ranks)
    result = pjbd.gsvd(A, L, k=12, tol=1e-13)
    assert np.array_equal(result.x.argmax(axis=0), pairs.min(axis=1))


@pytest.mark.parallel
@pytest.mark.parametrize("real_l", [True, False])
def test_a_complex_pair_in_the_callers_layout_with_an_idle_rank(ranks, real_l):
    *pair, values = mesh(SOLID)
    A, L = with_phases(*pair, real_l)

    def share(length):
        bounds = np.append(0, np.linspace(0, length, ranks.size).astype(int))
        return slice(*bounds[ranks.rank : ranks.rank + 2])

    columns = slice(*owned_range(A.shape[1], ranks))
    mats = [
        from_local_rows(M.tocsr()[share(M.shape[0])], M.shape, ranks, columns.stop - columns.start)
        for M in (A, L)
    ]
    assert moved_spaces(*mats, ranks) == "mnp"
    result = pjbd.gsvd(*mats, k=1)
    x, u, v = (vecs[0].array.view(complex).copy() for vecs in (result.x, result.u, result.v))
    assert result.u[0].getLocalSize() == width(np.dtype(complex)) * len(u) == mats[0].local_size[0]
    whole = np.concatenate(ranks.allgather(x))
    assert np.array_equal(whole[columns], x) and np.isclose(result.sigma[0], values[0], rtol=1e-8)
    assert np.allclose((A @ whole)[share(A.shape[0])], result.c[0] * u, atol=1e-9)
    assert np.allclose((L @ whole)[share(L.shape[0])], result.s[0] * v, atol=1e-9)
    for item in (*mats, *result.x, *result.u, *result.v):
        item.destroy()


@pytest.mark.parallel
def test_the_precision_of_the_entries_is_kept(ranks):
    A, L, _ = mesh()
    with as_pair(A.astype(np.float32), L, ranks) as pair, partitioned(pair.A, pair.L) as moved:
        assert moved.A is not pair.A
        assert [*map(noted_precision, (moved.A, moved.L))] == [2.0**-23, 2.0**-52]


@pytest.mark.parallel
def test_a_supplied_preconditioner_gets_the_users_order(ranks):
    A, L, values = mesh()
    factor = sla.splu((A.T @ A + 64.0**2 * L.T @ L).tocsc())
    result = pjbd.gsvd(A, L, k=2, scale=64.0, precond=factor.solve, method="rjbd")
    assert_components(A, L, result, values[:2])
    assert result.inner_iterations <= 3 * result.steps


@pytest.mark.parallel
def test_messages_and_notes_have_the_users_numbers(ranks):
    A, L, _ = mesh(SOLID)
    broken = A.tolil()
    broken[1500, 7] = np.nan
    with pytest.raises(pjbd.InputError, match="NaN at row 1501, column 8 "):
        pjbd.gsvd(broken, L)
    faint = sp.diags(np.where(np.isin(np.arange(A.shape[1]), [700, 900, 2000]), 1e-17, 1))
    notes = pjbd.gsvd(A @ faint, L @ faint, k=1).notes
    assert any("column 701 (counting from 1) and 2 more" in note for note in notes)


def alone(comm, call):
    """Rank 0's answer on its own."""
    return comm.bcast(call(comm=MPI.COMM_SELF) if comm.rank == 0 else None)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["rjbd", "auto"])
def test_a_checkpoint_passes_between_all_ranks_and_one(ranks, shared_tmp, method):
    A, L, values = mesh(SOLID)
    options = {"k": 3, "method": method, "out": shared_tmp, "resume": True}
    cut_short(pjbd.gsvd, A, L, max_steps=3, **options)
    alone(ranks, lambda comm: cut_short(pjbd.gsvd, A, L, max_steps=6, comm=comm, **options).steps)
    result = pjbd.gsvd(A, L, **options)
    assert_components(A, L, result, values[:3])
    assert result.steps <= pjbd.gsvd(A, L, k=3, method=method).steps + 2
    assert np.array_equal(pjbd.load_result(shared_tmp).v, result.v)


@pytest.mark.parallel
@pytest.mark.parametrize("phase", [1j, 1])
def test_regularize_with_weights_and_a_prior(ranks, phase):
    A, L, _ = mesh()
    n, rng = A.shape[1], np.random.default_rng(3)
    b, x0, weights = phase * rng.normal(size=(n, 2)), rng.normal(size=n), rng.uniform(1, 2, n)
    result = pjbd.regularize(A, L, b, lambda_=0.7, x0=x0, weights=weights, tol=1e-9)
    upper, lower = A.T @ sp.diags(weights**2), 0.49 * L.T @ L
    exact = sla.spsolve(
        (upper @ A + lower).tocsc() * (1 + 0 * phase), upper @ b + (lower @ x0)[:, None]
    )
    assert np.allclose(result.x, exact, atol=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [{"rule": "gcv", "weights": np.full(np.prod(GRID), 2.0)}, {"penalty": "tv", "lambda_": 0.5}],
)
def test_rules_and_penalties_that_depend_on_the_order_agree_with_one_rank(ranks, options):
    A, L, _ = mesh()
    n, rng = A.shape[1], np.random.default_rng(4)
    smooth = sla.spsolve((sp.eye(n) + 30 * L.T @ L).tocsc(), 30 * rng.normal(size=n))
    b = A @ smooth + 0.3 * rng.normal(size=n)
    result = pjbd.regularize(A, L, b, **options)
    one = alone(ranks, lambda comm: pjbd.regularize(A, L, b, comm=comm, **options))
    assert np.isclose(result.lambda_, one.lambda_, rtol=1e-4)
    assert np.linalg.norm(result.x - one.x) <= 1e-4 * np.linalg.norm(one.x)


@pytest.mark.parallel
@pytest.mark.parametrize(("grams", "phases"), [("L", True), ("A", False), ("AL", False)])
def test_a_cross_product_moves_its_rows_with_its_columns(ranks, grams, phases):
    *pair, values = mesh(SOLID)
    pair = with_phases(*pair) if phases else pair
    given = [M.conj().T @ M if letter in grams else M for M, letter in zip(pair, "AL", strict=True)]
    with as_pair(*given, ranks) as mats, partitioned(mats.A, mats.L, symmetric=grams) as moved:
        assert values_received(moved.L) < values_received(mats.L) / 5
        K = Layout(getattr(moved, grams[0]))
        assert np.array_equal(K.row_numbers(), K.col_numbers())
    given = [pjbd.Gram(M) if letter in grams else M for M, letter in zip(given, "AL", strict=True)]
    result = pjbd.gsvd(*given, k=3)
    assert np.allclose(result.sigma, values[:3], rtol=1e-8, atol=0)
    assert np.allclose(np.linalg.norm(pair[1] @ result.x, axis=0), result.s, rtol=1e-7)


@pytest.mark.parallel
def test_regularize_with_a_cross_product(ranks):
    A, L, _ = mesh()
    b = np.cos(np.arange(A.shape[0]))
    expected = sla.spsolve((A.T @ A + 4 * L.T @ L).tocsc(), A.T @ b)
    x = pjbd.regularize(A, pjbd.Gram(L.T @ L), b, lambda_=2.0).x
    assert np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)
