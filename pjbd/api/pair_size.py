"""A user's pair, refused before it is converted if PETSc's indices cannot address [A; L]."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.io.reading import capacity
from pjbd.parallel.assembly import has_entries, is_dense
from pjbd.parallel.convert import Pair, as_pair
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import MPI, Comm, PETSc
from pjbd.parallel.scalars import kind_of, marked_type, width
from pjbd.problems.capacity import check_indices


@contextmanager
def indexable_pair(A: Any, L: Any, comm: Comm) -> Iterator[Pair]:
    """Collective. `as_pair`, for a pair that fits."""
    check_pair(A, L, comm)
    with as_pair(A, L, comm) as pair:
        check_pair(pair.A, pair.L, comm)  # Only now are the entries of every format known.
        yield pair


def check_pair(A: Any, L: Any, comm: Comm) -> None:
    """Collective."""
    given = (marked_type(M) if isinstance(M, PETSc.Mat) and M else kind_of(M) for M in (A, L))
    dtype = np.result_type(*given)
    (m, n, in_a), (p, _, in_l) = (_held(M, dtype, comm) for M in (A, L))
    sizes = np.array([min(size, 2**63 - 1) for size in (m + p, n, in_a + in_l)], np.int64)
    comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
    rows, cols, heaviest = sizes.tolist()
    check_indices("the pair", rows, cols, heaviest, comm.size)


def _held(matrix: Any, dtype: np.dtype, comm: Comm) -> tuple[int, int, int]:
    """`_extent`, as PETSc will hold the matrix in a pair of that type."""
    rows, cols, entries = _extent(matrix, comm)
    if isinstance(matrix, PETSc.Mat):
        growth = width(dtype) // width(marked_type(matrix)) if matrix else 1
        return growth * rows, growth * cols, growth * entries
    return width(dtype) * rows, width(dtype) * cols, width(dtype) * width(kind_of(matrix)) * entries


def _extent(matrix: Any, comm: Comm) -> tuple[int, int, int]:
    """Rows, columns and this rank's entries; 0 for what is unknown, or is `as_pair`'s to refuse."""
    if isinstance(matrix, PETSc.Mat):
        if not matrix.handle or matrix.getType() is None:
            return 0, 0, 0
        rows, cols = matrix.getSize()
        if not (has_entries(matrix) and matrix.isAssembled()):
            return rows, cols, 0
        if is_dense(matrix):
            return rows, cols, matrix.getLocalSize()[0] * cols
        return rows, cols, int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
    shape = getattr(matrix, "shape", None)
    if not isinstance(shape, tuple) or len(shape) != 2:
        return 0, 0, 0
    rows, cols = map(int, shape)
    start, stop = owned_range(rows, comm)
    if isinstance(matrix, np.ndarray):
        return rows, cols, (stop - start) * cols
    # Counting by rank may cost a conversion, which only a huge matrix is worth.
    if sp.issparse(matrix) and rows <= capacity.LARGEST_INDEX < matrix.nnz:
        pointers = matrix.tocsr().indptr
        return rows, cols, int(pointers[stop] - pointers[start])
    return rows, cols, 0
