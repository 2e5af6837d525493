"""Telling a null vector from one whose product is only lost in the rounding of heavier rows.

Scaling the rows of a matrix changes its values and not its null space. So the question is settled
on W M, where the diagonal matrix W gives all rows about the same norm.
"""

import numpy as np

from pjbd.inner.krylov.cg import POLISHED, polished_null_vector
from pjbd.parallel.agree import norm
from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import squared
from pjbd.pencil.operands import Operand
from pjbd.pencil.operands.operand import FAINT_ROW_LEFTOVER, FEW_PROBES

# A larger share of x is no error: a hidden value has so much in a random sum of 1e6 null vectors.
MOVED = 1e-3
# Steps that may pass without halving W M x. They have only a diagonal for a preconditioner.
PATIENCE = 100


def rests_on_faint_rows(M: Operand, x: Array, scales: Array) -> bool:
    """Collective. For an x that M annihilates to its rounding, with `scales` as in Operand.

    W M leaves something of a computed null vector too, since faint rows hardly constrain it. That
    error can be iterated away, and the product of an ill-conditioned W M cannot.
    """
    leftover = M.faint_leftover(x, scales)
    if not leftover > M.faint_limit:
        return False
    if leftover > FAINT_ROW_LEFTOVER:
        return True
    weights = M.row_weights
    draws = (M.apply_t(weights * M.random_left(1, i)) for i in range(FEW_PROBES))
    squares = sum(map(squared, draws), np.zeros(len(x)))
    farthest = MOVED * norm(M.comm, squares**0.5 * x)

    def defect(z: Array) -> float:
        near = norm(M.comm, squares**0.5 * (z - x)) <= farthest
        return POLISHED * M.faint_leftover(z, scales) / M.faint_limit if near else np.inf

    def gram(z: Array) -> Array:
        return M.apply_t(weights**2 * M.apply(z))

    def diagonal(y: Array) -> Array:
        return y / np.maximum(squares, TINY)

    return defect(polished_null_vector(M.comm, gram, diagonal, defect, x, PATIENCE)) > POLISHED
