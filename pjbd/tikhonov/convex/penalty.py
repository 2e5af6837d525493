"""The rows of L whose length is taken together: each alone for l1, and a grid point's for tv.

The two parts of a complex entry always go together.
"""

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.parallel.assembly import from_local_rows, local_rows
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import MPI, Array
from pjbd.pencil.operands import Operand
from pjbd.pencil.pencil import Pencil
from pjbd.tikhonov.real_problem import Parts


class Groups:
    """R(x) is the sum of the groups' lengths in Lx. Methods are collective."""

    def __init__(self, pencil: Pencil, penalty: str, parts: Parts) -> None:
        L, by_points = pencil.L, penalty == "tv"
        places = _first_points(L) if by_points else np.arange(*L.row_range)
        # The number of each local row's group.
        self.numbers: Array = places - places % parts["n" if by_points else "p"]
        self._members: Operator | None = None
        if not by_points and parts["p"] == 1:
            return
        count, local = (L.cols, L.local_cols) if by_points else (L.rows, L.local_rows)
        rows = sp.csr_matrix(
            (np.ones(L.local_rows), self.numbers, np.arange(L.local_rows + 1)),
            (L.local_rows, count),
        )
        matrix = pencil.adopt(from_local_rows(rows, (L.rows, count), L.comm, local))
        self._members = pencil.adopt(Operator(matrix))

    def lengths(self, y: Array) -> Array:
        if self._members is None:
            return abs(y)
        squares = self._members.apply_t(y * y)
        return np.sqrt(squares, out=squares)

    def shortened(self, y: Array, radius: float) -> Array:
        """The nearest vector in which no group is longer than `radius`."""
        if self._members is None:
            return y.clip(-radius, radius)
        factors = self._members.apply(radius / np.maximum(self.lengths(y), radius))
        factors *= y
        return factors


def _first_points(L: Operand) -> Array:
    """A gradient's rows are differences, and belong to the first of their two points."""
    fit = L.explicit
    if fit:
        rows = local_rows(L.mat)
        rows.eliminate_zeros()
        fit = (np.diff(rows.indptr) == 2).all() and (rows.data[::2] == -rows.data[1::2]).all()
    if not L.comm.allreduce(bool(fit), MPI.LAND):
        raise InputError(
            "--penalty tv needs a gradient for L: diff1, grad:NXxNY[xNZ], or a matrix with two "
            "opposite entries in each row. For any other L, use --penalty l1"
        )
    # The first in the user's order, which a partition may have changed.
    turned = L.apply(L.col_numbers().astype(float)) * np.sign(rows.data[::2]) > 0
    return np.where(turned, rows.indices[1::2], rows.indices[::2])
