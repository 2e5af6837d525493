"""The phases that differ inside the spectrum, where a shift finds values and inertia counts them.

All functions are collective. What they cannot do is handed to a run from the nearer end.
"""

from dataclasses import replace

import numpy as np

from pjbd.inner.preconditioning.choice import Demand
from pjbd.parallel.control import Cause, Stop
from pjbd.partial_gsvd import forms, slices
from pjbd.partial_gsvd.completeness import COPY_SHARE, MOST_STALLS
from pjbd.partial_gsvd.converge import Converge
from pjbd.partial_gsvd.ritz_shifted import RANGE
from pjbd.partial_gsvd.selection import MOST_PASSED
from pjbd.partial_gsvd.state import Goal, State
from pjbd.partial_gsvd.sweep_plan import LOOSEST_AT_EDGES
from pjbd.partial_gsvd.work import Complete, Outcome, Replan, Work
from pjbd.pencil.balance import near, power_of_two

# The shift lies this far from the centre, which may be a value itself.
OFF_CENTRE = 1.37e-6
# An edge keeps this many times the errors of the count and of the values away from them.
EDGE_MARGIN = 4
# A count is not used if that is more than this share of the edge.
WIDEST_MARGIN = 1e-3
# Here the inner solver only bounds errors.
CERTIFYING = Demand(solves=2, least=10, cross=True)

FEW = "the shifted process finds no further value near the shift"


def begin(work: Work, state: State) -> Outcome:
    """Set γ, and count a window's values: it may be empty, or have to be cut into slices."""
    projector, selection, shifted = work.projector, work.selection, work.sweeper.shifted
    low, high = selection.window or (selection.centre,) * 2
    projector.selector.demand = CERTIFYING if shifted.factorable else Demand()
    wide = high > slices.WIDEST * low
    _settle_at(
        work, float(np.clip(projector.pencil.balanced, low, high)) if wide else (low * high) ** 0.5
    )
    if not forms.has_shifts(projector, work.options):
        return state, from_an_end(work, state, Stop(Cause.STALLED), anyway=True)
    state = replace(state, shift=selection.centre * (1 + OFF_CENTRE))
    if selection.window is None:
        shifted.move(state.shift or 0.0)
        above = shifted.estimate
        infinite, zero = work.least_trivial(state)
        if above is not None and not infinite < above < projector.pencil.dimension - zero:
            return state, Replan((selection.from_an_end(smallest=above > infinite),))
        return state, Complete()

    if not selection.counted:
        low, high = low * (1 - _margin(work, low)), high * (1 + _margin(work, high))
    count = _count(work, low, high)
    selection = replace(selection, window=(low, high), counted=True)
    if not work.selection.counted and count is not None:
        return state, Replan((selection,) * bool(count), count)
    if cut := slices.cut(low, high, count):
        halves = (cut, high), (low, cut)
        known = {"counted": count is not None or work.selection.counted}
        return state, Replan(tuple(replace(selection, window=half, **known) for half in halves))
    return state, Replan(()) if count == 0 else Complete()


def _settle_at(work: Work, gamma: float) -> None:
    projector, sweeper = work.projector, work.sweeper
    if not projector.calibration.complete:
        sweeper.gamma.begin(work.options.fixed_scale or power_of_two(gamma))
    elif not near(gamma, projector.gamma):
        sweeper.gamma.move(gamma)
    sweeper.note_scale()


def _margin(work: Work, edge: float) -> float:
    """The share of an edge within which a count may take a value for one on the other side."""
    drift = work.projector.drift(edge)
    return min(EDGE_MARGIN * max(drift, LOOSEST_AT_EDGES), WIDEST_MARGIN)


def _count(work: Work, low: float, high: float) -> int | None:
    """The values between the edges, by inertia; None if that cannot be had or trusted."""
    shifted, counts = work.sweeper.shifted, []
    for edge in (high, low):
        if not shifted.factorable or _margin(work, edge) >= WIDEST_MARGIN:
            return None
        counts.append(shifted.count_above(edge))
    if counts[0] is None or counts[1] is None or counts[1] < counts[0]:
        return None
    return (
        counts[1] - counts[0]
        if max(_margin(work, low), _margin(work, high)) < WIDEST_MARGIN
        else None
    )


def complete(work: Work, state: State, _: Complete) -> Outcome:
    found, selection, gamma = work.found, work.selection, work.projector.gamma
    measures, tol = found.measures(), work.options.tol
    errors = (measures.first_order + measures.rounding)[: work.places]
    if state.stalls > MOST_STALLS or (len(found) < selection.k and state.stalls):
        return state, from_an_end(work, state, Stop(Cause.STALLED, FEW))
    if np.any(np.maximum(errors, measures.residual[: work.places]) > tol) and _can_go(work):
        return state, from_an_end(work, state, Stop(Cause.STALLED))
    if state.enclosed:
        return state, None
    if len(found) < selection.k:
        return state, Converge(Goal.FIND, gamma, min(selection.k - len(found), slices.MOST_AT_ONCE))

    low, high = selection.window or slices.around(selection.centre, found.sigma[selection.k - 1])
    if low < selection.centre / RANGE:
        return state, Replan((selection.from_an_end(smallest=True),))
    margin = max(_margin(work, low), _margin(work, high), EDGE_MARGIN * errors.max(initial=0))
    # A value as far from a target as the last one must be counted, on whichever side it lies.
    reach = 0.0 if selection.window else 2 * min(margin, WIDEST_MARGIN)
    edges = slices.clear_edges(low * (1 - reach), high * (1 + reach), found.sigma, margin)
    if not state.stalls and margin < WIDEST_MARGIN and (count := _count(work, *edges)) is not None:
        # The factorizations may have shown larger errors than were allowed for.
        if max(_margin(work, low), _margin(work, high)) > 2 * margin:
            return state, Complete()
        missing = count - int(((found.sigma > edges[0]) & (found.sigma < edges[1])).sum())
        if missing == 0:
            return replace(state, enclosed=edges), None
        if missing > 0:
            want = min(missing, selection.k or missing, slices.MOST_AT_ONCE)
            return state, Converge(Goal.FIND, gamma, want, cutoffs=edges)
    if selection.window is None:
        # A value this close to the last one need not be found.
        slack = min(
            COPY_SHARE * min(tol, LOOSEST_AT_EDGES) * float(found.sigma[selection.k - 1]),
            high - low,
        )
        edges = low + slack, high - slack
        if edges[0] >= edges[1]:
            return replace(state, enclosed=edges), None
    else:
        edges = edges[0] * (1 - _margin(work, low)), edges[1] * (1 + _margin(work, high))
    want = min(selection.k or slices.MOST_AT_ONCE, slices.MOST_AT_ONCE)
    return state, Converge(Goal.SEARCH, gamma, want, cutoffs=edges)


def _can_go(work: Work) -> bool:
    """Whether a run from the nearer end would pass few enough values."""
    above = work.sweeper.shifted.estimate
    n = work.projector.pencil.dimension
    return (n if above is None else min(above, n - above)) <= MOST_PASSED


def from_an_end(work: Work, state: State, stop: Stop, anyway: bool = False) -> Replan:
    """Hand the selection to the nearer end; if both are too far, raise `stop`."""
    if stop.cause in (Cause.INTERRUPTED, Cause.STEPS):
        raise stop
    if not (anyway or stop.cause is not Cause.STALLED or _can_go(work)):
        raise stop
    projector, above = work.projector, work.sweeper.shifted.estimate
    infinite, zero = work.least_trivial(state)
    smallest = work.selection.centre < projector.pencil.balanced
    if above is not None:
        smallest = projector.pencil.dimension - above - zero < above - infinite
    return Replan((work.selection.from_an_end(smallest),))
