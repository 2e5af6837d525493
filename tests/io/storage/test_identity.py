"""A matrix is recognised however it is stored and split, and any other one is not."""

import numpy as np
import pytest
import scipy.sparse as sp

from pjbd.io.storage.identity import differences, matrix_fingerprint
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import MPI

pytestmark = pytest.mark.parallel

A = np.random.default_rng(1).integers(-2, 3, (9, 6)) / 7


def identity(array, comm, store=sp.csr_matrix, exact=True):
    rows = array[slice(*owned_range(len(array), comm))]
    matrix = from_local_rows(store(rows), array.shape, comm)
    inputs = {"A": matrix_fingerprint(matrix, exact)}
    matrix.destroy()
    return {"command": "run", "options": {}, "inputs": inputs}


def with_stored_zeros(rows):
    matrix = sp.csr_matrix(np.ones(rows.shape))
    matrix.data[:] = rows.ravel()
    return matrix


@pytest.mark.parametrize("store", [sp.csr_matrix, np.asarray, with_stored_zeros])
@pytest.mark.parametrize("exact", [True, False])
def test_same_matrix(comm, store, exact):
    assert differences(identity(A, MPI.COMM_SELF), identity(A, comm, store, exact)) == []


def test_last_bit_counts_unless_the_entries_were_computed(comm):
    other = A.copy()
    place = tuple(np.argwhere(A)[-1])
    other[place] = np.nextafter(A[place], 9)
    assert differences(identity(A, comm), identity(other, comm)) == ["A has other entries"]
    assert differences(identity(A, comm), identity(other, comm, exact=False)) == []


@pytest.mark.parametrize("other", [A[::-1], A[:, ::-1], -A, A * (1 + 1e-9)])
@pytest.mark.parametrize("exact", [True, False])
def test_other_matrix(comm, other, exact):
    found = differences(identity(A, comm, exact=exact), identity(other, comm, exact=exact))
    assert found == ["A has other entries"]


def test_other_shape_and_command(comm):
    assert differences(identity(A, comm), identity(A.T, comm)) == ["A was 9 x 6 and is now 6 x 9"]
    assert differences({"command": "study"}, identity(A, comm)) == ["it was made by `pjbd study`"]
