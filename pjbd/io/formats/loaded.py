"""Checks on what NumPy, SciPy or h5py hand back, which take a file's word for most things."""

from typing import Any

import numpy as np

from pjbd.io.formats.source import Source
from pjbd.parallel.runtime import Array

COMPLEX = "the matrix is complex, and pjbd handles real matrices only"


def require_real(source: Source, dtype: np.dtype) -> None:
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        raise source.error(COMPLEX)
    if dtype.hasobject:
        raise source.error("it holds pickled Python objects, which pjbd never loads")
    if dtype.kind not in "biuf":
        raise source.error(f"it holds values of type {dtype}, not real numbers")


def matrix_shape(source: Source, shape: tuple[int, ...]) -> tuple[int, int]:
    """An array's shape as a matrix: a vector is a column, and surplus axes of length 1 go."""
    axes = [int(n) for n in shape if len(shape) <= 2 or n != 1]
    if len(axes) > 2:
        raise source.error(f"the array has shape {tuple(shape)}, and a matrix has two dimensions")
    rows, cols = (*axes, 1, 1)[:2]
    return rows, cols


def real_matrix(source: Source, array: Array) -> Array:
    require_real(source, array.dtype)
    return array.reshape(matrix_shape(source, array.shape))


def checked_sparse(source: Source, matrix: Any, shape: tuple[int, int]) -> Any:
    """The matrix, with its indices checked: SciPy's kernels trust them."""
    require_real(source, matrix.data.dtype)
    if hasattr(matrix, "indptr"):
        if np.any(np.diff(matrix.indptr) < 0):
            raise source.error("the sparse matrix is damaged: its pointers decrease")
        matrix.check_format(full_check=True)
    return matrix if matrix.shape == shape else matrix.reshape(shape)
