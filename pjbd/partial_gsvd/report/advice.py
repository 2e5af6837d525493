"""The values of options that a message tells the user to try."""

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import NO_DIGIT
from pjbd.pencil.operands import Operand

# The advised --rank-tol is this far above what is left of a direction that it is to drop.
RANK_MARGIN = 6
# Rows so many decades or more below the norm of their matrix are lost in its rounding.
LOST_DECADES = 13
# A --rank-tol cuts cleanly only in a gap of so many decades among the norms of the rows.
GAP_DECADES = 4


def rank_tol_for(left: float, tol: float) -> float:
    """One that drops a direction on which so much is `left`, and leaves the rest within `tol`."""
    return float(10.0 ** np.ceil(np.log10(max(RANK_MARGIN * left, EPS / tol / RANK_MARGIN**2))))


def looser_tol(error: float) -> str:
    """The sentence that names a tolerance above this error, if one would leave a digit."""
    if not 2 * error <= NO_DIGIT:
        return "No --tol would leave them a digit"
    return f"Try --tol {10.0 ** np.ceil(np.log10(2 * error)):g}"


def on_lost_rows(pair: tuple[Operand, Operand]) -> str:
    """Collective. What to do about rows that are lost in the rounding of others, if any are."""
    counts = sum(map(_rows_by_decade, pair), np.zeros(LOST_DECADES + 1))
    if not counts[-1]:
        return ""
    filled = np.flatnonzero(counts)
    gaps = np.flatnonzero(np.diff(filled) > GAP_DECADES)
    if not len(gaps):
        return (
            "The norms of the rows fall to rounding with no gap at which --rank-tol could cut. "
            "Rescale the faint rows, or remove them"
        )
    # It lies just above the faint rows, so that the values of the others stay far from it.
    return f"If those rows are noise, try --rank-tol {10.0 ** (1 - filled[gaps[-1] + 1]):g}"


def _rows_by_decade(M: Operand) -> Array:
    """How many nonzero rows lie in each decade below the norm of M."""
    if M.rank_tol or not M.has_faint_rows:
        return np.zeros(LOST_DECADES + 1)
    decades = np.log10(M.norm * M.row_weights[M.row_weights > 0]).clip(0, LOST_DECADES)
    return total(M.comm, np.bincount(decades.astype(int), minlength=LOST_DECADES + 1).astype(float))
