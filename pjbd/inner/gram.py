"""Sparse approximations of CᵀC = AᵀA + γ²LᵀL."""

from functools import cached_property

import numpy as np

from pjbd.inner.preconditioners import diagonal_matrix
from pjbd.parallel.agree import gather_rows, total
from pjbd.parallel.assembly import from_local_rows, is_dense, local_rows
from pjbd.parallel.runtime import MPI, Array, Mat, PETSc
from pjbd.parallel.stacked import Stacked
from pjbd.parallel.survey import Surveyed

# A row is dense if it alone gives MᵀM more entries than a wide stencil would, and is not short.
DENSE_A_ROOT, LEAST_DENSE = 5, 50
# More dense rows than this, or than this share of the columns, are no correction of low rank.
MOST_DENSE_ROWS, MOST_DENSE_SHARE = 2000, 1 / 8
# Row sums within this factor of the diagonal can stand in for MᵀM.
CLOSE = 4


class CrossProduct:
    """MᵀM of one matrix without its dense rows, each of which would fill a block. Collective."""

    def __init__(self, M: Surveyed) -> None:
        self.M = M
        lengths = M.row_lengths.astype(float)
        self.dense = lengths > max(LEAST_DENSE, DENSE_A_ROOT * M.cols**0.5)
        squares = lengths**2
        local = [self.dense.sum(), squares[~self.dense].sum(), squares.sum()]
        count, self.sparse_flops, self.flops = total(M.comm, np.array(local))
        self.dense_count = int(count)
        if count > min(MOST_DENSE_SHARE * M.cols, MOST_DENSE_ROWS):
            self.dense[:], self.dense_count, self.sparse_flops = False, 0, self.flops
        self._matrix: Mat = None

    def matrix(self) -> Mat:
        if self._matrix is None:
            M, source = self.M, self.M.mat
            if self.dense_count or is_dense(source):
                rows = local_rows(source)
                rows.data[np.repeat(self.dense, np.diff(rows.indptr))] = 0
                rows.eliminate_zeros()
                source = from_local_rows(rows, (M.rows, M.cols), M.comm, M.local_cols)
            product = source.transposeMatMult(source)
            # The product keeps its operands and their transposes alive; a copy does not.
            self._matrix = product.duplicate(copy=True)
            product.destroy()
            if source is not M.mat:
                source.destroy()
        return self._matrix

    def apply(self, x: Array) -> Array:
        """The product with `matrix()`, without forming it."""
        return self.M.apply_t(self.M.apply(x) * ~self.dense)

    @cached_property
    def dense_rows(self) -> Array:
        """The rows left out, as vectors laid out like the columns."""
        M = self.M
        indices = gather_rows(M.comm, M.row_range[0] + np.flatnonzero(self.dense))
        owned = np.arange(*M.row_range)
        rows = np.empty((len(indices), M.local_cols))
        for index, row in zip(indices, rows, strict=True):
            M.apply_t((owned == index).astype(float), row)
        return rows

    @cached_property
    def lumped(self) -> tuple[Array, bool]:
        """A diagonal stand-in for MᵀM, and whether it is also close to MᵀM's own diagonal.

        Row sums are exact on constants and good on smooth vectors, which is where a difference
        operator L leaves AᵀA to matter.
        """
        M = self.M
        sums, squares = M.apply_t(M.apply(np.ones(M.local_cols))), M.column_norms**2
        if not M.comm.allreduce(bool(np.all(sums >= squares / CLOSE)), MPI.LAND):
            return squares, False
        return sums, M.comm.allreduce(bool(np.all(sums <= CLOSE * squares)), MPI.LAND)

    def destroy(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None


def assemble(C: Stacked, upper: CrossProduct | None, lower: CrossProduct, diagonal: Array) -> Mat:
    """Collective. γ² `lower` + `upper` + diag(`diagonal`), with every diagonal entry stored."""
    gram = diagonal_matrix(C, diagonal)
    pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
    gram.axpy(C.gamma**2, lower.matrix(), pattern)
    if upper is not None:
        gram.axpy(1.0, upper.matrix(), pattern)
    return gram
