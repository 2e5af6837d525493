"""A thin factor by SciPy's SuperLU, in the pair's own arithmetic.

A thin factor is read at the speed of memory, and PETSc's has two or four numbers for each entry
if its scalars are of the other kind. Beside that of a real form, this one takes half the time to
build, and a third to apply.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from pjbd.inner.factors.factor import (
    THIN_FACTOR,
    Factor,
    FactorFailure,
    Hermitian,
    Need,
)
from pjbd.inner.petsc_pc import PREFIX
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import NATIVE

# Beyond so many entries, the dense kernels of CHOLMOD make up for that.
LARGEST_FACTOR = 2e7
# Columns that SuperLU updates together. Its default suits wider supernodes.
PANEL = 4


def hermitian_lu(columns: Any) -> Any:
    """Of a CSC matrix, with its pivots on the diagonal. Raises RuntimeError at a zero pivot."""
    return splu(columns, "MMD_AT_PLUS_A", 0.0, panel_size=PANEL, options={"SymmetricMode": True})


class ScipyLu(Factor):
    name = "superlu"
    _lu: Any = None

    @classmethod
    def applies(cls, need: Need) -> bool:
        thin = need.entries <= min(LARGEST_FACTOR, THIN_FACTOR * need.layout.cols)
        better = thin and need.layout.dtype != NATIVE and not user_options(PREFIX)
        return need.serial and better and not need.inertia

    def factorize(self, matrix: Hermitian) -> int:
        self.matrix = matrix.sparse(self.matrix)
        # The rows of a Hermitian matrix are the conjugates of its columns.
        whole = local_rows(self.matrix, self.layout.dtype).conj().T
        try:
            self._lu = hermitian_lu(whole)
        except RuntimeError:
            raise FactorFailure("SuperLU has met a zero pivot", numerical=True) from None
        self.entries = self._lu.nnz / 2
        return 0

    def solve(self, Y: Array) -> Array:
        return np.ascontiguousarray(self._lu.solve(Y.T).T)
