"""The phases that differ at an end of the spectrum, where trivial values lie beside the wanted.

All functions are collective, and raise Stop when the solve cannot go on.
"""

from dataclasses import replace

import numpy as np

from pjbd.inner.preconditioning.choice import Demand
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd import forms, shift
from pjbd.partial_gsvd.completeness import MOST_STALLS, plan_screen, search_cutoff
from pjbd.partial_gsvd.converge import NO_START, Converge
from pjbd.partial_gsvd.error_bounds import real_values
from pjbd.partial_gsvd.null_spaces import FAINT_ROWS, probe_remainder, purify, rank_bound
from pjbd.partial_gsvd.options import DEFAULT_K
from pjbd.partial_gsvd.phases import MOST_INFINITE, examine_null_space, has_many_infinite, missing
from pjbd.partial_gsvd.state import Care, Goal, State
from pjbd.partial_gsvd.work import Certify, Complete, ListTrivial, Outcome, Probe, Work
from pjbd.pencil.balance import power_of_two, typical_ratio

# What the faster forms need of a preconditioner: about an inner solve for each value, and for
# the search.
FAST_DEMAND = Demand(solves=9, least=50, cross=True)
# The probe for further values must see at least down to this c·s for "none" to be claimed.
COARSEST_FLOOR = 1e-9
# That limit grows with this power of the products' noise: to 1e-3 in single precision.
COARSENING = 2 / 3
# The probe needs the found values to this tolerance, as it sees their errors squared.
PROBE_TOL = 1e-6
# Most columns are probed at a γ of their own if it is this far below the balanced one.
UNBALANCED = 100
# After a probe, Ritz values are followed down to this share of its estimate, or of its floor.
PROBE_DEPTH, FLOOR_DEPTH = 1e-2, 1 / 3


def begin(work: Work, state: State) -> Outcome:
    projector, gamma, options = work.projector, work.sweeper.gamma, work.options
    fast, balanced = (
        forms.has_fast_forms(projector, options),
        power_of_two(projector.pencil.balanced),
    )
    if fast:
        projector.selector.demand = replace(
            FAST_DEMAND, solves=FAST_DEMAND.solves + max(work.selection.k - DEFAULT_K, 0)
        )
    if options.fixed_scale is not None:
        gamma.begin(work.selection.value(options.fixed_scale))
    elif options.precond in ("none", "jacobi") or not projector.selector.normal.parts[1].M.explicit:
        gamma.begin(balanced)
    else:
        many = work.least_trivial(state)[0] > MOST_INFINITE
        gamma.begin(balanced, shift.first_overshoot(projector.pencil.A.cols, fast, many))
    work.sweeper.note_scale()
    if fast and not len(work.found.infinite) and _lock_constant(work):
        state = replace(state, met_infinite=True)
    return state, Complete()


def _lock_constant(work: Work) -> bool:
    """Differences vanish on constants. One product here saves converging to that vector."""
    A, L, null = work.projector.pencil.A, work.projector.pencil.L, work.projector.pencil.null
    x = null.used.astype(A.dtype)
    if norm(A.comm, L.apply(x)) > norm(A.comm, L.rounding_level * x) or null.present:
        return False
    if L.faint_rows_see(x, np.ones(len(x))):
        return False
    work.found.lock_trivial(x / norm(A.comm, A.apply(x)), infinite=True)
    return True


def complete(work: Work, state: State, phase: Complete) -> Outcome:
    found, selection, gamma = work.found, work.selection, work.projector.gamma
    if state.all_found or _all_counted(work, state):
        return replace(state, all_found=True, cleared=0.0), ListTrivial()
    if state.cleared is not None:
        return state, None
    # A window's list is full once a value beyond it has been found, or a screen has seen none.
    passing = selection.window and (phase.sighted is not None or len(found))
    if len(found) < work.places + bool(passing) and not state.barred:
        return state, Probe() if state.stalls else Converge(Goal.FIND, gamma, missing(work))
    if selection.window:
        return state, _search(work, state, phase, selection.bound, selection.bound)
    places = real_values(found.measures(), work.places, work.options.tol)
    cutoff = search_cutoff(found.measures(), places, work.options.tol, state.stalls)
    if cutoff is None:
        return state, None
    return state, _search(work, state, phase, cutoff, min(cutoff, float(found.sigma[places - 1])))


def _search(work: Work, state: State, phase: Complete, cutoff: float, strict: float) -> Converge:
    """The cheapest way to show that nothing is missing beyond `cutoff`, or even `strict`."""
    projector, tol, gamma = work.projector, work.options.tol, work.projector.gamma
    want = max(work.selection.k, missing(work))
    search = Converge(Goal.SEARCH, gamma, want, cutoffs=(cutoff,), clears=cutoff)
    if state.shift:
        return search
    if not (work.sweeper.gamma.fixed or shift.suits(gamma, cutoff, shift.GOOD_FOR_SEARCH)):
        gamma = shift.OVERSHOOT * cutoff
        search, phase = replace(search, gamma=gamma), replace(phase, trailing=None)
    fast = forms.has_fast_forms(projector, work.options) and not has_many_infinite(work, state)
    if phase.sighted is not None:
        if not (fast and len(phase.sighted)):
            return search
        return Converge(Goal.FIND, gamma, 1, phase.sighted)
    if (trailing := phase.trailing) and work.options.tau == "auto" and not (fast and state.stalls):
        # Across a gap, the cutoff needs no slack.
        screen = plan_screen(shift.cosine(strict, gamma), trailing.c, trailing.residual, tol)
        if screen:
            deflated = trailing.vectors[: screen.deflated]
            return Converge(Goal.SCREEN, gamma, want, None, (strict,), strict, screen, deflated)
    if (fast and state.stalls <= 1) or not len(work.found):
        return replace(search, goal=Goal.SCREEN)
    return search


def recover(work: Work, state: State, stop: Stop) -> Outcome:
    """A faster form that breaks down hands over to the recurrence.

    Where rounding bars the way down the list, the values above can still be made sure of.
    """
    if stop.cause is Cause.STALLED and (state.shift or state.care < Care.RECURRENCE):
        return replace(state, care=Care.RECURRENCE, shift=None, settled_shift=True), Complete()
    if stop.detail == NO_START and state.stalls <= MOST_STALLS and not state.barred:
        return replace(state, stalls=state.stalls + 1), Probe()
    real = real_values(work.found.measures(clean=False), work.places, work.options.tol)
    short = 0 < real < work.places + bool(work.selection.window)
    if stop.cause not in (Cause.ROUNDING, Cause.UNDECIDED) or stop.detail == FAINT_ROWS:
        raise stop
    if state.barred or not short:
        raise stop
    return replace(state, barred=stop.cause, stalls=0), Certify()


def _all_counted(work: Work, state: State) -> bool:
    infinite, zero = work.least_trivial(state)
    (a, el), rank = state.ranks, work.projector.pencil.dimension
    return len(work.found) >= min(a - infinite, el - zero, rank - infinite - zero)


def probe(work: Work, state: State) -> Outcome:
    projector, found, sweeper = work.projector, work.found, work.sweeper
    seed, tol = work.options.seed, work.options.tol
    a, el = (
        rank_bound(found, M, seed, sweeper.next_stream())
        for M in (projector.pencil.A, projector.pencil.L)
    )
    state = replace(state, ranks=(a, el), shift=None, settled_shift=True)
    if _all_counted(work, state):
        return state, Complete()
    coarse = np.flatnonzero(found.error > PROBE_TOL)
    if len(coarse) and tol * state.tightening > 2 * PROBE_TOL:
        gamma = shift.OVERSHOOT * found.sigma[coarse[0]]
        state = replace(state, tightening=PROBE_TOL / tol, stalls=0)
        rough = found.remove(coarse, gamma)
        return state, Converge(Goal.FIND, gamma, missing(work), rough)
    # The probe sees deepest where C is best conditioned: for its largest columns, and for most.
    balanced, typical = (
        projector.pencil.balanced,
        typical_ratio(projector.pencil.A, projector.pencil.L),
    )
    for level in [balanced, typical] if typical < balanced / UNBALANCED else [balanced]:
        sweeper.move(level)
        remainder = probe_remainder(found, seed, sweeper.next_stream())
        floor = remainder.floor * max(projector.gamma / level, level / projector.gamma)
        if remainder.vector is not None and state.stalls <= MOST_STALLS:
            return _follow(work, state, remainder.vector, remainder.sigma, floor * level)
        coarsest = COARSEST_FLOOR * (projector.pencil.noise / EPS) ** COARSENING
        if remainder.vector is not None or floor > coarsest:
            raise Stop(Cause.UNDECIDED)
    # It is blind to values that rest on faint rows, which a random null vector shows.
    for infinite, M in ((True, projector.pencil.L), (False, projector.pencil.A)):
        if not M.has_faint_rows:
            continue
        hidden = purify(found, sweeper.random_projection(1.0, infinite), infinite=infinite)
        if hidden and not hidden.null:
            if state.stalls > MOST_STALLS:
                raise Stop(Cause.UNDECIDED)
            return _follow(work, state, hidden.vector, hidden.sigma ** (1 if infinite else -1), 0.0)
    return replace(state, all_found=True, floor=floor), Complete()


def _follow(work: Work, state: State, x: Array, sigma: float, floor: float) -> Outcome:
    """Go after a value near `sigma` that a probe has seen along x, above its `floor`."""
    reached = max(PROBE_DEPTH * sigma, FLOOR_DEPTH * floor)
    state = replace(state, depth=min(state.depth, reached / work.projector.pencil.balanced))
    return state, Converge(Goal.FIND, shift.OVERSHOOT * sigma, missing(work), x[None], needed=True)


def list_trivial(work: Work, state: State) -> Outcome:
    found, sweeper, selection = work.found, work.sweeper, work.selection
    if not selection.with_trivial or (selection.plain and work.places <= 0):
        return state, None
    sweeper.move(work.projector.pencil.balanced)
    state, hidden = examine_null_space(work, state, 0.0)
    while not hidden and len(found) + len(found.zero) < work.places:
        purified = purify(found, sweeper.random_projection(1.0, upper=False), infinite=False)
        if purified is None:
            break
        if purified.null:
            found.lock_trivial(purified.vector, infinite=False)
        else:
            hidden = purified
    if hidden:
        raise Stop(Cause.UNDECIDED)
    found.certify()
    return state, None
