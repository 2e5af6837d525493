"""Moving a shift up to a clustered end, where γ cannot go. The functions are collective."""

from math import inf

from pjbd.partial_gsvd.certify.proof import Enclosure, Ground
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.strategy.shifts import CLUSTERED

# A shift that has a value beyond it is tried again so many times further out, so many times.
FURTHER, TRIES = 4, 5
# Up to this multiple of the shift, inertia shows what lies beyond it; from there on, a search.
CEILING = 2.0
# A shift keeps so many times the error of the cross products away from the values.
# One outside the cluster would be of no use, so a nearer one is tried, which checks itself.
DRIFT_MARGIN = 10


def shift_up(run: Run, top: float, margin: float, infinite: bool) -> None:
    """Put the shift at about `top` (1 + `margin`), beyond all that is not found.

    Beyond every value, the shifted matrix is definite, and Cholesky's factorization both applies
    the shift and shows that. Beside `infinite` or found values, it takes inertia.
    """
    strategy, ceiling = run.strategy, run.strategy.ceiling
    margin = max(margin, min(DRIFT_MARGIN * _drift(run, top), CLUSTERED))
    definite = not (infinite or run.least_trivial()[0] or run.proof.has_infinite or ceiling < inf)
    for shift in (top * (1 + margin * FURTHER**i) for i in range(TRIES)):
        if shift >= (strategy.shift or CEILING * top):
            break
        if run.shifted.move(shift, definite and not (run.found.sigma > shift).any()) is None:
            continue
        if not (clear := none_missing(run, shift, inf)) and not definite:
            ceiling = CEILING * shift if ceiling == inf else ceiling
        if clear or (not definite and none_missing(run, shift, ceiling)):
            strategy.shift, strategy.ceiling = shift, inf if clear else ceiling
            return
    strategy.may_shift = False


def _drift(run: Run, top: float) -> float:
    """How far rounding moves the values in a factor: a bound, or what the present one shows."""
    bound, shifted = run.projector.count_drift(top), run.shifted
    if shifted.shift != run.strategy.shift:
        return bound
    return min(bound, shifted.contraction * (shifted.shift / top - 1))


def none_missing(run: Run, low: float, high: float) -> bool:
    """Whether inertia shows that the found values are all that lie in this range."""
    above = run.shifted.count_above(low)
    beyond = len(run.found.infinite) if high == inf else run.shifted.count_above(high)
    if above is None or beyond is None:
        return False
    run.proof.add(enclosure := Enclosure(low, high, above - beyond, Ground.INERTIA))
    return enclosure.is_filled(run.found.measures())
