"""What the Ritz values say about the sweep under way. Pure functions, run on rank 0."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from pjbd.jbd.form import TINY, Ritz
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.shift import Freedom, better_scale
from pjbd.partial_gsvd.state import Goal, Sweep

# Shares of the tolerance for the Ritz residual and for the inner errors.
OUTER_SHARE, INNER_SHARE = 0.7, 0.2
# One γ serves cosines down to this share of the first; the rest wait for a later sweep.
WINDOW = 1e-3
# So do those that rounding would spoil at this γ, unless they are this close to the first.
NARROWEST_WINDOW = 0.1
# A quantity is told from the noise or the rounding in it if it is this many times larger.
DISTINCT = 3
# A cosine within this many times the noise of 1 may belong to an infinite value. The limits are
# what rounding leaves of 1 − c in a long sweep, and what keeps values near γ in sight.
NOISE_MARGIN, FINEST_RESOLUTION, COARSEST_RESOLUTION = 30, 1e-9, 3e-3
# A Ritz value on its way to c = 1 is about its residual squared away: far less than this share.
IN_TRANSIT = 0.1
# The loosest inner error, relative to the wanted cosines.
LOOSEST_PROJECTION = 1e-3
# A Ritz value whose residual is below this share of it stands for a true value.
SETTLED = 0.1
# Ritz vectors after the wanted ones that are handed on to the search.
TRAILING = 10
# Copies of c = 1 that a restart keeps. Dropping one also damps the next.
KEPT_COPIES = 2


class Action(Enum):
    CONTINUE = "go on"
    CONVERGED = "the wanted Ritz values have converged"
    CLEARED = "no value lies beyond the cutoff"
    SIGHTED = "a screen has met a value beyond the cutoff"
    RESCALE = "another γ would do better"


@dataclass(frozen=True)
class Verdict:
    action: Action
    c: Array
    residual: Array
    wanted: Array  # Indices into c, like the next three.
    trailing: Array
    infinite: Array  # Converged, and not to be told from c = 1.
    keep: Array  # At a restart.
    spurious: int  # Ritz values at c = 1 or on their way there.
    inner: float  # The error allowed in the next projection.
    progress: float
    factor: float  # For RESCALE: the new γ over the old.
    growth: float  # After a restart.


def judge(ritz: Ritz, sweep: Sweep, room: int, freedom: Freedom | None) -> Verdict:
    """`room` is the basis size, without the sweep's `extra`."""
    c, residual = ritz.c, ritz.residual
    noise = sweep.noise + sweep.rounding
    resolution = NOISE_MARGIN * max(noise, c[0] - 1)
    resolution = min(max(resolution, FINEST_RESOLUTION), COARSEST_RESOLUTION)
    at_one = 1 - c <= resolution
    spurious = at_one | (1 - c < IN_TRANSIT * residual)
    infinite = np.flatnonzero(at_one & (residual <= max(resolution, NOISE_MARGIN * noise)))
    above_zero = c > max(min(DISTINCT * noise, LOOSEST_PROJECTION), sweep.visible)
    finite = np.flatnonzero(~spurious & above_zero)
    wanted = _wanted(c, finite, room, sweep)
    trailing = finite[len(wanted) : len(wanted) + TRAILING]

    # σ's relative error is at most the residual over 2cs².
    weight = c[wanted] * (1 - c[wanted]) * (1 + c[wanted])
    excess = (residual[wanted] / (OUTER_SHARE * sweep.tol * weight)).max(initial=1.0)
    # The newest vector has norm 1, so the first one's weight on a value at or beyond the cutoff
    # is at most 1 / |p| there.
    growth = sweep.growth + ritz.log_distance.sum() - ritz.log_coupling

    factor = 1.0
    if freedom and len(finite) and sweep.goal is Goal.FIND:
        factor = better_scale(c[finite], residual[finite], resolution, sweep, freedom)
    if factor != 1:
        action, reached = Action.RESCALE, True
    elif len(wanted) and sweep.goal is Goal.SCREEN:
        action, reached = Action.SIGHTED, residual[wanted[0]] < SETTLED * c[wanted[0]]
    elif len(wanted):
        action, reached = Action.CONVERGED, excess <= 1
    elif sweep.goal is Goal.FIND:
        action, reached = Action.CONVERGED, len(infinite) == spurious.sum()
    else:
        action, reached = Action.CLEARED, growth >= 0

    useful = [np.flatnonzero(at_one)[:KEPT_COPIES], np.flatnonzero(spurious & ~at_one), finite]
    full = room + sweep.extra
    half = (full + len(wanted) + min(spurious.sum(), KEPT_COPIES)) // 2
    keep = np.concatenate(useful)[: min(max(half, 1), full - 1)]
    progress = 1 - np.log(excess) / np.log(1 / sweep.tol) if len(wanted) else 0.0
    return Verdict(
        action if reached else Action.CONTINUE,
        c,
        residual,
        wanted,
        trailing,
        infinite,
        keep,
        int(spurious.sum()),
        _inner_error(ritz, wanted, trailing, weight, sweep),
        float(np.clip(progress, 0, 1)),
        factor,
        float(growth - ritz.log_distance[keep].sum()),
    )


def _wanted(c: Array, finite: Array, room: int, sweep: Sweep) -> Array:
    if sweep.goal is not Goal.FIND:
        finite = finite[c[finite] > sweep.cutoff]
    if not len(finite):
        return finite
    first = c[finite[0]]
    accurate = DISTINCT * sweep.rounding / sweep.tol
    least = max(WINDOW * first, min(NARROWEST_WINDOW * first, accurate))
    return finite[c[finite] >= least][: max(1, min(sweep.want, room - 2))]


def _inner_error(ritz: Ritz, wanted: Array, trailing: Array, weight: Array, sweep: Sweep) -> float:
    """An error made now enters a Ritz vector times its residual over its gap, so it may grow."""
    if sweep.goal is Goal.SCREEN or not len(wanted):
        return sweep.inner
    relaxation = 1.0
    if sweep.relaxed and len(trailing):
        gaps = ritz.c[wanted] - ritz.c[trailing[0]]
        ratio = (gaps / np.maximum(ritz.residual[wanted], TINY)).min()
        relaxation = max(1.0, ratio / (2 * sweep.steps**0.5))
    return float(weight.min() * min(INNER_SHARE * sweep.tol * relaxation, LOOSEST_PROJECTION))
