"""The small problem, on rank 0: the SVD of Bₖ, and what it says about the sweep under way.

Everything here concerns the largest values of {A, γL}, as cosines c. A sweep is one run of the
process from one start vector, at one γ, beside the vectors found before.
"""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
import scipy.linalg as la

from pjbd.inner.calibration import EPS
from pjbd.parallel.runtime import Array

# The chance that a search passes although a value lies beyond its bar.
RISK = 1e-6
# Shares of the tolerance for the Ritz residual and for the inner errors.
OUTER_SHARE, INNER_SHARE = 0.7, 0.2
# One γ serves values over this range; the rest wait for a later sweep.
WINDOW = 1e-3
# A cosine within this many times the noise of 1 may belong to an infinite value.
NOISE_MARGIN, LEAST_BLUR, MOST_BLUR = 30, 1e-9, 3e-3
# The loosest inner error, relative to the wanted cosines.
LOOSEST = 1e-3
# Ritz vectors beyond the wanted ones that are handed on to the search.
SPARES = 10


class Action(Enum):
    CONTINUE = "go on"
    CONVERGED = "the wanted Ritz values have converged"
    CLEARED = "no value lies beyond the bar"
    SIGHTED = "a glance has met a value beyond the bar"
    RESCALE = "another γ would do better"


@dataclass
class Sweep:
    """A "find" converges `want` values. A "search" does so for those beyond `bar`, or shows that
    there are none. A "glance" is a search with loose inner solves, which can only show."""

    kind: str
    want: int
    tol: float
    inner: float  # The error allowed in the next projection.
    rounding: float  # The error that rounding leaves in a projection.
    visible: float  # A smaller cosine may be an artefact of a zero value.
    relaxed: bool  # The inner error may grow as the values converge.
    noise: float = 0.0  # The largest error of any projection so far.
    bar: float = 0.0
    # log of |p(bar²)|, p the polynomial that made the vector after the kept ones, less the log
    # that a search needs; the Ritz values kept are divided out.
    growth: float = 0.0
    steps: int = 0
    extra: int = 0  # Basis vectors added to make room for infinite values.
    found: list[float] = field(default_factory=list)  # Cosines that compete for the k places.


@dataclass(frozen=True)
class Scaling:
    """What a change of γ may do, in multiples of the present γ."""

    lowest: float
    highest: float
    cheap_overshoot: bool  # The inner work does not grow with γ.


@dataclass(frozen=True)
class Verdict:
    action: Action
    c: Array
    residual: Array
    wanted: Array  # Indices into c, like the next three.
    infinite: Array  # Converged, and not to be told from c = 1.
    spare: Array
    ghosts: int  # Ritz values at c = 1 or on their way there.
    inner: float
    progress: float
    factor: float  # For RESCALE: the new γ over the old.
    # Only when the sweep ends or restarts: the singular vectors of Bₖ in rows, and what to keep.
    left: Array
    right: Array
    keep: Array
    growth: float


def tangent(c: Array) -> Array:
    return c / np.sqrt(np.maximum((1 - c) * (1 + c), EPS))


def judge(
    B: Array, beta: list[float], kept: int, room: int, sweep: Sweep, scaling: Scaling | None
) -> Verdict:
    """`beta` holds the process's βᵢ, `kept` counts restart vectors, `room` is the basis size."""
    P, c, right = la.svd(B, check_finite=False, lapack_driver="gesvd" if len(B) < 26 else "gesdd")
    residual = np.abs(beta[-1] * P[-1])
    noise = sweep.noise + sweep.rounding
    blur = min(max(NOISE_MARGIN * max(noise, c[0] - 1), LEAST_BLUR), MOST_BLUR)
    # Rounding keeps bringing back the null space of L. A Ritz value on its way to c = 1 is
    # about the square of its residual away; one that stops short is soon further than that.
    at_one = 1 - c <= blur
    ghost = at_one | (1 - c < 0.1 * residual)
    infinite = np.flatnonzero(at_one & (residual <= max(blur, NOISE_MARGIN * noise)))
    finite = np.flatnonzero(~ghost & (c > max(min(3 * noise, 1e-3), sweep.visible)))
    wanted = _wanted(c, finite, room - sweep.extra, sweep)

    # σ's relative error is at most the residual over 2cs².
    weight = c[wanted] * (1 - c[wanted]) * (1 + c[wanted])
    excess = residual[wanted] / (OUTER_SHARE * sweep.tol * weight)
    progress = 1 - np.log(excess.max(initial=1.0)) / np.log(1 / sweep.tol) if len(wanted) else 0.0
    growth = _growth(B, beta, c, kept, sweep)

    factor = _better_scale(c, residual, finite, int(ghost.sum()), blur, sweep, scaling)
    if factor != 1:
        action = Action.RESCALE
    elif sweep.kind == "glance" and len(wanted):
        action = Action.SIGHTED if residual[wanted[0]] < 0.1 * c[wanted[0]] else Action.CONTINUE
    elif len(wanted):
        action = Action.CONVERGED if excess.max() <= 1 else Action.CONTINUE
    elif sweep.kind == "find":
        action = Action.CONVERGED if len(infinite) == ghost.sum() else Action.CONTINUE
    else:
        action = Action.CLEARED if growth >= 0 else Action.CONTINUE

    spare = finite[len(wanted) : len(wanted) + SPARES]
    keep = np.empty(0, int)
    if len(B) >= room:
        # Dropping a copy of the infinite value also damps the next one.
        useful = np.concatenate(
            [np.flatnonzero(at_one)[:2], np.flatnonzero(ghost & ~at_one), finite]
        )
        count = max((room + len(wanted) + min(ghost.sum(), 2)) // 2, 1)
        keep = useful[: min(count, room - 1)]
        growth -= _log_distances(c[keep], sweep.bar)
    vectors = action is not Action.CONTINUE or len(B) >= room
    return Verdict(
        action,
        c,
        residual,
        wanted,
        infinite,
        spare,
        int(ghost.sum()),
        _inner_error(c, residual, wanted, spare, weight, sweep),
        float(np.clip(progress, 0, 1)),
        factor,
        P.T if vectors else P[:0],
        right if vectors else right[:0],
        keep,
        growth,
    )


def _wanted(c: Array, finite: Array, room: int, sweep: Sweep) -> Array:
    if sweep.kind != "find":
        finite = finite[c[finite] > sweep.bar]
    if sweep.kind == "search":
        # A value has to earn one of the k places, but the first is followed in any case.
        ahead = (np.array(sweep.found)[:, None] > c[finite]).sum(axis=0) + np.arange(len(finite))
        finite = finite[: max(1, int((ahead < sweep.want).sum()))]
    if not len(finite):
        return finite
    top = c[finite[0]]
    least = max(WINDOW * top, min(0.1 * top, 3 * sweep.rounding / sweep.tol))
    return finite[c[finite] >= least][: max(1, min(sweep.want, room - 2))]


def _log_distances(c: Array, bar: float) -> float:
    return float(np.log(np.maximum(np.abs((bar - c) * (bar + c)), 1e-300)).sum())


def _growth(B: Array, beta: list[float], c: Array, kept: int, sweep: Sweep) -> float:
    """ṽₖ₊₁ = p(T) ṽ₁ has norm 1, so ṽ₁'s weight on a value at the bar is at most 1 / |p(bar²)|.

    p has the Ritz values for roots, and only grows beyond them.
    """
    couplings = np.maximum((B.diagonal() * beta)[kept:], 1e-300)
    return sweep.growth + _log_distances(c, sweep.bar) - float(np.log(couplings).sum())


def _inner_error(
    c: Array, residual: Array, wanted: Array, spare: Array, weight: Array, sweep: Sweep
) -> float:
    """An error made now enters a Ritz vector times its residual over its gap, so it may grow."""
    if sweep.kind == "glance" or not len(wanted):
        return sweep.inner
    relaxation = 1.0
    if sweep.relaxed and len(spare):
        gaps = c[wanted] - c[spare[0]]
        ratio = (gaps / np.maximum(residual[wanted], 1e-300)).min()
        relaxation = max(1.0, 0.5 * ratio / sweep.steps**0.5)
    return float(weight.min() * min(INNER_SHARE * sweep.tol * relaxation, LOOSEST))


def _better_scale(
    c: Array,
    residual: Array,
    finite: Array,
    ghosts: int,
    blur: float,
    sweep: Sweep,
    scaling: Scaling | None,
) -> float:
    """γ acts like a shift: it belongs at the wanted values or beyond them."""
    if scaling is None or not len(finite) or sweep.kind != "find":
        return 1.0
    top = finite[0]
    beyond = 16.0 if scaling.cheap_overshoot else 1.0
    # Each of these intervals holds a finite value, whatever the Ritz values do next.
    enclosed = finite[c[finite] + residual[finite] < 1 - blur]
    proven = tangent(np.maximum(c[enclosed] - residual[enclosed], 0))
    # Only one Ritz value at a time passes through on its way to c = 1.
    crowded = (tangent(c[finite]) > 2).sum() >= 3
    if crowded or (proven > 2).sum() >= min(sweep.want, 2) or (proven > 30).any():
        # In a crowd the top Ritz value is still far short of its limit.
        ahead = beyond**0.5 if top not in enclosed else 1.0
        return min(ahead * beyond * float(tangent(c[top])), max(scaling.highest, 2))
    if c[top] > 0.03 or residual[top] > 0.2 * c[top] or scaling.lowest > 0.5:
        return 1.0
    # Overshoot costs digits, inner iterations without a factor, and steps spent on ghosts.
    costly = c[top] < 1e-5 or sweep.rounding > 0.03 * sweep.tol * c[top]
    if costly or ghosts > 3 or not scaling.cheap_overshoot:
        return float(max(beyond**0.5 * c[top], scaling.lowest))
    return 1.0
