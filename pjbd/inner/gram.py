"""Sparse approximations of CᵀC = AᵀA + γ²LᵀL."""

from functools import cached_property

import numpy as np

from pjbd.inner.normal import Product
from pjbd.inner.preconditioners import diagonal_matrix
from pjbd.parallel.agree import gather_rows, total
from pjbd.parallel.assembly import from_local_rows, is_dense, local_rows
from pjbd.parallel.operator import Operator, has_imaginary_part
from pjbd.parallel.runtime import MPI, Array, Mat, PETSc
from pjbd.parallel.scalars import to_petsc, width
from pjbd.parallel.stacked import Stacked
from pjbd.parallel.survey import Surveyed

# A row is dense if it alone gives MᵀM more entries than a wide stencil would, and is not short.
DENSE_A_ROOT, LEAST_DENSE = 5, 50
# More dense rows than this, or than this share of the columns, are no correction of low rank.
MOST_DENSE_ROWS, MOST_DENSE_SHARE = 2000, 1 / 8
# Row sums within this factor of the diagonal can stand in for MᵀM.
CLOSE = 4
# With so many rows a column, none longer than this, a run's products repay forming MᵀM.
TALL, SHORT_ROWS = 1.9, 30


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
        self.tall = M.explicit and M.rows > TALL * M.cols and M.longest_row <= SHORT_ROWS
        self._matrix: Mat = None
        self._operator: Operator | None = None

    def matrix(self) -> Mat:
        if self._matrix is None:
            M, source = self.M, self.M.mat
            if self.dense_count or is_dense(source):
                rows = local_rows(source, M.dtype)
                rows.data[np.repeat(self.dense, np.diff(rows.indptr))] = 0
                rows.eliminate_zeros()
                source = from_local_rows(rows, M.shape, M.comm, M.local_cols)
            left = source
            if has_imaginary_part(source):
                left = source.duplicate(copy=True)
                left.conjugate()
            product = left.transposeMatMult(source)
            # The product keeps its operands and their transposes alive; a copy does not.
            self._matrix = product.duplicate(copy=True)
            product.destroy()
            if left is not source:
                left.destroy()
            if source is not M.mat:
                source.destroy()
        return self._matrix

    def apply(self, x: Array) -> Array:
        """The product with `matrix()`, which is not formed for it unless that pays."""
        if product := self.product():
            return product(x[None])[0]
        return self.M.apply_t(self.M.apply(x) * ~self.dense)

    @cached_property
    def entries(self) -> float:
        """Those of `matrix()`; about an upper bound unless that is worth forming now."""
        formed = self.tall and not (self.dense_count or is_dense(self.M.mat))
        if formed:
            return self._stored()
        # The terms on the diagonal add up.
        return max(self.sparse_flops - self.M.entries, 0) + self.M.cols

    def _stored(self) -> float:
        """A real form has two or four numbers for each entry, as many as M itself has."""
        in_both = self.M.mat.getInfo()["nz_used"] if width(self.M.dtype) > 1 else self.M.entries
        return float(self.matrix().getInfo()["nz_used"] * self.M.entries / (in_both or 1))

    @cached_property
    def sign_mixing(self) -> float:
        """1 for a graph Laplacian, which suits multigrid, and more with entries of both signs."""
        if not self.product():
            return 1.0
        longest = self.M.comm.allreduce(float(self.M.column_norms.max(initial=0)), MPI.MAX)
        return max(self.matrix().norm(PETSc.NormType.INFINITY) / (2 * longest**2 or 1), 1.0)

    def product(self) -> Product | None:
        """Products through `matrix()`, if they are the cheaper ones."""
        M = self.M
        if not M.explicit or is_dense(M.mat) or self.dense_count or not (self.tall or self._matrix):
            return None
        if self._operator is None:
            self._operator = Operator(self.matrix(), M.dtype)
            self._cheaper = self._stored() < 2 * M.entries + M.rows
        return self._operator.apply_block if self._cheaper else None

    @cached_property
    def dense_rows(self) -> Array:
        """The conjugates of the rows left out, as vectors laid out like the columns."""
        M = self.M
        indices = gather_rows(M.comm, M.row_range[0] + np.flatnonzero(self.dense))
        owned = np.arange(*M.row_range)
        rows = np.empty((len(indices), M.local_cols), M.dtype)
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
        sums, squares = M.apply_t(M.apply(np.ones(M.local_cols))).real, M.column_norms**2
        if not M.comm.allreduce(bool(np.all(sums >= squares / CLOSE)), MPI.LAND):
            return squares, False
        return sums, M.comm.allreduce(bool(np.all(sums <= CLOSE * squares)), MPI.LAND)

    def destroy(self) -> None:
        if self._operator is not None:
            self._operator.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None


def assemble(C: Stacked, upper: CrossProduct | None, lower: CrossProduct, diagonal: Array) -> Mat:
    """Collective. γ² `lower` + `upper` + diag(`diagonal`), with every diagonal entry stored."""
    pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
    if lower.M.filled_columns == C.cols and not lower.dense_count:
        # Its diagonal is all there, so a copy saves one merge of patterns.
        gram = lower.matrix().duplicate(copy=True)
        gram.scale(C.gamma**2)
        scalars = to_petsc(np.repeat(diagonal, width(C.dtype)))
        entries = PETSc.Vec().createWithArray(scalars, gram.getSizes()[0], comm=C.comm)
        gram.setDiagonal(entries, PETSc.InsertMode.ADD_VALUES)
        entries.destroy()
    else:
        gram = diagonal_matrix(C, diagonal)
        gram.axpy(C.gamma**2, lower.matrix(), pattern)
    if upper is not None:
        gram.axpy(1.0, upper.matrix(), pattern)
    return gram
