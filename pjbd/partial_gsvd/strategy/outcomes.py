"""What follows from the outcome of a sweep, in whichever region.

Each function returns the next sweep, or None to leave that to the region. Every decision rests on
reduced or broadcast numbers, so all ranks take the same one. All functions are collective, and
raise Stop when the solve cannot go on.
"""

from math import inf

import numpy as np

from pjbd.jbd.forms.form import Goal, Stability
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import NOISY, falling_short
from pjbd.partial_gsvd.certify.null_spaces import Purified, purify
from pjbd.partial_gsvd.certify.proof import Enclosure, Ground
from pjbd.partial_gsvd.cosines import tangent
from pjbd.partial_gsvd.run import MOST_INFINITE, Run
from pjbd.partial_gsvd.strategy.clusters import shift_up
from pjbd.partial_gsvd.strategy.gamma import FAR_BEYOND, OVERSHOOT, RESOLVABLE
from pjbd.partial_gsvd.strategy.requests import find, find_again, follow, search
from pjbd.partial_gsvd.strategy.search import MOST_STALLS, Trailing
from pjbd.partial_gsvd.sweep.records import Request, Sweep
from pjbd.partial_gsvd.sweep.ritz import TRAILING, WINDOW, Action, Verdict
from pjbd.partial_gsvd.sweep.sweeper import Sweeper
from pjbd.pencil.balance import near

# Times that the value in each place is computed again, and how much tighter each time.
MOST_TRIES, TIGHTER = 3, 30
# A sweep has gained something if a listed value has moved by this share of the tolerance.
GAIN = 0.05
# Beyond the listed ones, a value serves the search only if it is within so many tolerances.
USEFUL_ERROR = 100
# A rough Ritz value that is further from c = 1 than this may be a mixture of finite values.
AT_ONE = 1e-6


def after_sweep(run: Run, sweeper: Sweeper, sweep: Sweep, verdict: Verdict) -> Request | None:
    form, strategy, gamma = sweeper.form, run.strategy, run.projector.gamma
    strategy.trailing = strategy.detected = None
    if verdict.action is Action.CLEARED:
        return _cleared(run, sweep, verdict, form.leak())
    if verdict.action is Action.DETECTED:
        strategy.detected = X = form.vectors(verdict.wanted[:0])
        if run.proof.has_infinite and len(X):
            # It is likely to be one more null vector of L, and each would take a sweep to lock.
            a, el = (norm(M.comm, M.apply(X[0])) for M in (run.pencil.A, run.pencil.L))
            top = min(run.found.sigma.max(initial=0) or gamma, gamma)
            strategy.many_infinite |= a > FAR_BEYOND * top * el
        return None
    if verdict.action is Action.STALLED and sweep.centre:
        raise Stop(Cause.STALLED, f"the shifted process has not converged in {sweep.steps} steps")
    wanted = form.vectors(verdict.wanted)
    if verdict.action is Action.CONVERGED:
        if not run.region.interior:
            after = verdict.trailing
            strategy.trailing = Trailing(
                verdict.c[after], verdict.residual[after], form.vectors(after)
            )
        if verdict.counted:
            _note_count(run, verdict.counted, len(wanted), form.leak() * verdict.c[0] ** 2)
        # Ritz values at c = 1 that are too rough to be locked show a large null space all the same.
        at_one = min(verdict.spurious, int((1 - verdict.c < AT_ONE).sum()))
        strategy.many_infinite |= at_one >= max(MOST_INFINITE, len(verdict.infinite) + 1)
        _lock(run, wanted)
        hidden = _lock_infinite(run, form.vectors(verdict.infinite))
        if not (form.stable or sweep.centre):
            _drop_lifted_zeros(run)
        return certify(run, hidden, form.stable)

    sweeper.rough = wanted
    if verdict.action is Action.RESCALE:
        gamma *= verdict.factor
        strategy.may_shift |= not near(verdict.factor, 1)  # One may have failed at other values.
    elif verdict.action is Action.SHIFT:
        top = gamma * float(tangent(verdict.c[verdict.wanted].max()))
        # Finite values among those at c = 1 come first, and may leave no place for the cluster.
        if verdict.spurious and (hidden := examine_null_space(run, top)):
            return _pursue(run, hidden)
        if not run.shifted.proves_dearer():  # Otherwise the next sweep decides anew.
            shift_up(run, top, verdict.factor, verdict.spurious > 0)
    elif verdict.action is Action.OUTLASTED:
        run.begin_at_end()
        gamma = run.gamma.after_new_start(gamma)
        if sweep.goal is not Goal.FIND:
            return None
    elif len(verdict.infinite) > MOST_INFINITE and not strategy.many_infinite:
        strategy.many_infinite = True
    else:
        strategy.stability = Stability(max(strategy.stability, sweep.exact) + 1)
    return find(run, sweep.want, wanted, gamma, sweep.clears[: len(sweep.cutoffs)])


def _cleared(run: Run, sweep: Sweep, verdict: Verdict, leak: float) -> Request | None:
    """A search has passed. Ritz values at c = 1 may have moved the other squares by `leak`."""
    # Below c⁴, it is less than the same rounding does to c² directly, at any γ.
    if verdict.spurious and leak > max(2 * (c := sweep.cutoffs[0]) * sweep.inner, c**4):
        # That proves nothing. Under a γ near the cutoff, the values there stand clear of it.
        run.strategy.stability = max(run.strategy.stability, Stability.EXACT_PRODUCTS)
        return search(run, sweep.want, sweep.clears[:1], run.gamma.for_value(sweep.clears[0]))
    nearby, edges = tangent(verdict.c[verdict.trailing]), tangent(np.array(sweep.cutoffs))
    if sweep.goal is Goal.SEARCH and np.any(np.abs(nearby[:, None] / edges - 1) <= run.options.tol):
        run.strategy.tied = True
    # It has left out the Ritz values at c = 1, which must be those of null vectors of L.
    if verdict.spurious and (hidden := examine_null_space(run, sweep.clears[0])):
        return _pursue(run, hidden)
    run.proof.add_none_missing(run.found.measures(), *sweep.clears, Ground.SEARCH)
    return None


def _note_count(run: Run, cutoff: float, count: int, leak: float) -> None:
    """The sweep has counted so many values beyond this cosine, beside the found ones."""
    gamma, c = run.projector.gamma, np.array(cutoff)
    # Rounding in the cross products may have moved a value from beyond the cutoff to before it.
    moved = c * run.projector.drift(gamma * float(tangent(c))) + leak / c
    low = gamma * float(tangent(c + moved))
    run.proof.add(Enclosure(low, inf, int((run.found.sigma > low).sum()) + count, Ground.SEARCH))


def _lock(run: Run, vectors: Array) -> None:
    found, region = run.found, run.region
    before = found.sigma[: run.places + region.spare]
    # Copies of a value differ by its rounding, and could take each other's places for ever.
    least = np.maximum(GAIN * run.options.tol, found.measures(clean=False).rounding)
    found.add(vectors)
    infinite = found.drop_trivial()
    after = found.sigma[: run.places + region.spare]
    gained = infinite or len(after) > len(before)
    gained = gained or region.has_moved(before[: len(after)], after, least[: len(after)])
    run.proof.has_infinite |= infinite > 0
    strategy = run.strategy
    strategy.stalls = 0 if gained or strategy.hinted else strategy.stalls + 1
    strategy.hinted = False


def _lock_infinite(run: Run, candidates: Array) -> Purified | None:
    """Of Ritz vectors at c = 1. Returns a finite value that hides among them."""
    found = run.found
    # Copies of the found values may still be there; they are the search's business.
    expected = found.sigma[found.sigma < RESOLVABLE * run.projector.gamma].max(initial=0)
    for x in candidates:
        if len(found.infinite) >= MOST_INFINITE:
            run.strategy.many_infinite = True
            # A sweep that has gained nothing may have followed a value that still looks infinite.
            return examine_null_space(run, expected) if run.strategy.stalls else None
        if purified := purify(found, x, expected):
            if not purified.null:
                return purified
            found.lock_trivial(purified.vector, infinite=True)
            run.proof.has_infinite = True
    return None


def examine_null_space(run: Run, cleared: float) -> Purified | None:
    """The null space of L is larger than what is locked: see whether it hides a finite value."""
    found, places = run.found, run.region.trivial_places(run.pencil.A.cols)
    while purified := purify(found, run.random_projection(upper=True), cleared):
        if not purified.null:
            return purified
        run.proof.has_infinite = True
        if len(found.infinite) < places:
            found.lock_trivial(purified.vector, infinite=True)
        if len(found.infinite) >= places:
            other = purify(found, _evenly_mixed(run, purified.vector), cleared)
            return other if other and not other.null else None
    return None


def _evenly_mixed(run: Run, null: Array) -> Array:
    """A random vector whose weight on every direction is that of this null vector, as L sees it.

    In a projection, a value that A stretches more than the null space has so little length that
    the rounding on that space hides it.
    """
    L = run.pencil.L
    scales = np.where(L.column_norms > 0, L.column_norms, inf)
    noise = run.pencil.random_vector(scales, run.options.seed, run.next_stream())
    return null + norm(L.comm, L.column_norms * null) * noise


def _pursue(run: Run, hidden: Purified) -> Request:
    """Go after a finite value that lies too far beyond γ to be told from infinity."""
    found = run.found
    out_of_reach = hidden.sigma > RESOLVABLE * run.projector.gamma
    if run.gamma.fixed and (out_of_reach or run.strategy.stalls >= MOST_STALLS):
        found.add(hidden.vector[None])
        raise Stop(Cause.SCALE)
    # Values far below it may not be wanted after all, and could not be certified from up there.
    found.keep(np.flatnonzero(found.sigma > hidden.sigma / RESOLVABLE**2))
    run.strategy.drop_shift(for_good=False)
    # It may be one of a group, so the sweeps that such values take double in size.
    earlier = int((found.sigma > hidden.sigma / OVERSHOOT).sum())
    return follow(run, hidden.vector, run.gamma.for_hidden(hidden.sigma), earlier)


def _drop_lifted_zeros(run: Run) -> None:
    """New values below all that a sweep could see are zero ones, lifted by the cross products."""
    found, strategy = run.found, run.strategy
    lifted = np.isnan(found.error) & (found.sigma < strategy.depth * run.pencil.balanced)
    if lifted.any():
        found.keep(np.flatnonzero(~lifted))
        strategy.stability, strategy.trailing = Stability.RECURRENCE, None


def certify(run: Run, hidden: Purified | None = None, stable: bool = True) -> Request | None:
    """Bound the errors from A and L, and send back the values that fall short.

    `stable` says whether the last sweep ran in the most accurate form.
    """
    found, strategy, tol, gamma = run.found, run.strategy, run.options.tol, run.projector.gamma
    found.certify()
    k = max(run.places + run.region.spare, run.region.k)
    places = np.arange(len(found))
    useful = (places < 2 * k + TRAILING) & (found.error < USEFUL_ERROR * tol)
    found.keep(places[(places < k) | useful])
    if hidden:
        return _pursue(run, hidden)

    if stable:
        run.region.stop_if_hopeless(run)
    failing = falling_short(measures := found.measures(), k, tol)
    tries = np.array([strategy.retries.count(place) for place in failing])
    # A value that is still mostly rounding after one more try gains nothing from tighter solves.
    allowed = tries < np.where(measures.rounding[failing] < max(NOISY, tol), MOST_TRIES, 1)
    failing, tries = failing[allowed], tries[allowed]
    if not len(failing):
        return None
    # One sweep serves only values near each other. The rest stay locked until their turn.
    close = np.abs(np.log(found.sigma[failing] / found.sigma[failing[0]])) < -np.log(WINDOW)
    failing, tries = failing[close], tries[close]
    better = run.gamma.for_retry(found.sigma[failing[0]])
    if better == gamma and run.options.tau != "auto":
        return None
    if strategy.stability is Stability.CROSS_PRODUCTS and not stable:
        strategy.stability = Stability.EXACT_PRODUCTS
    else:
        strategy.stability = Stability.RECURRENCE
        strategy.retries += failing.tolist()
        if tries[0] or better == gamma:
            strategy.tightening = max(strategy.tightening / TIGHTER, EPS / tol)
        if tries[0] and not run.region.interior:
            strategy.drop_shift()
        gamma = better
    return find_again(run, failing, gamma)
