"""What the kinds of operand whose entries are stored have in common."""

from functools import cached_property
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.agree import gather_rows, shared_errors
from pjbd.parallel.assembly import from_local_rows, local_entries, local_rows
from pjbd.parallel.precision import EPS, look_rounded
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.scalars import as_reals
from pjbd.pencil.operands.doubled import Doubled
from pjbd.pencil.operands.operand import Operand

# A long row of equal terms rounds the same way each time: by one rounding for so many terms.
TERMS_A_ROUNDING = 8
# Beyond so many terms, what a sum leaves of zero grows with their square root.
SHORT_ROW = 100
# Rows in a dense block, as a multiple of the columns and at least: R is a small part of each QR.
BLOCK_HEIGHT, LEAST_BLOCK = 4, 1000


class Stored(Operand):
    explicit = True

    def sparse_rows(self) -> Any:
        return local_rows(self.mat, self.dtype)

    @cached_property
    def _doubled(self) -> Doubled:
        return self.adopt(Doubled(self.sparse_rows(), self))

    def apply_doubled(self, x: Array) -> tuple[Array, Array]:
        return self._doubled.apply(x)

    def apply_t_doubled(self, y: Array) -> tuple[Array, Array]:
        return self._doubled.apply_t(y)

    def with_columns(self, kept: Array) -> Mat:
        rows = local_entries(self.mat, self.dtype)[:, gather_rows(self.comm, kept)]
        return from_local_rows(rows, (self.rows, rows.shape[1]), self.comm, int(kept.sum()))

    @property
    def sum_roundings(self) -> float:
        return self.longest_row / TERMS_A_ROUNDING

    @property
    def sum_growth(self) -> float:
        return float(max(self.longest_row / SHORT_ROW, 1) ** 0.5)

    def _block_slices(self) -> list[slice]:
        height = max(BLOCK_HEIGHT * self.cols, LEAST_BLOCK)
        return [slice(i, i + height) for i in range(0, max(self.local_rows, 1), height)]

    def _check_entries(self, values: Array) -> None:
        with shared_errors(self.comm):
            if not np.isfinite(values).all():
                entries = self.sparse_rows().tocoo()
                at = np.argmin(np.isfinite(entries.data))
                raise InputError(
                    f"{self.name} has {'NaN' if np.isnan(entries.data[at]) else 'infinity'} at "
                    f"row {self.row_range[0] + entries.row[at] + 1}, "
                    f"column {entries.col[at] + 1} (counting from 1)"
                )
        self._check_size(values)
        if self.data_eps > EPS and not self.comm.allreduce(
            look_rounded(as_reals(values), self.data_eps)
        ):
            self.data_eps = EPS
