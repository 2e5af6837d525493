"""What else the user should know about a result. All functions are collective."""

import numpy as np

from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import MPI, Array
from pjbd.partial_gsvd.report.advice import rank_tol_for
from pjbd.partial_gsvd.run import Run
from pjbd.pencil.pencil import Pencil

# Centring or differencing leaves rounding errors this many times the precision of the result,
# in a column; and in a direction, at least this share of its columns.
COLUMN_ROUNDINGS, DIRECTION_ROUNDINGS, LEAST_DIRECTION = 100, 100, 1e-10


def notes_on(run: Run, listed: Array, tied: bool) -> list[str]:
    """`listed` holds the places of the found values that are listed."""
    tie = "another value is tied with the last one, to within their errors, and is not listed"
    return [
        *_trivial_values(run),
        *run.pencil.null.notes(),
        *_rounding_column(run.pencil),
        *_rounding_direction(run, listed),
        *_sensitivity(run, listed),
        *[tie] * tied,
    ]


def _trivial_values(run: Run) -> list[str]:
    region, pencil, notes = run.region, run.pencil, []
    infinite, zero = run.least_trivial()
    counts = region.oriented(max(infinite, int(run.proof.has_infinite)), zero)
    matrices = region.oriented(pencil.L, pencil.A)
    for least, kind, M in zip(counts, ("infinite", "zero"), matrices, strict=True):
        if least and not region.with_trivial:
            coarse = ", to the precision of its entries" * (M.coarse and M.rank_tol is None)
            notes.append(
                f"at least {least} {kind} value{' is' if least == 1 else 's are'} left out as "
                f"trivial (null space of {M.name}{coarse}); see --include-trivial"
            )
    if (
        run.proof.all_found(run.found.measures(clean=False))
        and not (len(run.found) or region.with_trivial)
        and matrices[1].entries
    ):
        notes.append("the only nonzero values are infinite: --include-trivial lists them")
    return notes


def _sensitivity(run: Run, listed: Array) -> list[str]:
    measures = run.found.measures(clean=False)
    worst = measures.sensitivity[listed][measures.blur[listed] > 0].max(initial=0)
    return [
        "the values were certified in twice the working precision, for the entries as they are "
        f"stored. If those have been rounded, that may have moved a value by a relative {worst:.0e}"
    ] * bool(worst > run.options.tol)


def _rounding_column(pencil: Pencil) -> list[str]:
    comm, A, faint = pencil.comm, pencil.A, pencil.null.used.copy()
    for M in (A, pencil.L):
        longest = comm.allreduce(float(M.column_norms.max(initial=0)), MPI.MAX)
        faint &= M.column_norms <= COLUMN_ROUNDINGS * M.data_eps * longest
    count = comm.allreduce(int(faint.sum()))
    if not count:
        return []
    first = comm.allreduce(int(A.col_numbers()[faint].min(initial=A.cols)), MPI.MIN)
    which = f"column {first + 1} (counting from 1)" + f" and {count - 1} more" * (count > 1)
    return [
        f"in both A and L, {which} may be only rounding, beside the others. It was taken as "
        f"data; if it is not, give --rank-tol {_advised(pencil):g}"
    ]


def _rounding_direction(run: Run, listed: Array) -> list[str]:
    pencil = run.pencil
    precisions = [[max(M.data_eps, M.eps)] for M in (pencil.A, pencil.L)]
    level = np.maximum(DIRECTION_ROUNDINGS * np.array(precisions), LEAST_DIRECTION)
    cancellation = run.found.cancellation()[:, listed]
    suspect = np.flatnonzero((cancellation * level >= 1).all(axis=0))
    if not len(suspect):
        return []
    left = 1 / cancellation[:, suspect].min()
    return [
        f"x lies mostly along a direction on which both A and L cancel to {left:.0e}, which may be "
        f"only rounding. If it is, give --rank-tol {rank_tol_for(left, run.options.tol):g}"
    ]


def _advised(pencil: Pencil) -> float:
    eps = max(pencil.A.data_eps, pencil.L.data_eps, EPS)
    return float(10.0 ** np.ceil(np.log10(COLUMN_ROUNDINGS * eps)))
