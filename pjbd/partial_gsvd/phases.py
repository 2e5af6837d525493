"""The phases that every selection goes through. Each returns the new state and the next phase.

Every decision rests on reduced or broadcast numbers, so all ranks take the same one. All
functions are collective, and raise Stop when the solve cannot go on.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from pjbd.jbd.bidiagonal import Bidiagonal
from pjbd.jbd.lanczos import Inverted
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd import shift
from pjbd.partial_gsvd.clusters import shift_up
from pjbd.partial_gsvd.completeness import MOST_STALLS, Trailing
from pjbd.partial_gsvd.converge import Converge
from pjbd.partial_gsvd.error_bounds import falling_short
from pjbd.partial_gsvd.null_spaces import Purified, purify
from pjbd.partial_gsvd.ritz import TRAILING, Action, Verdict
from pjbd.partial_gsvd.state import Care, Goal, State, Sweep
from pjbd.partial_gsvd.work import Certify, Classify, Complete, Outcome, Work

# Times that the value in each place is computed again, and how much tighter each time.
MOST_TRIES, TIGHTER = 3, 30
# Null vectors of L worth deflating: more, and the null space is likely too large to hold.
MOST_INFINITE = 4
# A sweep has gained something if a listed value has moved by this share of the tolerance.
GAIN = 0.05
# Beyond the listed ones, a value serves the search only if it is within so many tolerances.
USEFUL_ERROR = 100
# On the way from an end to a target or window, a sweep is after so many values, and at most.
FIRST_BATCH, LARGEST_BATCH = 5, 40


def missing(work: Work) -> int:
    """The values that the next sweep should be after."""
    found, selection = work.found, work.selection
    count = max(work.places - len(found), 1)
    if selection.plain or selection.inside or np.any(found.sigma <= selection.bound):
        return count
    return max(count, min(FIRST_BATCH + len(found), LARGEST_BATCH))


def has_many_infinite(work: Work, state: State) -> bool:
    """Whether L is known to have null vectors that are not locked, and too many to lock."""
    locked = len(work.found.infinite)
    return work.least_trivial(state)[0] > max(locked, MOST_INFINITE) or state.unlocked_infinite


def converge(work: Work, state: State, phase: Converge, pause: Callable[[], None]) -> Outcome:
    sweeper = work.sweeper
    if sweeper.sweep is None:
        sweeper.begin(phase, state, has_many_infinite(work, state) and not work.selection.inside)
    sweep, verdict = sweeper.run(state, pause)
    vectors, gamma = sweeper.form.vectors, work.projector.gamma
    match verdict.action:
        case Action.RESCALE:
            rough = vectors(verdict.wanted)
            return state, Converge(Goal.FIND, gamma * verdict.factor, sweep.want, rough)
        case Action.SHIFT:
            rough = vectors(verdict.wanted)
            top = gamma * float(shift.tangent(verdict.c[verdict.wanted].max()))
            state = shift_up(work, state, top, verdict.factor, verdict.spurious > 0)
            return state, Converge(Goal.FIND, gamma, sweep.want, rough)
        case Action.STALLED if sweep.form == Inverted.name:
            raise Stop(
                Cause.STALLED, f"the shifted process has not converged in {sweep.steps} steps"
            )
        case Action.STALLED:
            many = len(verdict.infinite) > MOST_INFINITE
            care = state.care if many else Care(max(state.care, sweep.exact) + 1)
            state = replace(state, care=care, unlocked_infinite=many or state.unlocked_infinite)
            return state, Converge(Goal.FIND, gamma, sweep.want, vectors(verdict.wanted))
        case Action.SIGHTED:
            return state, Complete(sighted=vectors(verdict.wanted[:0]))
        case Action.CLEARED:
            return _cleared(work, state, sweep, verdict)
    return _harvest(work, state, sweep, verdict)


def _cleared(work: Work, state: State, sweep: Sweep, verdict: Verdict) -> Outcome:
    gamma, tol = work.projector.gamma, work.options.tol
    edges = (gamma * shift.tangent(np.array(sweep.cutoffs))).tolist()
    nearby = gamma * shift.tangent(verdict.c[verdict.trailing])
    if sweep.goal is Goal.SEARCH and np.any(np.abs(nearby[:, None] / edges - 1) <= tol):
        state = replace(state, tied=True)
    if work.selection.inside:
        return replace(state, enclosed=(edges[0], edges[1])), Complete()
    if sweep.form == Inverted.name and state.ceiling < inf:
        cutoffs = (state.ceiling,)
        return state, Converge(Goal.SEARCH, gamma, 1, None, cutoffs, sweep.clears, unshifted=True)
    if verdict.spurious:
        return state, Classify(None, clears=sweep.clears)
    return replace(state, cleared=sweep.clears), Complete()


def _harvest(work: Work, state: State, sweep: Sweep, verdict: Verdict) -> Outcome:
    found, selection, vectors = work.found, work.selection, work.sweeper.form.vectors
    # On the way to a window, the first value beyond it is a gain too.
    before = found.sigma[: work.places + bool(selection.window)]
    found.add(vectors(verdict.wanted))
    infinite = found.drop_trivial()
    after = found.sigma[: work.places + bool(selection.window)]
    gained = infinite or len(after) > len(before)
    if not gained and not selection.window:
        distances = (
            np.abs(sigma[: len(after)] - selection.centre * selection.inside)
            for sigma in (before, after)
        )
        gained = (np.abs(np.subtract(*distances)) > GAIN * work.options.tol * after).any()
    chosen = verdict.trailing
    trailing = None
    if sweep.form != Inverted.name:
        trailing = Trailing(verdict.c[chosen], verdict.residual[chosen], vectors(chosen))
    state = replace(
        state,
        met_infinite=state.met_infinite or infinite > 0,
        stalls=0 if gained else state.stalls + 1,
        cleared=None,
        enclosed=None,
    )
    return state, Classify(vectors(verdict.infinite), trailing)


def classify(work: Work, state: State, phase: Classify) -> Outcome:
    found = work.found
    if phase.candidates is None:
        state, hidden = examine_null_space(work, state, phase.clears or 0.0)
        if hidden:
            return _pursue(work, state, hidden)
        return replace(state, cleared=phase.clears), Complete()
    # Copies of the found values may still be there; they are the search's business.
    expected = found.sigma[found.sigma < shift.RESOLVABLE * work.projector.gamma].max(initial=0)
    for x in phase.candidates:
        if len(found.infinite) >= MOST_INFINITE:
            state = replace(state, unlocked_infinite=True)
        elif purified := purify(found, x, expected):
            if not purified.null:
                return state, Certify(hidden=purified)
            found.lock_trivial(purified.vector, infinite=True)
            state = replace(state, met_infinite=True)
    return state, Certify(phase.trailing)


def examine_null_space(work: Work, state: State, cleared: float) -> tuple[State, Purified | None]:
    """The null space of L is larger than what is locked: see whether it hides a finite value."""
    found, places = work.found, work.selection.trivial_places(work.projector.pencil.A.cols)
    while purified := purify(found, work.sweeper.random_projection(1.0), cleared):
        if not purified.null:
            return state, purified
        state = replace(state, met_infinite=True)
        if len(found.infinite) < places:
            found.lock_trivial(purified.vector, infinite=True)
        if len(found.infinite) >= places:
            break
    return state, None


def _pursue(work: Work, state: State, hidden: Purified) -> Outcome:
    """Go after a finite value that lies too far beyond γ to be told from infinity."""
    gamma, found = work.projector.gamma, work.found
    out_of_reach = hidden.sigma > shift.RESOLVABLE * gamma or state.stalls >= MOST_STALLS
    if work.sweeper.gamma.fixed and out_of_reach:
        found.add(hidden.vector[None])
        raise Stop(Cause.SCALE)
    # Values far below it may not be wanted after all, and could not be certified from up there.
    found.keep(np.flatnonzero(found.sigma > hidden.sigma / shift.RESOLVABLE**2))
    gamma, start = shift.toward(gamma, hidden.sigma), hidden.vector[None]
    state = replace(state, shift=None, ceiling=inf)
    return state, Converge(Goal.FIND, gamma, missing(work), start, needed=True)


def _phantoms(work: Work, state: State) -> Array:
    """New values below all that the sweep could see, as when cross products lift a zero value."""
    found = work.found
    if state.shift or state.care is Care.RECURRENCE or work.sweeper.form.name == Bidiagonal.name:
        return np.zeros(len(found), bool)
    return np.isnan(found.error) & (found.sigma < state.depth * work.projector.pencil.balanced)


def certify(work: Work, state: State, phase: Certify) -> Outcome:
    found, tol, gamma = work.found, work.options.tol, work.projector.gamma
    if (phantoms := _phantoms(work, state)).any():
        found.keep(np.flatnonzero(~phantoms))
        state, phase = replace(state, care=Care.RECURRENCE), replace(phase, trailing=None)
    found.certify()
    k = max(work.places + bool(work.selection.window), work.selection.k)
    places = np.arange(len(found))
    useful = (places < 2 * k + TRAILING) & (found.error < USEFUL_ERROR * tol)
    found.keep(places[(places < k) | useful])
    if phase.hidden:
        return _pursue(work, state, phase.hidden)

    failing = falling_short(found.measures(), k, tol)
    tries = np.array([state.retries.count(place) for place in failing])
    failing, tries = failing[tries < MOST_TRIES], tries[tries < MOST_TRIES]
    if not len(failing):
        return state, Complete(phase.trailing)
    sigma, form = found.sigma[failing[0]], work.sweeper.form
    misplaced = not (work.sweeper.gamma.fixed or shift.suits(gamma, sigma, shift.GOOD_FOR_ACCURACY))
    if not misplaced and work.options.tau != "auto":
        return state, Complete(phase.trailing)
    if state.care is Care.CROSS_PRODUCTS and form.name != Bidiagonal.name:
        state = replace(state, care=Care.EXACT_PRODUCTS)
    else:
        state = replace(state, retries=(*state.retries, *failing.tolist()), care=Care.RECURRENCE)
        if tries[0] or not misplaced:
            state = replace(state, tightening=max(state.tightening / TIGHTER, EPS / tol))
        if tries[0] and not work.selection.inside:
            state = replace(state, shift=None, settled_shift=True)
        gamma = 2 * sigma if misplaced else gamma
    rough = found.remove(failing, gamma)
    return state, Converge(Goal.FIND, gamma, max(missing(work), len(rough)), rough)
