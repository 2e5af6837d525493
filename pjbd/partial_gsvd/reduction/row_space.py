"""The pair on its row space, where columns depend on others only to the precision of the data.

Dropping those would change the values by that precision. A basis that is off the row space by as
much changes them only by its square.
"""

import scipy.linalg as la

from pjbd.parallel.agree import gather_rows, on_root, row_norms, total
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.precision import note_eps
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along
from pjbd.partial_gsvd.reduction.kept import BASIS_BYTES, Kept
from pjbd.pencil.operands import Operand

# Rank 0 decomposes a matrix of this order in some seconds.
LARGEST_RANK = 4000
# The basis is the identity on the kept columns, so its squared singular values are 1 or more. A
# smaller one than this belongs to a column that is zero, or dependent after all.
LEAST_SQUARE = 1e-6


def has_room(kept: Kept) -> bool:
    """Collective. For the basis and for the dense pair."""
    A, L, comm = kept.pencil.A, kept.pencil.L, kept.pencil.comm
    rank = comm.allreduce(int(kept.mask.sum()))
    entries = rank * (A.cols + A.rows + L.rows) / comm.size
    return rank <= LARGEST_RANK and kept.whole.selector.normal.memory.fits(BASIS_BYTES * entries)


class RowSpace:
    """It has a basis vector for each kept column. Methods are collective.

    The basis is orthonormal once the columns are scaled, unless `rank_tol` judges by their sizes.
    It does not depend on the order of the columns, so a checkpoint resumes on any ranks.
    """

    def __init__(self, kept: Kept) -> None:
        pencil, comm = kept.pencil, kept.pencil.comm
        scales = pencil.column_norms(pencil.balanced) ** (not pencil.A.rank_tol)
        basis = kept.row_basis(kept.mask)
        basis *= gather_rows(comm, scales[kept.mask])[:, None] * pencil.null.used / scales
        squares = total(comm, along(basis, basis))
        self._basis = on_root(comm, lambda: _inverse_root(squares)) @ basis / scales
        self._kept = kept
        self.operands = [self._restricted(M) for M in (pencil.A, pencil.L)]

    def _restricted(self, M: Operand) -> Operand:
        rank, local = len(self._basis), int(self._kept.mask.sum())
        mat = from_local_rows(M.apply_block(self._basis).T, (M.rows, rank), M.comm, local)
        note_eps(mat, M.data_eps)
        part = self._kept.standing_for(M, mat)
        # What counts as zero on a basis vector depends on the columns that it combines.
        own = slice(*part.col_range)
        part.zero_level = row_norms(M.comm, self._basis * M.zero_level)[own]
        part.rounding_level = row_norms(M.comm, self._basis * M.rounding_level)[own]
        return part

    def combine(self, Y: Array) -> Array:
        """The vectors whose coefficients, laid out like the kept columns, are in the rows of Y."""
        return gather_rows(self._kept.pencil.comm, Y.T).T @ self._basis


def _inverse_root(squares: Array) -> Array:
    values, vectors = la.eigh(squares)
    vectors, values = vectors[:, values > LEAST_SQUARE], values[values > LEAST_SQUARE]
    return vectors / values**0.5 @ vectors.conj().T
