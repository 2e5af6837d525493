"""Reading the entries of a sparse operator off its products."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support.pairs.user_pairs import in_single_precision

import pjbd
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.control import Control
from pjbd.parallel.convert import as_pair
from pjbd.parallel.operator import scalar_type
from pjbd.pencil.operands import operand_of
from pjbd.pencil.operands.recovery import recovered

pytestmark = pytest.mark.parallel
N = 1500


def sparse(length):
    entries = sp.random(N + 7, N, length / N, random_state=0)
    return sp.diags(np.geomspace(1e-4, 1e4, N + 7)) @ entries


def entries_of(operator, comm):
    with as_pair(operator, operator) as pair:
        M = operand_of(pair.A, "A", dtype=scalar_type(pair.A))
        mat = recovered(M, Control())
        M.destroy()
    if mat is None:
        return None
    whole = sp.vstack(comm.allgather(local_rows(mat, M.dtype)))
    mat.destroy()
    return whole


@pytest.mark.parametrize("length", [1, 12])
@pytest.mark.parametrize(
    ("wrap", "error"), [(aslinearoperator, 1e-12), (in_single_precision, 2e-3)]
)
def test_the_entries_are_found(length, wrap, error, comm):
    matrix = sparse(length)
    difference = abs(entries_of(wrap(matrix), comm) - matrix).max(axis=1).toarray()
    assert np.all(difference <= error * abs(matrix).max(axis=1).toarray())


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_few_long_rows_are_found_too(phase, comm):
    hubs = phase * sp.random(3, N, 0.4, random_state=1)
    matrix = sp.vstack([hubs, sparse(2), np.ones((1, N))])
    difference = abs(entries_of(aslinearoperator(matrix), comm) - matrix).max(axis=1).toarray()
    assert np.all(difference <= 1e-12 * abs(matrix).max(axis=1).toarray())


def test_a_dense_operator_is_given_up_at_once(comm):
    def product(x):
        calls.append(None)
        return x + x.mean()

    calls = []
    assert entries_of(LinearOperator((N, N), product, product, dtype=float), comm) is None
    assert len(calls) < 25


def test_the_smallest_values_of_an_operator_come_by_a_factor():
    n = 3000
    second = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    result = pjbd.gsvd(aslinearoperator(second), "identity", k=2, which="smallest")
    expected = 4 * np.sin(np.pi * np.array([1, 2]) / (2 * n + 2)) ** 2
    np.testing.assert_allclose(result.sigma, expected, rtol=1e-8)
    assert result.settings["precond"] == "cholesky"
