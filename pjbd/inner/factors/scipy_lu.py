"""A thin factor by SciPy's SuperLU, in the pair's own arithmetic. Every rank holds it.

A thin factor is read at the speed of memory, and PETSc's has two or four numbers for each entry
if its scalars are of the other kind. Beside that of a real form, this one takes half the time to
build, and a third to apply.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pjbd.inner.factors.factor import (
    SMALL_FACTOR,
    THIN_FACTOR,
    Factor,
    FactorFailure,
    Hermitian,
    Need,
)
from pjbd.inner.petsc_pc import PREFIX
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.petsc_features import user_options
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import NATIVE, REAL

# Beyond so many entries, the dense kernels of CHOLMOD make up for that.
LARGEST_FACTOR = 2e7
# Columns that SuperLU updates together. Its default suits wider supernodes.
PANEL = 4


class ScipyLu(Factor):
    name = "superlu"
    _lu: Any = None

    @classmethod
    def applies(cls, need: Need) -> bool:
        layout, ranks = need.layout, need.layout.comm.size
        most = min(LARGEST_FACTOR if ranks == 1 else SMALL_FACTOR, THIN_FACTOR * layout.cols)
        # A complex PETSc cannot give each rank a factor by CHOLMOD.
        better = layout.dtype != NATIVE or (NATIVE != REAL and ranks > 1)
        suits = bool(need.fill) and need.entries <= most and not need.inertia
        return suits and better and not user_options(PREFIX)

    def factorize(self, matrix: Hermitian) -> int:
        self.matrix = matrix.sparse(self.matrix)
        rows, n = local_rows(self.matrix, self.layout.dtype), self.layout.cols
        parts = np.diff(rows.indptr), rows.indices, rows.data
        lengths, indices, data = (gather_rows(self.layout.comm, part) for part in parts)
        # The rows of a Hermitian matrix are the conjugates of its columns.
        whole = sp.csc_matrix((data.conj(), indices, np.append(0, lengths.cumsum())), (n, n))
        try:
            self._lu = splu(
                whole, "MMD_AT_PLUS_A", 0.0, panel_size=PANEL, options={"SymmetricMode": True}
            )
        except RuntimeError:
            raise FactorFailure("SuperLU has met a zero pivot", numerical=True) from None
        self.entries = self._lu.nnz / 2
        return 0

    def solve(self, Y: Array) -> Array:
        X = self._lu.solve(gather_rows(self.layout.comm, Y.T))
        return np.ascontiguousarray(X[slice(*self.layout.col_range)].T)
