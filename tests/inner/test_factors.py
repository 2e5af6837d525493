"""Every back end of `Factor`: its solves, its counts, and what it says when it fails."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.pairs.grids import grid_pair, with_phases

from pjbd.inner.factors import BACK_ENDS, FactorFailure, Need, PivotingMumps, back_ends_for
from pjbd.inner.factors.diagonal import DiagonalFactor
from pjbd.inner.factors.mumps import Mumps
from pjbd.inner.factors.petsc_own import PetscOwn
from pjbd.inner.factors.subdomains.factor import IndefiniteSubdomains, Subdomains
from pjbd.inner.normal_matrix import NormalMatrix
from pjbd.inner.prediction.costs import Costs, Memory, costs_of
from pjbd.inner.prediction.fill import Fill
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Control
from pjbd.parallel.convert import as_pair
from pjbd.parallel.environment.cholmod import has_cholmod
from pjbd.parallel.scalars import REAL
from pjbd.pencil.cross_product import Combination
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel

A, L, SIGMA = grid_pair(9, 7)
PAIRS = {"real": (A, L), "complex": with_phases(A, L)}
FILLS = Fill(400, 2000, 1e4), None


@contextmanager
def cross_products(A, L):
    with (
        as_pair(A, L) as pair,
        destroying(Pencil(pair.A, pair.L), pair.A.comm.tompi4py()) as pencil,
    ):
        yield pencil.cross_products(Control(), assemble=False)


def needs(parts, definite, inertia):
    layout = parts[0].M
    return [Need(layout, fill, Memory(layout), definite, inertia) for fill in FILLS]


def factors(parts, definite, inertia):
    """One of each back end that applies; a sparse and a dense one always do."""
    for need in needs(parts, definite, inertia):
        back_ends = back_ends_for(need, BACK_ENDS)
        assert back_ends
        for back_end in back_ends:
            with destroying(back_end(need), need.layout.comm) as factor:
                yield factor


def combination(parts, upper, lower):
    layout = parts[0].M
    return Combination(layout, ((lower, parts[1]), (upper, parts[0])), np.zeros(layout.local_cols))


def assert_solves(factor, matrix):
    layout = factor.layout
    for count in (1, 11, 0, 2):
        Y = np.reshape(
            [layout.random_right(1, i) for i in range(count)], (count, layout.local_cols)
        )
        X, Y = (gather_rows(layout.comm, Z.T) for Z in (factor.solve(Y.astype(layout.dtype)), Y))
        np.testing.assert_allclose(matrix @ X, Y, atol=1e-9, err_msg=factor.name)


@pytest.mark.parametrize("kind", PAIRS)
def test_a_definite_matrix(kind):
    A, L = PAIRS[kind]
    with cross_products(A, L) as parts:
        for factor in factors(parts, definite=True, inertia=False):
            factor.factorize(combination(parts, 1.0, 4.0))
            assert_solves(factor, A.conj().T @ A + 4 * L.conj().T @ L)
            cost = factor.cost(factor.need, costs_of(parts, cross=False))
            assert cost.setup > 0 and cost.solve > 0 and factor.bytes_on_a_rank(factor.need) > 0


@pytest.mark.parametrize("kind", PAIRS)
def test_counts_at_one_shift_after_another(kind):
    A, L = PAIRS[kind]
    with cross_products(A, L) as parts:
        for factor in factors(parts, definite=False, inertia=True):
            for shift in (0.31, 1.07):
                count = factor.factorize(combination(parts, -1.0, shift**2))
                assert count == 1 + (shift < SIGMA).sum(), factor.name
                assert_solves(factor, shift**2 * L.conj().T @ L - A.conj().T @ A)


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_a_diagonal_is_its_own_factor_on_every_rank(phase):
    sigma = np.append(np.linspace(1, 3, 39), 5)
    with cross_products(sp.diags(phase * sigma), sp.identity(40)) as parts:
        normal = NormalMatrix(parts, BACK_ENDS)
        need = normal.need(normal.fill(lumped=False), definite=False, inertia=True)
        assert normal.fitting(need)[0] is DiagonalFactor
        with destroying(DiagonalFactor(need), need.layout.comm) as factor:
            assert factor.factorize(combination(parts, -1.0, 4.1)) == 20
            assert_solves(factor, sp.diags(4.1 - sigma**2))
            with pytest.raises(FactorFailure):
                factor.factorize(combination(parts, 0.0, 0.0))


def test_an_indefinite_matrix_is_never_taken_for_definite():
    with cross_products(A, L) as parts:
        for factor in factors(parts, definite=True, inertia=True):
            try:
                count = factor.factorize(combination(parts, -1.0, 0.31**2))
            except FactorFailure as failure:
                assert failure.numerical
            else:
                assert count == 1 + (SIGMA > 0.31).sum(), factor.name


@pytest.mark.parametrize("free", [np.inf, 1e5])
def test_mumps_gets_the_workspace_that_it_asks_for_if_that_is_free(free):
    """The diagonal is next to zero, so most pivots are delayed."""
    n, shift = 60, 2.000003
    D = sp.diags([1.0, -1], [0, -1], (n + 1, n))
    G = sp.vstack([sp.kron(D, sp.eye(n)), sp.kron(sp.eye(n), D)]).tocsr()
    G.eliminate_zeros()
    squares = la.svdvals(D.toarray()) ** 2
    with cross_products(G, sp.eye(n * n)) as parts:
        need = replace(needs(parts, False, True)[0], memory=SimpleNamespace(limit=free))
        if not PivotingMumps.applies(need):
            pytest.skip("this PETSc has no MUMPS that counts")
        with destroying(PivotingMumps(need), need.layout.comm) as factor:
            first = factor.workspace = 1
            matrix = combination(parts, -1.0, shift**2)
            if free < np.inf:
                with pytest.raises(FactorFailure, match="more workspace .* are not free"):
                    factor.factorize(matrix)
                return
            assert factor.factorize(matrix) == (np.add.outer(squares, squares) > shift**2).sum()
            assert factor.workspace > first


def test_the_costs_follow_the_products_and_the_ranks():
    with cross_products(A, L) as parts:
        costs = replace(costs_of(parts, cross=False), ranks=1)
    costly = replace(costs, product_work=1.0)
    assert costly.product > 1000 * costs.product
    assert replace(costly, ranks=4).product == pytest.approx(costly.product / 4, rel=1e-3)
    many, fill = replace(costs, ranks=16), Fill(1e6, 1e8, 1e11)
    assert many.sparse_factor(fill, True).setup < many.sparse_factor(fill, False).setup


def test_a_small_factor_does_not_make_multigrid_cheap_on_a_graph_with_hubs():
    costs, fill = Costs(30_000, 0, 1, 0.0, 0.0), Fill(8e4, 5e7, 1e11)
    analysed = fill.corrected(8e5)
    assert costs.multigrid(analysed).solve == pytest.approx(costs.multigrid(fill).solve)
    assert costs.sparse_factor(analysed, False).solve < costs.multigrid(analysed).solve


def test_a_factor_is_spread_over_the_ranks_where_that_pays():
    layout = SimpleNamespace(comm=SimpleNamespace(size=2), cols=100_000, dtype=REAL)

    def first(fill, offered=BACK_ENDS):
        return back_ends_for(Need(layout, fill, None), offered)[0]

    tiny, thin, large = Fill(1e5, 1.5e5, 1e6), Fill(5e5, 5e6, 1e9), Fill(2e6, 2e8, 1e12)
    others = tuple(each for each in BACK_ENDS if each is not Subdomains)
    assert not first(tiny).distributed and not first(thin, others).distributed
    assert (first(thin) is Subdomains) == has_cholmod()
    spreading = [each for each in BACK_ENDS if each.applies(Need(layout, large, None))]
    assert first(large).distributed == bool(spreading)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_thin_indefinite_factor_goes_to_the_package_with_the_quicker_solves(ranks):
    layout = SimpleNamespace(comm=SimpleNamespace(size=ranks), cols=100_000, dtype=REAL)
    thin, thick = (
        Need(layout, Fill(5e5, entries, 1e9), None, definite=False, inertia=True)
        for entries in (3e6, 2e7)
    )
    if not (Mumps.applies(thin) and has_cholmod()):
        pytest.skip("needs MUMPS, CHOLMOD and real scalars")
    chosen = [back_ends_for(need, BACK_ENDS)[0] for need in (thin, thick)]
    assert chosen == [IndefiniteSubdomains, Mumps]


def test_petscs_own_factor_of_a_tree_with_hubs_has_no_fill():
    n, rng = 2000, np.random.default_rng(0)
    parents = (np.arange(1, n) * rng.random(n - 1) ** 2).astype(int)
    edges = sp.identity(n, format="csr")[1:] - sp.identity(n, format="csr")[parents]
    with cross_products(sp.identity(n), edges) as parts:
        need = Need(parts[0].M, Fill(2 * n, 2 * n, n), Memory(parts[0].M))
        with destroying(back_ends_for(need, (PetscOwn,))[0](need), need.layout.comm) as factor:
            factor.factorize(combination(parts, 1.0, 1.0))
            assert 0 < factor.entries < 2.1 * n
