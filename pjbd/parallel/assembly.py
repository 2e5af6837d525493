"""PETSc matrices from each rank's rows, and back."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.environment.petsc_features import csr_arrays
from pjbd.parallel.layout import Layout, owned_range
from pjbd.parallel.runtime import INDEX, Array, Comm, Mat, PETSc, comm_of
from pjbd.parallel.scalars import (
    COMPLEX,
    NATIVE,
    REAL,
    complex_form,
    kind_of,
    mark_complex,
    real_form,
    width,
)


def from_local_rows(
    rows: Any, shape: tuple[int, int], comm: Comm, local_cols: int | None = None
) -> Mat:
    """Collective. A Mat from this rank's rows: AIJ from a SciPy matrix, dense from an array.

    Ranks hold consecutive rows in rank order, all real or all complex. Columns are split evenly
    unless `local_cols` says.
    """
    if local_cols is None:
        start, stop = owned_range(shape[1], comm)
        local_cols = stop - start
    dtype, sparse = kind_of(rows), sp.issparse(rows)
    block = width(dtype)
    sizes = ((block * rows.shape[0], block * shape[0]), (block * local_cols, block * shape[1]))
    if sparse and not (rows := rows.tocsr()).has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if block > 1:
        rows = real_form(rows)
    if sparse:
        arrays = (
            rows.indptr.astype(INDEX, copy=False),
            rows.indices.astype(INDEX, copy=False),
            rows.data.astype(NATIVE, copy=False),
        )
        matrix = from_csr(arrays, sizes, block, comm)
    else:
        matrix = PETSc.Mat().createDense(sizes, bsize=block, comm=comm)
        matrix.setUp()
        if rows.size:
            matrix.getDenseArray()[...] = rows
    matrix.assemble()
    if dtype == COMPLEX:
        mark_complex(matrix)
    return matrix


def from_csr(arrays: tuple[Array, ...], sizes: Any, block: int, comm: Comm) -> Mat:
    """Collective. An AIJ Mat from this rank's arrays, in PETSc's types, and its pairs of sizes."""
    if block > 1:
        return PETSc.Mat().createAIJ(sizes, bsize=block, csr=arrays, comm=comm)
    # PETSc keeps these arrays, and does not insert each row.
    kept = _blocks(comm, sizes[1][0], *arrays) if comm.size > 1 else [*map(np.array, arrays)]
    return PETSc.Mat().createAIJWithArrays(sizes, kept, comm=comm)


def _blocks(comm: Comm, columns: int, starts: Array, indices: Array, data: Array) -> list[Any]:
    """Collective. New CSR arrays for the entries in this rank's `columns`, and for the others."""
    last = comm.scan(columns)
    own = (indices >= last - columns) & (indices < last)
    remote = np.flatnonzero(~own)
    before = np.searchsorted(remote, starts).astype(INDEX)
    return [
        (starts - before, indices[own] - INDEX.type(last - columns), data[own]),
        (before, indices[remote], data[remote]),
    ]


def diagonal_matrix(layout: Layout, entries: Array) -> Mat:
    """Collective. A square Mat, laid out like the columns, from its part of the diagonal."""
    n, local = layout.cols, layout.local_cols
    rows = sp.csr_matrix((entries, np.arange(*layout.col_range), np.arange(local + 1)), (local, n))
    return from_local_rows(rows.astype(layout.dtype, copy=False), (n, n), layout.comm, local)


def is_dense(matrix: Mat) -> bool:
    return matrix.getType() in ("seqdense", "mpidense")


def has_entries(matrix: Mat) -> bool:
    """Whether `local_rows` can read the matrix; a shell can only be applied."""
    return is_dense(matrix) or matrix.getType() in ("seqaij", "mpiaij")


def local_dense(matrix: Mat, dtype: np.dtype = REAL) -> Array:
    """This rank's rows as an array; it may be a view, not to be written, if the Mat is dense."""
    if not is_dense(matrix):
        return local_rows(matrix, dtype).toarray()
    shape = (matrix.getLocalSize()[0] // width(dtype), matrix.getSize()[1] // width(dtype))
    if not (shape[0] and shape[1]):
        return np.zeros(shape, dtype)
    rows = matrix.getDenseArray()
    if dtype == REAL:
        return np.asfortranarray(rows.real)
    return complex_form(rows) if width(dtype) > 1 else rows


def local_rows(matrix: Mat, dtype: np.dtype = REAL) -> Any:
    """A copy of this rank's rows as a SciPy CSR matrix, with global column indices."""
    if is_dense(matrix):
        return sp.csr_matrix(local_dense(matrix, dtype))
    indptr, indices, data = csr_arrays(matrix)
    data = np.ascontiguousarray(data.real) if dtype == REAL else data
    rows = sp.csr_matrix((data, indices, indptr), (len(indptr) - 1, matrix.getSize()[1]))
    return complex_form(rows) if width(dtype) > 1 else rows


def local_entries(matrix: Mat, dtype: np.dtype = REAL) -> Any:
    """Whichever of the two the Mat is."""
    return local_dense(matrix, dtype) if is_dense(matrix) else local_rows(matrix, dtype)


def narrowed(rows: Any) -> tuple[Any, Array]:
    """With no more columns than entries, so that no array outgrows those; and their numbers."""
    if rows.nnz >= rows.shape[1]:
        return rows, np.arange(rows.shape[1], dtype=INDEX)
    touched, places = np.unique(rows.indices, return_inverse=True)
    shape = rows.shape[0], len(touched)
    return sp.csr_matrix((rows.data, places, rows.indptr), shape), touched.astype(INDEX)


def remote_share(matrix: Mat) -> float:
    """Collective. The share of a sparse Mat's entries whose column is on another rank."""
    own = matrix.getDiagonalBlock()
    local = comm_of(matrix).allreduce(own.getInfo()["nz_used"])
    own.destroy()
    entries = matrix.getInfo()["nz_used"]
    return float((entries - local) / (entries or 1))
