"""From what a run of the phases has found to the user's components, with an honest status."""

from dataclasses import dataclass

import numpy as np

from pjbd.inner.startup import least_norm
from pjbd.parallel.agree import row_norms
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.error_bounds import NOISY, estimates, estimates_inside
from pjbd.partial_gsvd.listing import Listing
from pjbd.partial_gsvd.messages import cause_of
from pjbd.partial_gsvd.notes import notes_on
from pjbd.partial_gsvd.selection import OVERLAP
from pjbd.partial_gsvd.state import State
from pjbd.partial_gsvd.work import Work

# Beside values that count as trivial in a coarser precision, one this near is not told from them.
LEAST_SEPARATION = 10


@dataclass(frozen=True)
class Report:
    listing: Listing
    stop: Stop | None
    message: str  # Empty if all is converged and nothing is missing.
    notes: list[str]
    floor: float  # A smaller c·s was taken for trivial, if that mattered.


def build_report(work: Work, state: State, stop: Stop | None) -> Report:
    """Collective."""
    found, projector, selection, tol = work.found, work.projector, work.selection, work.options.tol
    measures = found.measures(clean=stop is None)
    infinite = min(len(found.infinite), selection.trivial_places(projector.pencil.A.cols))
    places = max(selection.places(found.sigma, infinite), 0)
    zero = min(len(found.zero), max(places - len(found), 0))
    infinite, finite, zero, following = _chosen(
        work, state, infinite, min(places, len(found)), zero
    )
    if selection.inside:
        error = estimates_inside(measures, state.enclosed)
        cleared = state.enclosed is not None
    else:
        error = estimates(measures, state.cleared, tol)
        cleared = state.cleared is not None or (selection.plain and not places)
    tied = state.tied or (following is not None and _ties(work, error, finite[-1], following))
    error, rounding, residual = error[finite], measures.rounding[finite], measures.residual[finite]

    if (
        stop is None
        and state.met_infinite
        and 0 in finite
        and _runs_into_trivial(work, rounding[0])
    ):
        stop = Stop(Cause.ROUNDING)
    cleared = cleared and stop is None
    stop = stop or (Stop(state.barred) if state.barred and len(found) < places else None)
    complete = cleared and stop is None
    notes = notes_on(work, state, finite, tied and complete and selection.window is None)

    def padded(middle: Array, before: object, after: object) -> Array:
        return np.concatenate([np.full(infinite, before), middle, np.full(zero, after)])

    meets = padded((error <= tol) & (residual <= tol) & cleared, True, complete)
    message = ""
    if not (complete and meets.all()):
        message = cause_of(work, stop, np.maximum(error, residual), rounding, meets)
    length = np.hypot(found.a, found.l)[finite]
    c, s = padded(found.a[finite] / length, 1.0, 0.0), padded(found.l[finite] / length, 0.0, 1.0)
    x, u, v, trivial = _vectors(work, infinite, finite, zero)
    residual = np.concatenate([trivial[0], residual, trivial[1]])
    if stop is None or stop.cause is not Cause.INTERRUPTED:
        try:
            x = least_norm(projector, x)
        except Stop:
            notes.append("x may have a part in the common null space, which could not be removed")
    (c, s), (u, v) = selection.oriented(c, s), selection.oriented(u, v)
    listing = Listing(c, s, residual, padded(error, 0.0, 0.0), meets, x, u, v)
    shares = [M.zero_share for M in (projector.pencil.A, projector.pencil.L) if M.coarse]
    return Report(listing, stop, message, notes, state.floor and max([state.floor, *shares]))


def _chosen(
    work: Work, state: State, infinite: int, finite: int, zero: int
) -> tuple[int, Array, int, int | None]:
    """Of what was listed, what the selection is about; and the finite value that comes next."""
    selection, sigma = work.selection, work.selection.value(work.found.sigma)
    places = np.arange(len(sigma))
    if selection.window:
        low, high = state.enclosed or np.array(selection.window) * [
            1 - OVERLAP / 2,
            1 + OVERLAP / 2,
        ]
        return infinite, places[(sigma >= low) & (sigma <= high)], 0, None
    if selection.target is None:
        return infinite, places[:finite], zero, finite if 0 < finite < len(sigma) else None
    ends = selection.oriented(np.inf, 0.0)
    values = np.concatenate([np.full(infinite, ends[0]), sigma, np.full(zero, ends[1])])
    ranked = np.argsort(np.abs(values - selection.target), kind="stable") - infinite
    listed, rest = ranked[: selection.k], ranked[selection.k : selection.k + 1]
    chosen = listed[(listed >= 0) & (listed < len(sigma))]
    following = int(rest[0]) if len(chosen) and len(rest) and rest[0] in places else None
    return int((listed < 0).sum()), chosen, int((listed >= len(sigma)).sum()), following


def _ties(work: Work, error: Array, last: int, following: int) -> bool:
    sigma = work.selection.value(work.found.sigma[[last, following]])
    distances = np.abs(sigma - work.selection.centre)
    errors = np.minimum(error[[last, following]], work.options.tol)
    return bool(abs(distances[1] - distances[0]) <= errors @ sigma)


def _vectors(
    work: Work, infinite: int, finite: Array, zero: int
) -> tuple[Array, Array, Array, list[Array]]:
    """x, u and v in rows, and the residuals of the infinite and of the zero values."""
    found, A, L = work.found, work.projector.pencil.A, work.projector.pencil.L
    before, after = found.infinite[:infinite], found.zero[:zero]
    middle = slice(len(finite)) if np.array_equal(finite, np.arange(len(finite))) else finite
    x = np.vstack([before, found.X[middle] / np.hypot(found.a, found.l)[middle, None], after])
    u, v = found.U[middle], found.V[middle]
    if infinite or zero:
        u = np.vstack([A.apply_block(before), u, np.zeros((zero, A.local_rows))])
        v = np.vstack([np.zeros((infinite, L.local_rows)), v, L.apply_block(after)])
    residuals = [
        row_norms(M.comm, M.apply_block(nulls)) / ((M.norm or 1) * row_norms(M.comm, nulls))
        if len(nulls)
        else np.empty(0)
        for M, nulls in ((L, before), (A, after))
    ]
    return x, u, v, residuals


def _runs_into_trivial(work: Work, rounding: float) -> bool:
    """Whether the first value may be a trivial one, or those before it finite."""
    L = work.projector.pencil.L
    if L.rank_tol or L.data_eps == L.eps == EPS:
        return rounding > NOISY and not L.rank_tol
    return work.found.cancellation()[1, 0] * L.zero_share > 1 / LEAST_SEPARATION
