"""What the Ritz values say about a sweep under a shift. Pure functions, run on rank 0.

Values near the shift converge first, and trivial ones lie far off.
"""

import numpy as np

from pjbd.jbd.forms.form import Goal, Ritz
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.cosines import tangent
from pjbd.partial_gsvd.strategy.shifts import before_cluster, closer_shift
from pjbd.partial_gsvd.sweep.records import SETTLED, Moves, Sweep
from pjbd.partial_gsvd.sweep.ritz import (
    TRAILING,
    Action,
    Verdict,
    excess_of,
    progress_of,
    ties,
)

# A shift serves values within this factor of it.
RANGE = 1e3
# A value this many times further from the shift than the nearest waits until that is locked.
DEPTH = 1e5
# After so many steps with no Ritz value in that range, only trivial values are left.
EMPTY_STEPS = 8


def judge_shifted(ritz: Ritz, sweep: Sweep, moves: Moves) -> Verdict:
    c, residual = ritz.c, ritz.residual
    ratio = tangent(c) / sweep.centre
    distance = np.abs(ratio - 1)
    ranked = np.argsort(distance, kind="stable")
    valid = ranked[((ratio > 1 / RANGE) & (ratio < RANGE) & (c < sweep.ceiling))[ranked]]
    low, high = [*sweep.cutoffs, *(0.0, 1.0)[len(sweep.cutoffs) :]]
    within = (c[valid] > low) & (c[valid] < high)
    # From an end, the first value past the cutoff shows that the way there is done.
    if sweep.goal is Goal.FIND and len(sweep.cutoffs) == 1 and not within.any():
        within[:1] = True
    wanted, outside = valid[within], valid[~within]
    count = max(1, min(sweep.want, sweep.room - 2))
    wanted = wanted[: count + ties(c[wanted], count, sweep) * (sweep.block > 1)]
    wanted = wanted[ritz.weight[wanted] >= ritz.weight.max() / DEPTH]
    excess = excess_of(c[wanted], residual[wanted], sweep)
    growth = np.array(sweep.growth) + ritz.log_distance.sum(axis=1) - ritz.log_coupling

    margin, leading = 0.0, 0
    if moves.shift_steps < np.inf and len(wanted):
        margin = closer_shift(c[valid], residual[valid], excess, sweep)
        leading = before_cluster(ritz.weight[valid], excess)
        # Starting over beside them is a mere loss unless the shift then follows.
        rest = valid[leading:]
        if leading and not closer_shift(c[rest], residual[rest], excess[leading:], sweep):
            leading = 0
    if margin:
        action, reached = Action.SHIFT, True
    elif leading and sweep.goal is Goal.FIND:
        # They are locked first, so that the shift can pass them.
        action, reached, wanted = Action.CONVERGED, True, wanted[:leading]
    elif sweep.goal is Goal.FIND:
        action = Action.CONVERGED
        reached = excess.max(initial=0) <= 1 and _enough(ritz, wanted, outside, count, (low, high))
        reached = reached or (not len(valid) and sweep.steps >= EMPTY_STEPS)
    elif len(wanted) and sweep.goal is Goal.SCREEN:
        action, reached = Action.DETECTED, True
    elif len(wanted):
        action, reached = Action.CONVERGED, excess.max() <= 1
    else:
        # The growth shows nothing if a Ritz value lies between the cutoffs, even out of range.
        between = (c > low) & (c < min(high, sweep.ceiling))
        action, reached = Action.CLEARED, growth.min() >= 0 and not between.any()

    half = (sweep.room + len(wanted)) // 2
    keep = np.append(wanted, np.setdiff1d(ranked, wanted, assume_unique=True))
    keep = keep[: max(1, min(half, sweep.room - 1))]
    return Verdict(
        action if reached else Action.CONTINUE,
        c,
        residual,
        wanted,
        np.setdiff1d(valid, wanted, assume_unique=True)[:TRAILING],
        keep,
        (growth - ritz.log_distance[:, keep].sum(axis=1)).tolist(),
        sweep.inner,
        progress_of(excess, sweep),
        factor=margin,
        digits_left=_digits_left(excess, count, growth, sweep),
    )


def _digits_left(excess: Array, count: int, growth: Array, sweep: Sweep) -> float:
    """As a logarithm, and in the mean, since the noise in a sum of many would pass for a gain.

    Those of the `count` values that have not shown yet lack all their digits.
    """
    if sweep.goal is not Goal.FIND and not len(excess):
        return -float(growth.min())
    to_come = max(count - len(excess), 0)
    return float(np.log(np.maximum(excess, 1)).sum() - to_come * np.log(sweep.tol)) / count


def _enough(
    ritz: Ritz, wanted: Array, outside: Array, count: int, edges: tuple[float, ...]
) -> bool:
    """Fewer than were wanted will do once the next value has settled: copies come later."""
    if len(wanted) >= count or not ritz.residual.any():
        return True
    if not len(outside):
        return len(wanted) > 0
    c, residual = ritz.c[outside[0]], ritz.residual[outside[0]]
    return bool(residual < SETTLED * min(abs(c - edge) for edge in edges))
