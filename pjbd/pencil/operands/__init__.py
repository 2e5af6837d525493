"""The kinds of matrix that A and L may be, one to a file."""

import numpy as np

from pjbd.parallel.runtime import Mat
from pjbd.parallel.scalars import REAL
from pjbd.pencil.operands.dense import Dense
from pjbd.pencil.operands.gram import Gram
from pjbd.pencil.operands.matrix_free import MatrixFree
from pjbd.pencil.operands.operand import Operand
from pjbd.pencil.operands.sparse import Sparse

# The first that accepts a Mat takes it.
KINDS: tuple[type[Operand], ...] = (Gram, Dense, Sparse, MatrixFree)


def operand_of(
    mat: Mat, name: str, rank_tol: float | None = None, dtype: np.dtype = REAL
) -> Operand:
    """Collective. Raises InputError if the matrix is not fit for use."""
    return next(kind for kind in KINDS if kind.accepts(mat))(mat, name, rank_tol, dtype)
