"""MATLAB v7.3, which is HDF5. Arrays are stored transposed, and sparse ones by columns."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from pjbd.io.formats import hdf5
from pjbd.io.formats.matlab.v5 import Matrices
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import (
    checked_sparse,
    dense_matrix,
    joined,
    matrix_shape,
    require_numbers,
)

_NUMERIC = re.compile("double|single|logical|u?int(8|16|32|64)")
# These hold the values, their rows, and the pointers to the columns.
_SPARSE_PARTS = ("data", "ir", "jc")


@contextmanager
def matrices(source: Source, stream: IO[bytes], capacity: Capacity) -> Iterator[Matrices]:
    found: Matrices = {}
    structs = {""}  # What lies in any other group is part of an object.

    def visit(path: str, node: Any) -> None:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if path.rpartition("/")[0] not in structs:
            return
        if kind in ("struct", ""):
            structs.add(path)
        if not _NUMERIC.fullmatch(kind):
            return
        name = path.replace("/", ".")
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            found[name] = shape, partial(_sparse, source, node, shape, capacity)
        elif node.attrs.get("MATLAB_empty"):  # Its dimensions stand in place of its values.
            shape = matrix_shape(source, tuple(node[:8]))
            found[name] = shape, partial(_empty, source, shape, capacity)
        else:
            found[name] = node.shape[::-1], partial(_dense, source, node, capacity)

    with hdf5.open_file(source) as file:
        for path, node in hdf5.walk(source, file):
            if node is None:
                raise hdf5.broken_link(source, file, path)
            visit(path, node)
        yield found


def _empty(source: Source, shape: tuple[int, int], capacity: Capacity) -> Any:
    capacity.check(source, shape, 0, on_root=True)
    return np.empty(0).reshape(shape)


def _dense(source: Source, node: Any, capacity: Capacity) -> Any:
    dtype = require_numbers(source, node.dtype)
    shape = matrix_shape(source, node.shape[::-1])
    capacity.check(source, shape, math.prod(shape), dtype, on_root=True)
    return dense_matrix(source, np.asarray(hdf5.complete(source, node)[()]).T)


def _sparse(source: Source, node: Any, shape: tuple[int, int], capacity: Capacity) -> Any:
    if "data" not in node:  # A matrix of zeros stores no values.
        capacity.check(source, shape, 0, on_root=True)
        if np.any(node["jc"][()]):
            raise ValueError("a sparse matrix has entries but no values")
        return sp.csr_matrix(shape)
    dtype = require_numbers(source, node["data"].dtype)
    capacity.check(source, shape, max(node["data"].size, node["ir"].size), dtype, on_root=True)
    values, *indices = (hdf5.complete(source, node[part])[()].ravel() for part in _SPARSE_PARTS)
    matrix = sp.csc_matrix((joined(values), *(each.astype(np.int64) for each in indices)), shape)
    return checked_sparse(source, matrix, shape)
