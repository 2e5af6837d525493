"""What the Ritz values say about the sweep under way. Pure functions, run on rank 0."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pjbd.jbd.forms.form import Goal, Ritz
from pjbd.parallel.precision import RISK, TINY
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.strategy.gamma import better_scale, is_crowd
from pjbd.partial_gsvd.strategy.shifts import first_shift
from pjbd.partial_gsvd.sweep.records import SETTLED, Moves, Sweep

# Shares of the tolerance for the Ritz residual and for the inner errors.
OUTER_SHARE, INNER_SHARE = 0.7, 0.2
# One γ serves cosines down to this share of the first; the rest wait for a later sweep.
WINDOW = 1e-3
# So do those that rounding would spoil at this γ, unless they are this close to the first.
NARROWEST_WINDOW = 0.1
# A quantity is told from the noise or the rounding in it if it is this many times larger.
DISTINCT = 3
# A cosine within this many times the noise of 1 may belong to an infinite value. The limits are
# what rounding leaves of 1 − c in a long sweep, and what leaves values near γ distinct from it.
NOISE_MARGIN, FINEST_RESOLUTION, COARSEST_RESOLUTION = 30, 1e-9, 3e-3
# A Ritz value on its way to c = 1 is about its residual squared away: far less than this share.
IN_TRANSIT = 0.1
# The loosest inner error, relative to the wanted cosines.
LOOSEST_PROJECTION = 1e-3
# Ritz vectors after the wanted ones that are handed on to the search.
TRAILING = 10
# Copies of c = 1 that a restart keeps. Dropping one also damps the next.
KEPT_COPIES = 2
# Ritz values this close to the last wanted one are converged too, up to so many: they are likely
# to be its copies, which the search would have to find.
TIED, MOST_TIES = 1e-6, 8
# A block counts the values down to this share of the gap after the last wanted one. Beside more
# values than these, the search is a small part of the work.
COUNTED_GAP, MOST_COUNTED = 0.2, 100
# For its count, a sweep goes on until the residuals are this share of those that suffice, at most.
LEAST_EXCESS = 1e-4


class Action(Enum):
    CONTINUE = "go on"
    CONVERGED = "the wanted Ritz values have converged"
    CLEARED = "no value lies beyond the cutoff"
    DETECTED = "a screen has met a value beyond the cutoff"
    RESCALE = "another γ would do better"
    SHIFT = "a shift, or a closer one, would do better"
    OUTLASTED = "its products have cost as much as another set-up would"
    STALLED = "this form gets no further"


@dataclass(frozen=True)
class Verdict:
    action: Action
    c: Array
    residual: Array
    wanted: Array  # Indices into c, like the next two and `infinite`.
    trailing: Array
    keep: Array  # At a restart.
    growth: list[float]  # After a restart.
    inner: float  # The error allowed in the next projection.
    progress: float
    factor: float = 1.0  # For RESCALE the new γ over the old, for SHIFT its margin beyond the top.
    infinite: Array = field(default_factory=lambda: np.empty(0, int))  # Converged, at c = 1.
    spurious: int = 0  # Ritz values at c = 1 or on their way there.
    focus: list[int] = field(default_factory=lambda: [0])  # Those to work on next, in order.
    digits_left: float = 0.0
    counted: float = 0.0  # If not 0, no more values lie beyond this cosine than are wanted.


def judge(ritz: Ritz, sweep: Sweep, moves: Moves) -> Verdict:
    c, residual = ritz.c, ritz.residual
    noise = sweep.noise + sweep.rounding
    resolution = NOISE_MARGIN * max(noise, sweep.trivial_error, c.max(initial=0) - 1)
    resolution = min(max(resolution, FINEST_RESOLUTION), COARSEST_RESOLUTION)
    at_one = 1 - c <= resolution
    spurious = at_one | (1 - c < IN_TRANSIT * residual)
    settled = at_one & (residual <= max(resolution, NOISE_MARGIN * noise))
    least = max(min(DISTINCT * noise, LOOSEST_PROJECTION), sweep.visible)
    # A search may not take a Ritz value beyond its cutoff for noise.
    above_zero = c > (least if sweep.goal is Goal.FIND else min(least, sweep.cutoffs[0]))
    finite = np.flatnonzero(~spurious & above_zero)
    wanted = _wanted(c, finite, sweep)
    excess = excess_of(c[wanted], residual[wanted], sweep)
    # The newest vector has norm 1, so the first one's weight on a value at or beyond the cutoff
    # is at most 1 / |p| there.
    growth = np.array(sweep.growth) + ritz.log_distance.sum(axis=1) - ritz.log_coupling

    factor, margin, leading, counted = 1.0, 0.0, 0, 0.0
    if len(finite) and sweep.goal is Goal.FIND:
        seen = slice(None) if is_crowd(c[spurious], sweep) else finite
        factor = better_scale(c[seen], residual[seen], spurious.sum(), resolution, sweep, moves)
        # One that seems on its way to c = 1 may yet turn out to be the end.
        if spurious.sum() == at_one.sum():
            margin, leading = first_shift(c[finite], residual[finite], excess, sweep, moves)
    if factor != 1:
        action, reached = Action.RESCALE, True
    elif margin and leading:
        # Those before the cluster are locked first.
        action, reached, wanted = Action.CONVERGED, True, wanted[:leading]
    elif margin:
        action, reached, factor = Action.SHIFT, True, margin
    elif sweep.goal is Goal.SCREEN and (len(wanted) or ritz.detected):
        action = Action.DETECTED
        reached = ritz.detected or residual[wanted[0]] < SETTLED * c[wanted[0]]
    elif len(wanted):
        action, reached = Action.CONVERGED, excess.max() <= 1
        if reached and not spurious.any():
            reached, counted = count_by_block(ritz, wanted, excess.max(), resolution)
    elif sweep.goal is Goal.FIND:
        action, reached = Action.CONVERGED, settled.sum() == spurious.sum()
    else:
        action, reached = Action.CLEARED, growth.min() >= 0

    trailing = finite[len(wanted) : len(wanted) + TRAILING]
    copies = np.flatnonzero(at_one)[: max(KEPT_COPIES, sweep.block)]
    useful = np.concatenate([copies, np.flatnonzero(spurious & ~at_one), finite])
    full = sweep.room + sweep.extra
    half = (full + len(wanted) + min(spurious.sum(), KEPT_COPIES)) // 2
    keep = useful[: min(max(half, 1), full - 1)]
    waiting = np.append(np.flatnonzero(spurious & ~settled), wanted[excess[: len(wanted)] > 1])
    return Verdict(
        action if reached else Action.CONTINUE,
        c,
        residual,
        wanted,
        trailing,
        keep,
        (growth - ritz.log_distance[:, keep].sum(axis=1)).tolist(),
        _inner_error(ritz, wanted, trailing, sweep),
        progress_of(excess, sweep),
        factor,
        np.flatnonzero(settled),
        int(spurious.sum()),
        focus_of(c, residual, waiting),
        _digits_left(ritz, waiting, len(wanted), sweep),
        counted,
    )


def count_by_block(ritz: Ritz, wanted: Array, excess: float, error: float) -> tuple[bool, float]:
    """Once the first Ritz values have converged: whether to end the sweep, and `counted`.

    A few more steps are worth it if they spare the search. T may be off by the relative `error`.
    """
    c = ritz.c[: len(wanted) + 1]
    if not (ritz.chance_of_more and len(wanted) < len(c) <= MOST_COUNTED):
        return True, 0.0
    # Close values may be copies, and have more of them than the block has vectors.
    if (1 - c[1:] / c[:-1]).min() < (TIED + error) / COUNTED_GAP:
        return True, 0.0
    cutoff = float(c[-2] - COUNTED_GAP * (c[-2] - c[-1]))
    if (chance := ritz.chance_of_more(cutoff)) <= RISK:
        return True, cutoff
    # The chance falls like the residuals.
    return chance * LEAST_EXCESS > RISK * excess, 0.0


def _weights(c: Array) -> Array:
    """σ's relative error is at most the residual over twice this."""
    return c * (1 - c) * (1 + c)


def excess_of(c: Array, residual: Array, sweep: Sweep) -> Array:
    """The residuals, as multiples of those that suffice."""
    return residual / (OUTER_SHARE * sweep.tol * _weights(c))


def focus_of(c: Array, residual: Array, waiting: Array) -> list[int]:
    """Those that wait. Of copies the worst leads, as its error would keep leaking into the rest."""
    if not len(waiting):
        return [0]
    copies = np.abs(c[waiting] / c[waiting[0]] - 1) < TIED
    worst_first = np.argsort(-residual[waiting[copies]], kind="stable")
    return [*waiting[copies][worst_first].tolist(), *waiting[~copies].tolist()]


def progress_of(excess: Array, sweep: Sweep) -> float:
    left = np.log(excess.max(initial=1.0)) / np.log(1 / sweep.tol) if len(excess) else 1.0
    return float(np.clip(1 - left, 0, 1))


def ties(c: Array, count: int, sweep: Sweep) -> int:
    """How many after the first `count` Ritz values are tied with the last of those."""
    if len(c) <= count:
        return 0
    close = np.abs(c[count:] / c[count - 1] - 1) < TIED * (1 - c[count - 1] ** 2)
    return min(int(np.cumprod(close).sum()), MOST_TIES, max(sweep.room // 2 - count, 0))


def _wanted(c: Array, finite: Array, sweep: Sweep) -> Array:
    if sweep.goal is not Goal.FIND:
        finite = finite[c[finite] > sweep.cutoffs[0]]
    elif sweep.cutoffs:  # One more than lie beyond it shows where the list ends.
        finite = finite[: (c[finite] > sweep.cutoffs[0]).sum() + 1]
    if not len(finite):
        return finite
    first = c[finite[0]]
    accurate = DISTINCT * sweep.rounding / sweep.tol
    least = max(WINDOW * first, min(NARROWEST_WINDOW * first, accurate)) * sweep.windowed
    finite, count = finite[c[finite] >= least], max(1, min(sweep.want, sweep.room - 2))
    return finite[: count + ties(c[finite], count, sweep) * (sweep.block > 1)]


def _digits_left(ritz: Ritz, waiting: Array, wanted: int, sweep: Sweep) -> float:
    """As a logarithm. A value that may yet cross the cutoff counts already, so that is no loss."""
    excess = ritz.residual[waiting] / (sweep.tol * ritz.c[waiting] + TINY)
    to_come = max(sweep.want - wanted, 0) * bool(sweep.cutoffs)
    return float(np.log(np.maximum(excess, 1)).sum() - to_come * np.log(sweep.tol))


def _inner_error(ritz: Ritz, wanted: Array, trailing: Array, sweep: Sweep) -> float:
    """An error made now enters a Ritz vector times its residual over its gap, so it may grow."""
    if sweep.goal is Goal.SCREEN or not len(wanted):
        return sweep.inner
    relaxation = 1.0
    if sweep.relaxed and len(trailing):
        gaps = ritz.c[wanted] - ritz.c[trailing[0]]
        ratio = (gaps / np.maximum(ritz.residual[wanted], TINY)).min()
        relaxation = max(1.0, ratio / (2 * max(sweep.steps, 1) ** 0.5))
    return float(
        _weights(ritz.c[wanted]).min()
        * min(INNER_SHARE * sweep.tol * relaxation, LOOSEST_PROJECTION)
    )
