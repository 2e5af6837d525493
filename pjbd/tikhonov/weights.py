"""A real matrix with its rows scaled."""

from pjbd.parallel.assembly import has_entries
from pjbd.parallel.layout import copy_numbers
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.shell import shell


def weighted(mat: Mat, weights: Array) -> Mat:
    """Collective. A new Mat equal to diag(`weights`) `mat`, from this rank's weights."""
    if not has_entries(mat):
        M = Operator(mat)
        maps = (lambda x: weights * M.apply(x), lambda y: M.apply_t(weights * y))
        return shell(*maps, M.local_shape, M.shape, M.comm, M.dtype, [M])
    copy, left = mat.duplicate(copy=True), mat.createVecLeft()
    left.array[:] = weights
    copy.diagonalScale(left, None)
    left.destroy()
    copy_numbers(mat, copy)
    return copy
