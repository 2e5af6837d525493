"""The cross products AᵀA and LᵀL, and their linear combinations."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from pjbd.parallel.agree import gather_rows, norm, total
from pjbd.parallel.assembly import diagonal_matrix, from_local_rows, remote_share
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import MPI, Array, Mat, PETSc
from pjbd.parallel.scalars import to_petsc, width
from pjbd.pencil.normal import Product
from pjbd.pencil.operands import Operand
from pjbd.pencil.rank_sums import summed_cross_product

# A row is dense if it alone gives MᵀM more entries than a wide stencil would, and is not short.
DENSE_A_ROOT, LEAST_DENSE = 5, 50
# More dense rows than this, or than this share of the columns, are no correction of low rank.
MOST_DENSE_ROWS, MOST_DENSE_SHARE = 2000, 1 / 8
# Row sums within this factor of the diagonal can stand in for MᵀM.
CLOSE = 4
# M is made of differences if it leaves no more than this of a constant.
DIFFERENCES = 0.5
# With so many rows a column, none longer than this, a run's products repay forming MᵀM.
TALL, SHORT_ROWS = 1.9, 30


class CrossProduct:
    """MᵀM. Its sparse form leaves out the dense rows of M, which would fill it. Collective."""

    def __init__(self, M: Operand) -> None:
        self.M = M
        lengths = M.row_lengths.astype(float)
        # A matrix without rows brings its cross product along, which only has to be copied.
        self.dense = (lengths > max(LEAST_DENSE, DENSE_A_ROOT * M.cols**0.5)) & M.has_rows
        squares = lengths**2 if M.has_rows else lengths
        local = [self.dense.sum(), squares[~self.dense].sum(), squares.sum()]
        count, self.sparse_flops, flops = total(M.comm, np.array(local))
        self.dense_count = int(count)
        if count > min(MOST_DENSE_SHARE * M.cols, MOST_DENSE_ROWS):
            self.dense[:], self.dense_count, self.sparse_flops = False, 0, flops
        self.tall = M.sparse and M.rows > TALL * M.cols and M.longest_row <= SHORT_ROWS
        self._matrix: Mat = None
        self._operator: Operator | None = None
        # What has been learnt about factors of its sum with another one, by that other one.
        self.studies: dict[CrossProduct, Any] = {}

    @property
    def wholly_sparse(self) -> bool:
        """Not collective. Whether `matrix()` is all of MᵀM, and M is sparse itself."""
        return self.M.sparse and not self.dense_count

    @property
    def is_diagonal(self) -> bool:
        """Not collective."""
        return self.M.has_diagonal_gram and self.M.has_rows

    @property
    def has_full_diagonal(self) -> bool:
        """Not collective. Whether `matrix()` stores every entry of it."""
        return self.M.filled_columns == self.M.cols and not self.dense_count

    def matrix(self) -> Mat:
        if self._matrix is None:
            self._matrix = self._formed()
        return self._matrix

    def _formed(self) -> Mat:
        M = self.M
        if not M.has_rows:
            if M.sparse:
                return M.mat.duplicate(copy=True)
            return from_local_rows(M.sparse_rows(), M.shape, M.comm, M.local_cols)
        rows = M.sparse_rows()
        return summed_cross_product(rows[~self.dense] if self.dense_count else rows, M)

    def apply(self, x: Array) -> Array:
        """The product with `matrix()`, which is not formed for it unless that pays."""
        if product := self._sparse_product():
            return product(x[None])[0]
        return self.M.apply_t(self.M.apply(x) * ~self.dense)

    @cached_property
    def entries(self) -> float:
        """Those of `matrix()`; about an upper bound unless that is worth forming now."""
        if not self.M.has_rows:
            return self.M.entries
        if self.tall and self.wholly_sparse:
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
        if not self._sparse_product():
            return 1.0
        longest = self.M.comm.allreduce(float(self.M.column_norms.max(initial=0)), MPI.MAX)
        return max(self.matrix().norm(PETSc.NormType.INFINITY) / (2 * longest**2 or 1), 1.0)

    @cached_property
    def remote_share(self) -> float:
        """That of the entries of `matrix()` that join two ranks; of M's own if it is not formed."""
        if self.M.comm.size == 1 or not self.M.sparse:
            return 0.0
        return remote_share(self.matrix() if self._sparse_product() else self.M.mat)

    def product(self) -> Product | None:
        """Products through the dense or the sparse form, if they are the cheaper ones."""
        M = self.M
        if M.explicit and not M.has_rows:
            return M.apply_gram_block
        return M.dense_gram_product() or self._sparse_product()

    def _sparse_product(self) -> Product | None:
        M = self.M
        if self.is_diagonal:
            return partial(np.multiply, M.column_norms**2)
        if not (self.wholly_sparse and (self.tall or self._matrix or not M.has_rows)):
            return None
        if self._operator is None:
            self._operator = Operator(self.matrix(), M.dtype)
            self._cheaper = self._stored() < 2 * M.entries + M.rows
            if self._cheaper:
                M.measure_norm(self._operator.apply_block)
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
    def of_differences(self) -> bool:
        M = self.M
        left = M.length(M.apply(np.ones(M.local_cols)))
        return left <= DIFFERENCES * norm(M.comm, M.column_norms)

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
        self.studies.clear()
        if self._operator is not None:
            self._operator.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None


Terms = tuple[tuple[float, CrossProduct], ...]  # Each with its weight.


@dataclass(frozen=True)
class Combination:
    """A weighted sum of cross products and a diagonal, in whichever form a factor needs.

    `diagonal` holds this rank's entries. Methods are collective.
    """

    layout: Layout
    terms: Terms
    diagonal: Array

    def scales(self) -> Array:
        """On every rank: dividing rows and columns by these leaves no entry above 1."""
        squares = [abs(weight) * term.M.column_norms**2 for weight, term in self.terms]
        return gather_rows(self.layout.comm, sum(squares, self.diagonal) ** 0.5)

    def sparse(self, earlier: Mat = None) -> Mat:
        """With every diagonal entry stored: in a new Mat, or in that of the same terms."""
        # A merge of patterns is slow, so diagonal terms go in with the diagonal.
        plain = [term.is_diagonal for _, term in self.terms]
        squares = (weight * term.M.column_norms**2 for weight, term in compress(self.terms, plain))
        diagonal, layout = sum(squares, self.diagonal), self.layout
        terms = [term for term, left_out in zip(self.terms, plain, strict=True) if not left_out]
        pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        if earlier is not None:
            matrix, pattern = earlier, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            matrix.zeroEntries()
        elif terms and terms[0][1].has_full_diagonal:
            weight, first = terms.pop(0)
            matrix = first.matrix().duplicate(copy=True)
            matrix.scale(weight)
        else:
            matrix = diagonal_matrix(layout, np.ones(layout.local_cols))
            matrix.zeroEntries()
        for weight, term in terms:
            matrix.axpy(weight, term.matrix(), pattern)
        scalars = to_petsc(np.repeat(diagonal, width(layout.dtype)))
        entries = PETSc.Vec().createWithArray(scalars, matrix.getSizes()[0], comm=layout.comm)
        matrix.setDiagonal(entries, PETSc.InsertMode.ADD_VALUES)
        entries.destroy()
        return matrix

    def dense(self) -> Array:
        """The upper triangle, in a new array on every rank."""
        (weight, first), *others = self.terms
        matrix = np.multiply(first.M.dense_gram, weight, order="C")
        for weight, term in others:
            matrix += term.M.dense_gram if weight == 1 else weight * term.M.dense_gram
        matrix[np.diag_indices_from(matrix)] += gather_rows(self.layout.comm, self.diagonal)
        return matrix

    def square_roots(self) -> list[Array]:
        """On rank 0, matrices whose cross products add up to it. No weight may be negative."""
        diagonal = np.diag(gather_rows(self.layout.comm, self.diagonal) ** 0.5)
        return [*(weight**0.5 * term.M.triangle for weight, term in self.terms[::-1]), diagonal]
