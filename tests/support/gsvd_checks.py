"""Short ways to set up a pair, solve it, and hold the result against dense LAPACK."""

from contextlib import contextmanager

import numpy as np
import pytest
from support.pairs.oracle import dense_gsvd, faults, vector_defects

import pjbd
from pjbd.parallel.control import Control
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import ALL_PARTS
from pjbd.partial_gsvd.solve import solve
from pjbd.problems.operators import is_named, named_operator
from pjbd.problems.pairs import build_pair

MOST_DENSE_COLUMNS = 500  # `vector_defects` takes a dense SVD.
OTHER_END = {"largest": "smallest", "smallest": "largest"}


def solve_mats(A, L, control=None, parts=ALL_PARTS, **options):
    """The driver's own result, whatever its status, with this rank's rows of the vectors."""
    return solve(A, L, GsvdOptions(**options), control or Control(), parts)


@contextmanager
def built_in(name, comm):
    pair = build_pair(name, comm)
    yield pair
    pair.A.destroy()
    pair.L.destroy()


@contextmanager
def shared_pair(folder, a_name, l_name, comm):
    A = pjbd.read_matrix(folder / "matrices" / a_name, comm)
    factor, _, name = l_name.rpartition("*")
    if is_named(name):
        L = named_operator(name, A.getSize()[1], comm)
        L.scale(float(factor or 1))
    else:
        L = pjbd.read_matrix(folder / "matrices" / name, comm)
    yield A, L
    A.destroy()
    L.destroy()


def assert_right(A, L, k=5, which="largest", tol=1e-8, wrap=lambda matrix: matrix, **options):
    result = pjbd.gsvd(wrap(A), wrap(L), k=k, which=which, tol=tol, **options)
    truth = dense_gsvd(A, L)
    assert truth.clear or truth.rows is None
    assert faults(A, L, result, truth, {"k": k, "which": which, "tol": tol} | options) == []
    return result


def assert_lists(expected, A, L, wrap=lambda matrix: matrix, **options):
    """For values that are known, in the order of the result."""
    result = pjbd.gsvd(wrap(A), wrap(L), **options)
    assert len(result.sigma) == len(expected)
    assert np.all(abs(result.sigma / expected - 1) <= result.error_estimate + 1e-13)
    assert result.error_estimate.max() <= 1e-8
    if A.shape[1] <= MOST_DENSE_COLUMNS:
        assert max(vector_defects(A, L, result).values()) <= 1e-8
    return result


def noted(result, words):
    return any(words in note for note in result.notes)


def declined(A, L, match, flagged=True, **options):
    with pytest.raises(pjbd.NotConverged, match=match) as caught:
        pjbd.gsvd(A, L, **options)
    assert caught.value.result.status == "not_converged"
    converged = caught.value.result.converged
    assert not len(converged) or converged.all() != flagged
    return caught.value.result


def assert_components(A, L, result, expected):
    assert np.allclose(result.sigma, expected, rtol=1e-8, atol=0)
    assert np.allclose(A @ result.x, result.u * result.c, atol=1e-9)
    assert np.allclose(L @ result.x, result.v * result.s, atol=1e-9)


def cut_short(function, *arguments, **options):
    with pytest.raises(pjbd.NotConverged) as stop:
        function(*arguments, **options)
    return stop.value.result
