"""The entries of a small matrix, even if it is a shell."""

import numpy as np

from pjbd.parallel.assembly import local_dense
from pjbd.parallel.runtime import Array
from pjbd.pencil.operands import Operand


def dense_rows(M: Operand) -> Array:
    """Collective. This rank's rows, not to be written."""
    if M.explicit:
        return local_dense(M.mat)
    return M.apply_block(np.eye(M.cols, M.local_cols, -M.col_range[0])).T
