"""Checks on what NumPy, SciPy or h5py hand back, which take a file's word for most things."""

from typing import Any

import numpy as np

from pjbd.io.reading.source import Source
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import COMPLEX, REAL

# HDF5 writers store a complex number as a record of two fields.
_PART_NAMES = {("r", "i"), ("re", "im"), ("real", "imag")}


def number_type(stored: np.dtype) -> np.dtype | None:
    """The real or complex type of such values; None if they are no numbers."""
    if tuple(name.lower() for name in stored.names or ()) not in _PART_NAMES:
        return stored if stored.kind in "biufc" else None
    parts = stored[0], stored[1]
    if any(part.kind not in "iuf" for part in parts):
        return None
    return np.result_type(*parts, np.complex64 if parts[0].kind == "f" else COMPLEX)


def require_numbers(source: Source, stored: np.dtype) -> np.dtype:
    """`number_type`, for values that must be numbers."""
    if stored.hasobject:
        raise source.error("it holds pickled Python objects, which pjbd never loads")
    if (dtype := number_type(stored)) is None:
        raise source.error(f"it holds values of type {stored}, not numbers")
    return dtype


def held_as(dtype: np.dtype) -> np.dtype:
    """The double-precision type that numbers of this type are read into."""
    return COMPLEX if dtype.kind == "c" else REAL


def joined(array: Array) -> Array:
    """Records of two parts as complex numbers, and any other numbers as they are."""
    if not array.dtype.names:
        return array
    result = np.empty(array.shape, number_type(array.dtype))
    result.real, result.imag = (array[name] for name in array.dtype.names)
    return result


def matrix_shape(source: Source, shape: tuple[int, ...]) -> tuple[int, int]:
    """An array's shape as a matrix: a vector is a column, and surplus axes of length 1 go."""
    axes = [int(n) for n in shape if len(shape) <= 2 or n != 1]
    if len(axes) > 2:
        raise source.error(f"the array has shape {tuple(shape)}, and a matrix has two dimensions")
    rows, cols = (*axes, 1, 1)[:2]
    return rows, cols


def dense_matrix(source: Source, array: Array) -> Array:
    require_numbers(source, array.dtype)
    return joined(array).reshape(matrix_shape(source, array.shape))


def checked_sparse(source: Source, matrix: Any, shape: tuple[int, int]) -> Any:
    """The matrix, with its indices checked: SciPy's kernels trust them."""
    require_numbers(source, matrix.data.dtype)
    if hasattr(matrix, "indptr"):
        if np.any(np.diff(matrix.indptr) < 0):
            raise source.error("the sparse matrix is damaged: its pointers decrease")
        matrix.check_format(full_check=True)
    return matrix if matrix.shape == shape else matrix.reshape(shape)
