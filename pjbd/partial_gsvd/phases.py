"""The phases of a solve. Each takes the state, and returns the new one and the next phase.

Every decision rests on reduced or broadcast numbers, so all ranks take the same one. All
functions are collective, and raise Stop when the solve cannot go on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.inner.projector import Projector
from pjbd.parallel.balance import typical_ratio
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd import shift
from pjbd.partial_gsvd.completeness import MOST_STALLS, Trailing, plan_screen, search_cutoff
from pjbd.partial_gsvd.converge import Converge, Sweeper
from pjbd.partial_gsvd.error_bounds import falling_short, real_values
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.null_spaces import Purified, probe_remainder, purify, rank_bound
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.ritz import TRAILING, Action
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.state import Goal, State

# Times that the value in each place is computed again, and how much tighter each time.
MOST_TRIES, TIGHTER = 3, 30
# Null vectors of L worth deflating: more, and the null space is likely too large to hold.
MOST_INFINITE = 4
# A sweep has gained something if a listed value has moved by this share of the tolerance.
GAIN = 0.05
# Beyond the listed ones, a value serves the search only if it is within so many tolerances.
USEFUL_ERROR = 100
# The probe for further values must see at least down to this c·s for "none" to be claimed.
COARSEST_FLOOR = 1e-9
# That limit grows with this power of the products' noise: to 1e-3 in single precision.
COARSENING = 2 / 3
# For that it needs the found values to this tolerance, as it sees their errors squared.
PROBE_TOL = 1e-6
# Most columns are probed at a γ of their own if it is this far below the balanced one.
UNBALANCED = 100
# After a probe, Ritz values are followed down to this share of its estimate.
PROBE_DEPTH = 1e-2


@dataclass(frozen=True)
class Work:
    """What the phases work with."""

    projector: Projector
    found: Found
    sweeper: Sweeper
    selection: Selection
    options: GsvdOptions

    @property
    def places(self) -> int:
        """The finite values to be listed."""
        return self.selection.places(len(self.found.infinite))


@dataclass(frozen=True)
class Classify:
    """Tell infinite values from huge ones: in `candidates`, or else in a random vector."""

    candidates: Array | None
    trailing: Trailing | None = None
    clears: float | None = None  # What the last search has shown, unless a value is hidden.


@dataclass(frozen=True)
class Certify:
    """Bound the errors from A and L, and send back the values that fall short."""

    trailing: Trailing | None = None
    hidden: Purified | None = None  # A finite value that looked infinite.


@dataclass(frozen=True)
class Complete:
    """Fill the list, then show that nothing is missing from it."""

    trailing: Trailing | None = None


@dataclass(frozen=True)
class Probe:
    """A sweep found nothing: decide whether anything is left."""


@dataclass(frozen=True)
class ListTrivial:
    """Fill the remaining places with trivial values, if they are asked for."""


Phase = Converge | Classify | Certify | Complete | Probe | ListTrivial
Outcome = tuple[State, Phase | None]


def converge(work: Work, state: State, phase: Converge, pause: Callable[[], None]) -> Outcome:
    sweeper, found, gamma = work.sweeper, work.found, phase.gamma
    if sweeper.sweep is None:
        missing = max(work.places - len(found), 1)
        sweeper.begin(phase, missing if phase.goal is Goal.FIND else work.selection.k, state)
    sweep, verdict = sweeper.run(pause)
    vectors, gamma = sweeper.form.vectors, work.projector.gamma
    if verdict.action is Action.RESCALE:
        return state, Converge(Goal.FIND, gamma * verdict.factor, vectors(verdict.wanted))
    if verdict.action is Action.SIGHTED:
        return state, Complete()
    if verdict.action is Action.CLEARED:
        if verdict.spurious:
            return state, Classify(None, clears=sweep.clears)
        return replace(state, cleared=sweep.clears), Complete()

    before = found.sigma[: work.selection.k]
    found.add(vectors(verdict.wanted))
    infinite = found.drop_trivial()
    after = found.sigma[: work.selection.k]
    gained = len(after) > len(before) or (after > before * (1 + GAIN * work.options.tol)).any()
    state = replace(state, met_infinite=state.met_infinite or infinite > 0)
    chosen = verdict.trailing
    trailing = Trailing(verdict.c[chosen], verdict.residual[chosen], vectors(chosen))
    state = replace(state, stalls=0 if gained or infinite else state.stalls + 1, cleared=None)
    return state, Classify(vectors(verdict.infinite), trailing)


def classify(work: Work, state: State, phase: Classify) -> Outcome:
    found = work.found
    if phase.candidates is None:
        state, hidden = _examine_null_space(work, state, phase.clears or 0.0)
        if hidden:
            return state, _pursue(work, state, hidden)
        return replace(state, cleared=phase.clears), Complete()
    # Copies of the found values may still be there; they are the search's business.
    expected = found.sigma[found.sigma < shift.RESOLVABLE * work.projector.gamma].max(initial=0)
    for x in phase.candidates:
        if len(found.infinite) < MOST_INFINITE and (purified := purify(found, x, expected)):
            if not purified.null:
                return state, Certify(hidden=purified)
            found.lock_trivial(purified.vector, infinite=True)
            state = replace(state, met_infinite=True)
    return state, Certify(phase.trailing)


def _examine_null_space(work: Work, state: State, cleared: float) -> tuple[State, Purified | None]:
    """The null space of L is larger than what is locked: see whether it hides a finite value."""
    found, selection = work.found, work.selection
    while purified := purify(found, work.sweeper.random_start(1.0), cleared):
        if not purified.null:
            return state, purified
        state = replace(state, met_infinite=True)
        if selection.with_trivial:
            found.lock_trivial(purified.vector, infinite=True)
        if not selection.with_trivial or work.places <= 0:
            break
    return state, None


def _pursue(work: Work, state: State, hidden: Purified) -> Converge:
    """Go after a finite value that lies too far beyond γ to be told from infinity."""
    gamma = work.projector.gamma
    out_of_reach = hidden.sigma > shift.RESOLVABLE * gamma or state.stalls >= MOST_STALLS
    if work.sweeper.scale.fixed and out_of_reach:
        work.found.add(hidden.vector[None])
        raise Stop(Cause.SCALE)
    # Values far below it may not be wanted after all, and could not be certified from up there.
    work.found.keep(np.flatnonzero(work.found.sigma > hidden.sigma / shift.RESOLVABLE**2))
    return Converge(Goal.FIND, shift.toward(gamma, hidden.sigma), hidden.vector[None], needed=True)


def certify(work: Work, state: State, phase: Certify) -> Outcome:
    found, k, tol, gamma = work.found, work.selection.k, work.options.tol, work.projector.gamma
    found.certify()
    places = np.arange(len(found))
    useful = (places < 2 * k + TRAILING) & (found.error < USEFUL_ERROR * tol)
    found.keep(places[(places < k) | useful])
    if phase.hidden:
        return state, _pursue(work, state, phase.hidden)

    failing = falling_short(found.measures(), k, tol)
    tries = np.array([state.retries.count(place) for place in failing])
    failing, tries = failing[tries < MOST_TRIES], tries[tries < MOST_TRIES]
    if not len(failing):
        return state, Complete(phase.trailing)
    sigma = found.sigma[failing[0]]
    misplaced = not (work.sweeper.scale.fixed or shift.suits(gamma, sigma, shift.GOOD_FOR_ACCURACY))
    if not misplaced and work.options.tau != "auto":
        return state, Complete(phase.trailing)
    state = replace(state, retries=(*state.retries, *failing.tolist()))
    if tries[0] or not misplaced:
        state = replace(state, tightening=max(state.tightening / TIGHTER, EPS / tol))
    gamma = 2 * sigma if misplaced else gamma
    return state, Converge(Goal.FIND, gamma, found.remove(failing, gamma))


def complete(work: Work, state: State, phase: Complete) -> Outcome:
    found, tol, gamma = work.found, work.options.tol, work.projector.gamma
    if state.all_found or _all_counted(work, state):
        return replace(state, all_found=True, cleared=0.0), ListTrivial()
    if len(found) < work.places and not state.barred:
        return state, Probe() if state.stalls else Converge(Goal.FIND, gamma)
    if state.cleared is not None:
        return state, None
    places = real_values(found.measures(), work.places, tol)
    cutoff = search_cutoff(found.measures(), places, tol, state.stalls)
    if cutoff is None:
        return state, None
    if not (work.sweeper.scale.fixed or shift.suits(gamma, cutoff, shift.GOOD_FOR_SEARCH)):
        return state, Converge(Goal.SEARCH, shift.OVERSHOOT * cutoff, clears=cutoff)
    if (trailing := phase.trailing) and work.options.tau == "auto":
        # Across a gap, the cutoff needs no slack.
        clears = min(cutoff, float(found.sigma[places - 1]))
        if screen := plan_screen(shift.cosine(clears, gamma), trailing.c, trailing.residual, tol):
            deflated = trailing.vectors[: screen.deflated]
            return state, Converge(Goal.SCREEN, gamma, None, clears, screen, deflated)
    return state, Converge(Goal.SEARCH, gamma, clears=cutoff)


def settle_for_fewer(work: Work, state: State, stop: Stop) -> Outcome:
    """Where rounding bars the way down the list, the values above can still be made sure of."""
    found = work.found
    short = 0 < real_values(found.measures(), work.places, work.options.tol) < work.places
    if (
        stop.cause not in (Cause.ROUNDING, Cause.UNDECIDED)
        or stop.detail
        or state.barred
        or not short
    ):
        raise stop
    return replace(state, barred=stop.cause, stalls=0), Certify()


def least_trivial(work: Work, state: State) -> tuple[int, int]:
    """So many infinite and zero values must exist."""
    null, found = work.projector.null, work.found
    rank = 0 if null.unlisted else null.rank
    return max(rank - state.ranks[1], len(found.infinite)), max(
        rank - state.ranks[0], len(found.zero)
    )


def _all_counted(work: Work, state: State) -> bool:
    infinite, zero = least_trivial(work, state)
    most = min(
        state.ranks[0] - infinite, state.ranks[1] - zero, work.projector.dimension - infinite - zero
    )
    return len(work.found) >= most


def probe(work: Work, state: State, _: Probe) -> Outcome:
    projector, found, sweeper = work.projector, work.found, work.sweeper
    seed, tol = work.options.seed, work.options.tol
    a, el = (rank_bound(found, M, seed, sweeper.next_stream()) for M in (projector.A, projector.L))
    state = replace(state, ranks=(a, el))
    if _all_counted(work, state):
        return state, Complete()
    coarse = np.flatnonzero(found.error > PROBE_TOL)
    if len(coarse) and tol * state.tightening > 2 * PROBE_TOL:
        gamma = shift.OVERSHOOT * found.sigma[coarse[0]]
        state = replace(state, tightening=PROBE_TOL / tol, stalls=0)
        return state, Converge(Goal.FIND, gamma, found.remove(coarse, gamma))
    # The probe sees deepest where C is best conditioned: for its largest columns, and for most.
    balanced, typical = projector.balanced, typical_ratio(projector.A, projector.L)
    for level in [balanced, typical] if typical < balanced / UNBALANCED else [balanced]:
        sweeper.move(level)
        remainder = probe_remainder(found, seed, sweeper.next_stream())
        floor = remainder.floor * max(projector.gamma / level, level / projector.gamma)
        if remainder.vector is not None and state.stalls <= MOST_STALLS:
            reached = max(PROBE_DEPTH * remainder.sigma, floor * level / 3)
            state = replace(state, depth=min(state.depth, reached / projector.balanced))
            gamma = shift.OVERSHOOT * remainder.sigma
            return state, Converge(Goal.FIND, gamma, remainder.vector[None], needed=True)
        if (
            remainder.vector is not None
            or floor > COARSEST_FLOOR * (projector.noise / EPS) ** COARSENING
        ):
            raise Stop(Cause.UNDECIDED)
    _refuse_faint_values(work)
    return replace(state, all_found=True, floor=floor), Complete()


def _refuse_faint_values(work: Work) -> None:
    """The probe is blind to values that rest on faint rows; a random null vector shows them."""
    for infinite, M in ((True, work.projector.L), (False, work.projector.A)):
        if M.has_faint_rows:
            purify(work.found, work.sweeper.random_start(1.0, infinite), infinite=infinite)


def list_trivial(work: Work, state: State, _: ListTrivial) -> Outcome:
    found, sweeper = work.found, work.sweeper
    if not work.selection.with_trivial or work.places <= 0:
        return state, None
    sweeper.move(work.projector.balanced)
    state, hidden = _examine_null_space(work, state, 0.0)
    while not hidden and len(found) + len(found.zero) < work.places:
        purified = purify(found, sweeper.random_start(1.0, upper=False), infinite=False)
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
