"""NumPy's .npy and .npz files."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from support import matrix_files as make

pytestmark = pytest.mark.parallel

A, Z = make.example(), make.complex_example()
SPARSE = sp.csr_matrix(A)


@pytest.mark.parametrize("order", ["C", "F"])
def test_npy(files, order):
    for dtype in ("<f8", ">f4", "f2", "i2", "?", np.longdouble):
        array = np.array(A, dtype, order=order)
        files.gives(make.saved(np.save, array), array)
    for dtype in ("<c16", ">c16", "<c8", ">c8", np.clongdouble):
        files.gives(make.saved(np.save, np.array(Z, dtype, order=order)), Z)
    files.gives(make.saved(np.save, np.array(make.as_records(Z), order=order)), Z)
    files.gives(make.saved(np.save, np.array(A[:, None], order=order)), A)
    files.gives(gzip.compress(make.saved(np.save, np.array(A[:1], order=order))), A[:1])
    files.gives(make.saved(np.save, A[0]), A[:1].T)


def test_bad_npy(files):
    sound = make.saved(np.save, A)
    for content, message in [
        (sound[:-1], "truncated"),
        (sound[:30], "truncated"),
        (sound + sound, "surplus"),
        (sound.replace(b"(7, 5), }" + b" " * 11, b"(700000000000, 5), }"), "header claims"),
        (make.saved(np.save, np.ones((2, 2, 2))), "two dimensions"),
        (make.saved(np.save, np.array([["1"]])), "not numbers"),
    ]:
        files.refuses(content, message)


def test_nothing_is_unpickled(files):
    class Marker:
        def __reduce__(self):
            return open, (str(files.folder / "unpickled"), "w")

    array = np.array([Marker()])
    for content in (
        make.saved(np.save, array),
        make.saved(np.savez, a=array),
        make.saved(np.savez, format=array, shape=[1, 1], data=[1.0]),
        pickle.dumps(array, protocol=4),
    ):
        files.refuses(content, "pickle")
    assert not (files.folder / "unpickled").exists()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(files, layout):
    files.gives(make.saved(sp.save_npz, SPARSE.asformat(layout)), A)
    files.gives(make.saved(sp.save_npz, sp.csr_matrix(Z).asformat(layout)), Z)


def test_arrays_in_npz(files):
    files.gives(make.saved(np.savez_compressed, A), A)
    files.gives(make.saved(np.savez, np.array(Z, ">c8", order="F")), Z)
    several = make.saved(np.savez, A=A, b=A[0])
    files.gives(several, A[:1].T, variable="b")
    files.refuses(several, "several matrices; .* A, b")


def test_bad_npz(files):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [1], "indptr": [0, 1, 1]}
    files.gives(make.saved(np.savez, **parts), [[0, 1], [0, 0]])
    for change, message in [
        ({"indices": [2]}, "damaged"),
        ({"indptr": [0, 5, 0]}, "damaged"),
        ({"shape": [2, 2**62]}, "-bit indices|memory"),
    ]:
        files.refuses(make.saved(np.savez, **parts | change), message)
    files.refuses(make.saved(np.savez, **parts)[:-30], "truncated")
    for member, message in [("xl/workbook.xml", "save the sheet as CSV"), ("a.mtx", "unpack")]:
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr(member, "")
        files.refuses(content.getvalue(), message)
