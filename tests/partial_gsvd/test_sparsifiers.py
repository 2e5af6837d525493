"""A graph against a subgraph, where a factor of LᵀL alone serves if that is definite."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support.gsvd_checks import assert_components

import pjbd

pytestmark = pytest.mark.parallel
NODES, REACH, LEFT_OUT = 1100, 30, "one cross product left out"


def subgraph_pair(seed=0, phase=1.0):
    """Incidence matrices. The subgraph has a spanning tree first, and then a few other edges."""
    rng, nodes, later = np.random.default_rng(seed), sp.eye(NODES).tocsr(), np.arange(1, NODES)
    parents = later - 1 - (np.minimum(later, REACH) * rng.random(NODES - 1)).astype(int)
    others = rng.integers(REACH, NODES, 2 * NODES)
    tails = np.append(later, others)
    heads = np.append(parents, others - rng.integers(1, REACH, len(others)))
    A = (phase * (nodes[tails] - nodes[heads])).tocsr()
    return A, A[: NODES + 100]


def largest(A, L, count, infinite=0):
    upper, lower = ((M.conj().T @ M).toarray() for M in (A, L))
    squared_sines = la.eigvalsh(lower, upper + lower)[infinite : infinite + count]
    return np.sqrt(1 / squared_sines - 1)


@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
@pytest.mark.parametrize("grounded", [True, False])
def test_the_subgraphs_own_factor_needs_no_finishing_steps(grounded, phase):
    A, L = subgraph_pair(phase=phase)
    expected = largest(A[:, 1:], L[:, 1:], 5)
    A, L = (M[:, int(grounded) :] for M in (A, L))
    result = pjbd.gsvd(A, L)
    assert_components(A, L, result, expected)
    assert LEFT_OUT in result.settings["precond_method"]
    assert result.settings["sweeps"] <= 2  # One finds the values, and one may search.


def test_a_subgraph_in_two_pieces_gets_a_factor_with_both_cross_products():
    A, L = subgraph_pair()
    second = (np.arange(NODES) >= NODES // 2) * 1.0
    paths = sp.diags([1.0, -1.0], [0, 1], (NODES - 1, NODES))
    L = sp.vstack([L, paths]).tocsr()
    A, L = A[:, 1:], L[L @ second == 0][:, 1:]
    result = pjbd.gsvd(A, L)
    assert_components(A, L, result, largest(A, L, 5, infinite=1))
    assert LEFT_OUT not in result.settings["precond_method"]
