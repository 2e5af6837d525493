"""An operand stored as a sparse matrix."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pjbd.parallel.assembly import from_local_rows, has_entries, is_dense
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.scalars import squared
from pjbd.pencil.operands.operand import ProductWork
from pjbd.pencil.operands.stored import Stored
from pjbd.pencil.rank_sums import column_sums

# Below this share of nonzero entries, a sparse product of matrices beats BLAS.
THIN = 0.05


class Sparse(Stored):
    sparse = True

    @classmethod
    def accepts(cls, mat: Mat) -> bool:
        return has_entries(mat) and not is_dense(mat)

    def _survey(self) -> tuple[Array, Array]:
        rows = self.sparse_rows()
        self._check_entries(rows.data)
        rows.data = squared(rows.data)
        return np.diff(rows.indptr), column_sums(rows, self)

    @property
    def work(self) -> ProductWork:
        return ProductWork(sparse_entries=self.entries, vector_entries=self.rows + self.cols)

    def row_blocks(self) -> Iterator[Array]:
        rows = self.sparse_rows()
        return (rows[block].toarray() for block in self._block_slices())

    def _local_gram(self) -> Array:
        if self.entries >= THIN * self.rows * self.cols:
            return super()._local_gram()
        rows = self.sparse_rows()
        return (rows.conj().T @ rows).toarray()

    @cached_property
    def _absolute(self) -> Operator:
        mat = from_local_rows(abs(self.sparse_rows()), self.shape, self.comm, self.local_cols)
        return self.adopt(Operator(self.adopt(mat)))

    def apply_absolute(self, x: Array) -> Array:
        return self._absolute.apply(np.abs(x))
