"""What else the user should know about a result. All functions are collective."""

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import MPI, Array
from pjbd.partial_gsvd.listing import Listing
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.state import State
from pjbd.partial_gsvd.work import Work

# Centring or differencing leaves rounding errors this many times the precision of the result,
# in a column; and in a direction, at least this share of its columns.
COLUMN_ROUNDINGS, DIRECTION_ROUNDINGS, LEAST_DIRECTION = 100, 100, 1e-10


def notes_on(work: Work, state: State, listed: Array, tied: bool) -> list[str]:
    """`listed` holds the places of the found values that are listed."""
    tie = "another value is tied with the last one, to within their errors, and is not listed"
    return [
        *_trivial_values(work, state),
        *work.projector.pencil.null.notes(),
        *_rounding_column(work.projector),
        *_rounding_direction(work, listed),
        *[tie] * tied,
    ]


def closing_notes(
    listing: Listing, options: GsvdOptions, floor: float, complete: bool
) -> list[str]:
    """Not collective. On the whole list."""
    what = "values" if options.include_trivial else "finite nonzero values"
    trivial = f" (c·s below {floor:.0e} counts as trivial)" * bool(floor)
    if options.interval is None:
        ends = 1 + (options.which == "both")
        asked = f"{'2' * (ends == 2)}k = {ends * (options.k or 0)}"
        short = complete and len(listing) < ends * (options.k or 0)
        return [f"the number of {what} is {len(listing)}, fewer than {asked}{trivial}"] * short
    notes = [f"the interval holds no {what}{trivial}"] * (complete and not len(listing))
    finite = np.isfinite(listing.sigma) & (listing.sigma > 0)
    for edge in dict.fromkeys(options.interval):
        sigma, error = listing.sigma[finite], np.minimum(listing.error[finite], options.tol)
        if count := int((np.abs(sigma - edge) <= error * sigma).sum()):
            notes.append(
                f"{count} listed value{' is' if count == 1 else 's are'} within the error estimate "
                f"of the interval's edge {edge:g}, and may lie just outside it"
            )
    return notes


def _trivial_values(work: Work, state: State) -> list[str]:
    selection, projector, notes = work.selection, work.projector, []
    infinite, zero = work.least_trivial(state)
    counts = selection.oriented(max(infinite, int(state.met_infinite)), zero)
    matrices = selection.oriented(projector.pencil.L, projector.pencil.A)
    for least, kind, M in zip(counts, ("infinite", "zero"), matrices, strict=True):
        if least and not selection.with_trivial:
            coarse = ", to the precision of its entries" * (M.coarse and M.rank_tol is None)
            notes.append(
                f"at least {least} {kind} value{' is' if least == 1 else 's are'} left out as "
                f"trivial (null space of {M.name}{coarse}); see --include-trivial"
            )
    if state.all_found and not (len(work.found) or selection.with_trivial) and matrices[1].entries:
        notes.append("the only nonzero values are infinite: --include-trivial lists them")
    return notes


def _rounding_column(projector: Projector) -> list[str]:
    comm, A, faint = projector.comm, projector.pencil.A, projector.pencil.null.used.copy()
    for M in (A, projector.pencil.L):
        longest = comm.allreduce(float(M.column_norms.max(initial=0)), MPI.MAX)
        faint &= M.column_norms <= COLUMN_ROUNDINGS * M.data_eps * longest
    count = comm.allreduce(int(faint.sum()))
    if not count:
        return []
    first = comm.allreduce(int(A.col_numbers()[faint].min(initial=A.cols)), MPI.MIN)
    which = f"column {first + 1} (counting from 1)" + f" and {count - 1} more" * (count > 1)
    return [
        f"in both A and L, {which} may be only rounding, beside the others. It was taken as "
        f"data; if it is not, give --rank-tol {_advised(projector):g}"
    ]


def _rounding_direction(work: Work, listed: Array) -> list[str]:
    projector = work.projector
    precisions = [[max(M.data_eps, M.eps)] for M in (projector.pencil.A, projector.pencil.L)]
    level = np.maximum(DIRECTION_ROUNDINGS * np.array(precisions), LEAST_DIRECTION)
    cancellation = work.found.cancellation()[:, listed]
    suspect = np.flatnonzero((cancellation * level >= 1).all(axis=0))
    if not len(suspect):
        return []
    left = 1 / cancellation[:, suspect].min()
    return [
        f"x lies mostly along a direction on which both A and L cancel to {left:.0e}, which may be "
        f"only rounding. If it is, give --rank-tol {10.0 ** np.ceil(np.log10(left) + 1):g}"
    ]


def _advised(projector: Projector) -> float:
    eps = max(projector.pencil.A.data_eps, projector.pencil.L.data_eps, EPS)
    return float(10.0 ** np.ceil(np.log10(COLUMN_ROUNDINGS * eps)))
