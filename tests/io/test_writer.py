import errno
import os

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import matrix_files as make

from pjbd import InputError
from pjbd.io.reader import read_share
from pjbd.io.reading.distribution import LocalRows
from pjbd.io.writer import write_matrix
from pjbd.parallel.assembly import local_dense
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, PETSc
from pjbd.parallel.scalars import NATIVE

pytestmark = pytest.mark.parallel


def share_of(a, comm, dense=False):
    rows = a[slice(*owned_range(len(a), comm))]
    return LocalRows(a.shape, rows if dense else sp.csr_matrix(rows))


def read_independently(path, dense):
    if path.suffix == ".petsc":
        viewer = PETSc.Viewer().createBinary(str(path), "r", comm=PETSc.COMM_SELF)
        matrix = PETSc.Mat().create(PETSc.COMM_SELF)
        matrix.setType("dense" if dense else "aij")
        return local_dense(matrix.load(viewer), NATIVE).copy()
    found = sp.load_npz(path) if path.suffix == ".npz" else scipy.io.mmread(str(path))
    return found.toarray() if sp.issparse(found) else found


@pytest.mark.parametrize("suffix", [".petsc", ".mtx", ".npz"])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("shape", [(7, 5), (1, 4)])
@pytest.mark.parametrize("example", [make.example, make.complex_example])
def test_others_read_it_back_exactly(files, comm, suffix, dense, shape, example):
    a = example(*shape) / 3 * np.logspace(-300, 300, shape[1])
    path = files.folder / f"a{suffix}"
    write_matrix(path, share_of(a, comm, dense), comm)
    if suffix != ".petsc" or a.dtype == NATIVE:
        np.testing.assert_array_equal(read_independently(path, dense), a)
    else:  # PETSc loads only its own type of scalar.
        types = {"index": INDEX.newbyteorder(">"), "value": a.dtype.newbyteorder(">")}
        assert path.read_bytes() == make.petsc(a if dense else sp.csr_matrix(a), **types)
    np.testing.assert_array_equal(files.load(path), a, strict=True)
    assert os.listdir(files.folder) == [path.name]


@pytest.mark.parametrize("suffix", [".petsc", ".mtx", ".npz"])
@pytest.mark.parametrize("shape", [(3, 2), (0, 0)])
def test_a_matrix_with_no_entries(files, comm, suffix, shape):
    write_matrix(files.folder / f"a{suffix}", share_of(np.zeros(shape), comm), comm)
    found = files.load(files.folder / f"a{suffix}")
    assert found.shape == shape and not found.any()


def test_a_dense_matlab_matrix(files, comm):
    a = make.example()
    _, found = read_share(files.put(make.matlab({"a": a}, "7")), comm)
    write_matrix(files.folder / "a.mtx", found, comm)
    np.testing.assert_array_equal(read_independently(files.folder / "a.mtx", True), a)


def test_a_full_disk_on_one_rank_leaves_the_old_file(files, comm, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = files.put(b"old", "a.mtx")
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="cannot write .*a.mtx: No space left"):
        write_matrix(path, share_of(make.example(), comm), comm, overwrite=True)
    assert path.read_bytes() == b"old"
    assert os.listdir(files.folder) == [path.name]
