"""Complex data for `regularize`, in arrays of any shape."""

import io

import numpy as np
import pytest
import scipy.sparse as sp
from support import matrix_files as make

from pjbd.io.arrays import read_array

pytestmark = pytest.mark.parallel

Z = make.complex_example(1, 24).reshape(1, 6, 4)


def hdf5(array):
    content = io.BytesIO()
    with pytest.importorskip("h5py").File(content, "w") as file:
        file["scan/data"] = array
    return content.getvalue()


def tiff(array):
    return make.saved(pytest.importorskip("tifffile").imwrite, array)


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (lambda z: make.saved(np.save, np.array(z, ">c8", order="F")), Z),
        (lambda z: make.matrix_market(sp.coo_matrix(z)), Z[0]),
        (hdf5, Z),
        (lambda z: hdf5(make.as_records(z.astype("c8"))), Z),
        (lambda z: hdf5(make.as_records(z, ("r", "i")).astype([("r", "i2"), ("i", "i2")])), 8 * Z),
        (lambda z: tiff(z.astype("c8")), Z[0]),
    ],
)
def test_both_parts_reach_any_rank(files, comm, write, expected):
    found = read_array(str(files.put(write(expected))), comm)
    assert (found.shape, found.local.dtype) == (expected.shape, complex)
    count = expected.size // 2 if comm.rank == comm.size - 1 else 0
    rows = found.rows(count, 2, comm)
    np.testing.assert_array_equal(rows, expected.reshape(-1, 2)[:count], strict=True)
