"""Real and complex entries, on a PETSc whose own scalars may be of the other kind.

Arrays always have the pair's type. A complex PETSc holds real entries as they are. A real one
holds complex entries in *real form*: a + ib is (a, b) in a vector, and [a −b; b a] in a matrix,
whose transpose is then the conjugate transpose.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.runtime import Array, Mat, PETSc

REAL, COMPLEX, NATIVE = np.dtype(float), np.dtype(complex), np.dtype(PETSc.ScalarType)

ADJOINT = 2  # The number by which BLAS knows the conjugate transpose.

# BLAS copies both factors of a product of matrices, which takes as long as three products with a
# vector. So up to this many vectors go through a basis one by one.
FEW_ROWS = 3
_ATTRIBUTE = "pjbd_complex"


def kind_of(array: Any) -> np.dtype:
    """The double-precision type for an array, or for anything else with a `dtype`."""
    return COMPLEX if getattr(getattr(array, "dtype", None), "kind", "") == "c" else REAL


def width(dtype: np.dtype) -> int:
    """PETSc's scalars for one entry of a vector."""
    return 2 if dtype == COMPLEX and NATIVE == REAL else 1


def bulk(dtype: np.dtype) -> int:
    """The doubles that PETSc stores for one entry of a matrix."""
    return width(dtype) ** 2 * NATIVE.itemsize // REAL.itemsize


def mark_complex(mat: Mat) -> None:
    mat.setAttr(_ATTRIBUTE, True)


def marked_type(mat: Mat) -> np.dtype:
    """Complex for a Mat that pjbd has made from complex entries."""
    return COMPLEX if mat.getAttr(_ATTRIBUTE) else REAL


def as_reals(array: Array) -> Array:
    """A complex array with its two parts side by side along the last axis; a view if it can be."""
    return np.ascontiguousarray(array).view(array.real.dtype) if array.dtype.kind == "c" else array


def to_petsc(array: Array) -> Array:
    """The entries as PETSc holds them. Only real ones on a complex PETSc have to be copied."""
    return as_reals(array) if NATIVE == REAL else array.astype(NATIVE, copy=False)


def from_petsc(array: Array, dtype: np.dtype) -> Array:
    """The way back, as a view."""
    return array.real if dtype == REAL else array.view(dtype)


def real_form(rows: Any) -> Any:
    """That of a CSR matrix or an array, real or complex."""
    (m, n), sparse = rows.shape, sp.issparse(rows)
    values = rows.data if sparse else rows
    if sparse and not values.imag.any():
        return sp.kron(rows.real, sp.identity(2), format="csr")
    blocks = np.empty((*values.shape, 2, 2)) if sparse else np.empty((m, 2, n, 2)).swapaxes(1, 2)
    blocks[..., 0, 0] = blocks[..., 1, 1] = values.real
    blocks[..., 1, 0], blocks[..., 0, 1] = values.imag, -values.imag
    if sparse:
        return sp.bsr_matrix((blocks, rows.indices, rows.indptr), (2 * m, 2 * n)).tocsr()
    return blocks.swapaxes(1, 2).reshape(2 * m, 2 * n)


def complex_form(rows: Any) -> Any:
    """The way back, from a CSR matrix, or as a view of an array in column order."""
    if not sp.issparse(rows):
        return rows.T[::2].view(COMPLEX).T
    upper = rows[::2]
    # Not by a product with i, which would turn an infinity into NaN.
    values, odd = np.zeros(len(upper.data), COMPLEX), upper.indices & 1 == 1
    values.real, values.imag = np.where(odd, 0, upper.data), np.where(odd, -upper.data, 0)
    shape = (upper.shape[0], upper.shape[1] // 2)
    matrix = sp.csr_matrix((values, upper.indices >> 1, upper.indptr), shape)
    matrix.sum_duplicates()
    return matrix


def along(X: Array, Y: Array) -> Array:
    """X Yᴴ: the coefficients of X, or of each of its rows, along the rows of Y."""
    if Y.size > X.size:
        return along(Y, X).conj().T
    if Y.ndim > 1 and 1 < len(Y) <= FEW_ROWS:
        return np.array([X @ y.conj() for y in Y]).T
    return X @ Y.conj().T


def squared(values: Any) -> Any:
    """|values|², entry by entry."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def hermitian(upper: Array) -> Array:
    """The whole matrix from its upper triangle."""
    return np.triu(upper) + np.triu(upper, 1).conj().T
