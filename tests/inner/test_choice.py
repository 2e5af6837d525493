"""The choice among preconditioners, and the predictions of fill that it rests on."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support.pairs.grids import grid_pair

from pjbd.inner.preconditioning.calibration import FAILED
from pjbd.inner.preconditioning.choice import Candidate, Demand, choose
from pjbd.inner.projector import Projector
from pjbd.parallel.convert import as_pair
from pjbd.parallel.environment.cholmod import has_cholmod
from pjbd.pencil.pencil import Pencil

pytestmark = pytest.mark.parallel
needs_ordering = pytest.mark.skipif(not has_cholmod(), reason="CHOLMOD finds the ordering")


def candidate(name, iterations, setup, iteration, **more):
    """Its builder returns the name and the iterations that a trial will show."""
    return Candidate(name, lambda: (name, iterations), setup, iteration, **more)


def tried(candidates, demand, favourite=None, kappa=1.0):
    """The names in the order of their trials; the last is the one to use."""
    names = []

    def trial(build, budget):
        name, iterations = build()
        names.append(name)
        if iterations > budget:  # An unfinished trial forecasts too many.
            return replace(FAILED, iterations=3 * iterations, cut_short=True)
        return replace(FAILED, iterations=iterations, complete=True, smallest=1 / kappa)

    assert choose(candidates, trial, 10_000, favourite, demand)[0] == names[-1]
    return names


@pytest.mark.parametrize("true_setup, expected", [(1.2, "factor"), (9, "cycle"), (None, "cycle")])
def test_a_factor_is_built_only_if_it_still_wins_after_its_check(true_setup, expected):
    checked = true_setup and candidate("factor", 1, true_setup, 0.01)
    factor = candidate("factor", 1, 1.0, 0.01, checked=lambda: checked)
    assert tried([factor, candidate("cycle", 1, 3.0, 0.01)], Demand()) == [expected]


@pytest.mark.parametrize("iterations, expected", [(95, "jacobi"), (105, "factor")])
def test_the_price_of_falling_back_on_the_recurrence_is_counted(iterations, expected):
    offered = [candidate("jacobi", iterations, 0, 0.005), candidate("factor", 1, 7.0, 0.05)]
    assert tried(offered, Demand(9, loose_iterations=100))[-1] == expected


@pytest.mark.parametrize("iterations, expected", [(41, ["jacobi"]), (410, ["jacobi", "factor"])])
def test_a_first_trial_is_finished_if_that_costs_little_beside_the_rival(iterations, expected):
    jacobi = candidate("jacobi", iterations, 0.3, 0.0005, expected=25, quick=True)
    assert tried([jacobi, candidate("factor", 1, 0.65, 0.011)], Demand(9)) == expected


@pytest.mark.parametrize(("iterations", "names"), [(1, ["thin"]), (9, ["thin", "whole"])])
def test_a_gamble_gets_only_a_short_trial(iterations, names):
    thin = candidate("thin", iterations, 0.1, 0.001, gamble=True)
    assert tried([thin, candidate("whole", 1, 9.0, 0.01)], Demand()) == names


def test_a_gamble_with_an_outlier_is_dropped():
    both = [candidate("thin", 2, 0.1, 0.001, gamble=True), candidate("whole", 1, 9.0, 0.01)]
    assert tried(both, Demand(), kappa=1e7) == ["thin", "whole"]


def test_a_gamble_that_has_lost_is_not_repeated_at_the_next_scale():
    thin = candidate("thin", 9, 0.1, 0.001, gamble=True)
    assert tried([thin, candidate("whole", 1, 9.0, 0.01)], Demand(), "whole") == ["whole"]


@contextmanager
def normal_matrix(A, L):
    with as_pair(A, L) as pair:
        projector = Projector(Pencil(pair.A, pair.L), "auto")
        try:
            yield projector.selector.normal
        finally:
            projector.destroy()


@needs_ordering
def test_the_fill_of_a_solid_mesh_is_checked():
    """On this grid, the balls run into each other. Nested dissection has 5 to 10 cuts squared."""
    cut, L = 49 * 42, grid_pair(42, 49, 56)[1]
    with normal_matrix(sp.identity(56 * cut), L) as normal:
        normal.check_fill(lumped=False)
        assert 5 * cut**2 < normal.fill(lumped=False).entries < 10 * cut**2


@needs_ordering
def test_the_fill_is_counted_for_a_factor_without_dense_kernels():
    """The balls promise 0.7 of the entries that SuperLU finds."""
    A, L, _ = grid_pair(250, 201)
    lu = splu((A.T @ A + L.T @ L).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    with normal_matrix(A, L) as normal:
        normal.count_fill()
        assert 0.9 < normal.fill(lumped=False).entries / lu.L.nnz < 1.5


@needs_ordering
def test_a_large_tree_with_a_few_more_edges_keeps_its_factor_within_reach():
    """Its dense block has at most a third as many columns as edges were added."""
    n, added, rng = 150_000, 20_000, np.random.default_rng(0)
    nodes, later = sp.identity(n, format="csr"), np.arange(1, n)
    tails = np.append(later, rng.integers(0, n, added))
    heads = np.append((later * rng.random(n - 1)).astype(int), rng.integers(0, n, added))
    with normal_matrix(nodes, nodes[tails] - nodes[heads]) as normal:
        assert normal.fill(lumped=False).entries < (added / 3) ** 2 / 2 + 10 * n
