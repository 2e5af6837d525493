"""From what a run has found to the user's components, with an honest status."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pjbd.inner.least_norm import least_norm
from pjbd.parallel.agree import row_norms
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import NOISY, estimates
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.report.messages import cause_of
from pjbd.partial_gsvd.report.notes import notes_on
from pjbd.partial_gsvd.run import Run

# Beside values that count as trivial in a coarser precision, one this near is not told from them.
LEAST_SEPARATION = 10

NOT_SHORTEST = "x may have a part in the common null space, which could not be removed"


@dataclass(frozen=True)
class Report:
    listing: Listing
    stop: Stop | None
    message: str  # Empty if all is converged and nothing is missing.
    notes: list[str]
    dual: Callable[[Array], Array]  # That of the user's A, for inner products with the listed u.
    floor: float  # A smaller c·s was taken for trivial, if that mattered.


def build_report(run: Run, stop: Stop | None) -> Report:
    """Collective. A component is converged only if `Found` and `Proof` say so."""
    found, pencil, region, tol = run.found, run.pencil, run.region, run.options.tol
    measures, covered = found.measures(clean=stop is None), region.covered(run)
    first = min(len(found.infinite), region.trivial_places(pencil.A.cols))
    values = np.concatenate([np.full(first, np.inf), found.sigma, np.zeros(len(found.zero))])
    error = estimates(measures, covered, tol)
    reach = np.pad(np.minimum(error, tol), (first, len(found.zero)))
    chosen, keys = region.listed(values, reach, covered)
    finite = chosen[(chosen >= first) & (chosen < first + len(found))] - first
    infinite, zero = int((chosen < first).sum()), int((chosen >= first + len(found)).sum())
    tied = run.strategy.tied or _is_tied(run, finite, keys[first : first + len(found)], error)
    error, rounding, residual = error[finite], measures.rounding[finite], measures.residual[finite]

    if stop is None and 0 in finite and _runs_into_trivial(run, measures.rounding[0]):
        stop = Stop(Cause.ROUNDING)
    cleared = covered is not None and stop is None
    if stop is None and run.strategy.cut_short and len(found) < run.places:
        stop = Stop(run.strategy.cut_short)
    complete = cleared and stop is None
    notes = notes_on(run, finite, tied and complete and len(keys) > 0)

    def padded(middle: Array, before: object, after: object) -> Array:
        return np.concatenate([np.full(infinite, before), middle, np.full(zero, after)])

    meets = padded((error <= tol) & (residual <= tol) & cleared, True, complete)
    message = ""
    if not (complete and meets.all()):
        message = cause_of(run, stop, np.maximum(error, residual), rounding, meets)
    length = np.hypot(found.a, found.l)[finite]
    c, s = padded(found.a[finite] / length, 1.0, 0.0), padded(found.l[finite] / length, 0.0, 1.0)
    x, u, v, trivial = _vectors(run, infinite, finite, zero)
    residual = np.concatenate([trivial[0], residual, trivial[1]])
    if stop is None or stop.cause is not Cause.INTERRUPTED:
        try:
            x, doubtful = least_norm(run.projector, x)
            notes += [NOT_SHORTEST] * doubtful
        except Stop as reason:
            if reason.cause is Cause.INTERRUPTED:
                raise
            notes.append(NOT_SHORTEST)
    (c, s), (u, v) = region.oriented(c, s), region.oriented(u, v)
    listing = Listing(c, s, residual, padded(error, 0.0, 0.0), meets, x, u, v)
    shares, floor = [M.zero_share for M in (pencil.A, pencil.L) if M.coarse], run.proof.floor
    return Report(
        listing,
        stop,
        message,
        notes,
        region.oriented(pencil.A, pencil.L)[0].dual,
        floor and max([floor, *shares]),
    )


def _is_tied(run: Run, listed: Array, keys: Array, error: Array) -> bool:
    """Whether a found value that is not listed has as good a claim to the last place."""
    others = np.setdiff1d(np.arange(len(keys)), listed)
    if not (len(listed) and len(others)):
        return False
    margins = np.minimum(error, run.options.tol) * run.region.value(run.found.sigma)
    last = listed[-1]
    return bool((np.abs(keys[others] - keys[last]) <= margins[others] + margins[last]).any())


def _vectors(
    run: Run, infinite: int, finite: Array, zero: int
) -> tuple[Array, Array, Array, list[Array]]:
    """x, u and v in rows, and the residuals of the infinite and of the zero values."""
    found, A, L = run.found, run.pencil.A, run.pencil.L
    before, after = found.infinite[:infinite], found.zero[:zero]
    middle = slice(len(finite)) if np.array_equal(finite, np.arange(len(finite))) else finite
    x = np.vstack([before, found.X[middle] / np.hypot(found.a, found.l)[middle, None], after])
    u, v = found.U[middle], found.V[middle]
    if infinite or zero:
        u = np.vstack([A.apply_block(before), u, np.zeros((zero, A.local_rows))])
        v = np.vstack([np.zeros((infinite, L.local_rows)), v, L.apply_block(after)])
    residuals = [
        M.lengths(M.apply_block(nulls)) / ((M.norm or 1) * row_norms(M.comm, nulls))
        if len(nulls)
        else np.empty(0)
        for M, nulls in ((L, before), (A, after))
    ]
    return x, u, v, residuals


def _runs_into_trivial(run: Run, rounding: float) -> bool:
    """Whether the first value may be a trivial one, or those before it finite."""
    L = run.pencil.L
    if not run.proof.has_infinite:
        return False
    if L.rank_tol or L.data_eps == L.eps == EPS:
        return rounding > NOISY and not L.rank_tol
    return run.found.cancellation()[1, 0] * L.zero_share > 1 / LEAST_SEPARATION
