"""Moving a shift up to a clustered end, where γ cannot go."""

from dataclasses import replace
from math import inf

from pjbd.partial_gsvd.state import State
from pjbd.partial_gsvd.work import Work

# A shift that has a value beyond it is tried again so many times further out, so many times.
FURTHER, TRIES = 6, 4
# Up to this multiple of the shift, inertia shows what lies beyond it; from there on, a search.
CEILING = 2.0
# A shift keeps so many times the error of the cross products away from the values.
DRIFT_MARGIN = 10


def shift_up(work: Work, state: State, top: float, margin: float, infinite: bool) -> State:
    """Collective. Put the shift at about `top` (1 + `margin`), beyond all that is not found.

    Beyond every value, the shifted matrix is definite, and Cholesky's factorization both applies
    the shift and shows that. Beside `infinite` or found values, it takes inertia.
    """
    shifted, found = work.sweeper.shifted, work.found
    margin = max(margin, DRIFT_MARGIN * work.projector.drift(top))
    ceiling = state.ceiling
    definite = not (infinite or work.least_trivial(state)[0] or state.met_infinite or ceiling < inf)
    for tau in (top * (1 + margin * FURTHER**i) for i in range(TRIES)):
        if tau >= (state.shift or CEILING * top):
            break
        known = int((found.sigma > tau).sum())
        count = shifted.move(tau, definite and not known)
        if count == known + len(found.infinite):
            return replace(state, shift=tau, ceiling=inf)
        if count is not None and not definite:
            ceiling = CEILING * tau if ceiling == inf else ceiling
            beyond = shifted.count_above(ceiling)
            if beyond is not None and count - beyond == known - (found.sigma > ceiling).sum():
                return replace(state, shift=tau, ceiling=ceiling)
    return replace(state, settled_shift=True)
