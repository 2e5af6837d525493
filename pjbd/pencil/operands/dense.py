"""An operand stored as a dense matrix."""

from collections.abc import Iterator

import numpy as np

from pjbd.parallel.agree import gather_rows, total
from pjbd.parallel.assembly import is_dense, local_dense
from pjbd.parallel.runtime import Array, Mat
from pjbd.pencil.operands.operand import ProductWork
from pjbd.pencil.operands.stored import Stored


class Dense(Stored):
    @classmethod
    def accepts(cls, mat: Mat) -> bool:
        return is_dense(mat)

    @property
    def _rows(self) -> Array:
        return local_dense(self.mat, self.dtype)

    def _survey(self) -> tuple[Array, Array]:
        self._check_entries(rows := self._rows)
        squares = total(self.comm, np.einsum("ij,ij->j", rows.conj(), rows).real)
        return np.count_nonzero(rows, axis=1), squares[slice(*self.col_range)]

    @property
    def work(self) -> ProductWork:
        return ProductWork(dense_entries=self.entries, vector_entries=self.rows + self.cols)

    def row_blocks(self) -> Iterator[Array]:
        return map(self._rows.__getitem__, self._block_slices())

    def _local_gram(self) -> Array:
        rows = self._rows
        return rows.conj().T @ rows

    def _row_squares(self) -> Array:
        return np.einsum("ij,ij->i", self._rows.conj(), self._rows).real

    def apply_absolute(self, x: Array) -> Array:
        return np.abs(self._rows) @ gather_rows(self.comm, np.abs(x))
