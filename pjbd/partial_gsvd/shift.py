"""Pure decisions on γ and on shifts.

γ acts like a shift at −γ², and belongs at the wanted values or beyond them. It cannot come near
them, so a clustered end needs a true shift.
"""

from dataclasses import dataclass

import numpy as np

from pjbd.jbd.residual import Residual
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.state import Sweep

# The first γ over the balanced one. With a good preconditioner overshoot is almost free, and it
# saves a second factorization; many infinite values make it dear.
FIRST_OVERSHOOT, MODEST_OVERSHOOT = 1024, 32
# The values of a difference operator reach about this share of n times the balanced γ. The
# faster forms lose nothing by going there at once, up to where Cholesky's factor still is exact.
OVERSHOOT_A_COLUMN, MOST_OVERSHOOT = 1 / 4, 2**16
# γ over a value that it is moved to: when that is known roughly, and when overshoot is free.
OVERSHOOT, FREE_OVERSHOOT = 4.0, 16.0
# Up to this multiple of γ, the process can still converge to a value.
RESOLVABLE = 1e4
# γ is too small if a few values lie beyond this multiple of it, or one far beyond.
CROWDED, FAR_BEYOND = 2.0, 30.0
# Only one Ritz value at a time passes through on its way to c = 1, so this many are a crowd.
CROWD = 3
# γ may be too large if the first cosine is below this, and known to this share of itself.
SMALL_COSINE, ROUGHLY_KNOWN = 0.03, 0.2
# Overshoot costs digits below this cosine, or when rounding takes this share of the tolerance.
LEAST_COSINE, ROUNDING_SHARE = 1e-5, 0.03
# It also brings back a large null space faster, which more spurious Ritz values than this show.
MOST_SPURIOUS = 4
# σ / γ at which a failed check is not γ's fault, and at which a search is quick.
GOOD_FOR_ACCURACY, GOOD_FOR_SEARCH = (0.1, 4.0), (LEAST_COSINE, 8.0)

# An end is clustered if its Ritz values lie this close, for their size, after so many vectors.
CLUSTERED, LEAST_VECTORS = 0.04, 12
# In a cluster the next gap is within this factor of the first; two close values are none.
NEXT_GAP = 3
# The residual form sees the copies of a value together, and is not slowed by them. So a cluster
# must go on for more values than this, which is the most that the symmetry of a cube gives.
MOST_COPIES = 6
# Further down the list, only a gap this much narrower is worth locking what lies before it.
LATER_CLUSTER = 0.025
# The end lies a quarter of the first gap beyond the first Ritz value, or less: this is safer.
GAP_AHEAD = 0.5
# A shift nearer than this share of the wanted values' spread helps only the first of them.
SPREAD_AHEAD = 0.02
# A shift is moved if it can come so many times closer, unless the values are within this factor
# of converging, or the first is known to this share of its gap and the rest are as far from it.
CLOSER, NEARLY_DONE, RESOLVED = 8, 1e3, 0.05


@dataclass(frozen=True)
class Freedom:
    """What a sweep may ask for. The limits are multiples of the present γ."""

    lowest: float
    highest: float
    free_overshoot: bool  # The inner work does not grow with γ.
    shift_steps: float  # The steps that cost as much as going on with a shift.


def tangent(c: Array) -> Array:
    """σ / γ."""
    return c / np.sqrt(np.maximum((1 - c) * (1 + c), EPS))


def cosine(sigma: float, gamma: float) -> float:
    return float(sigma / np.hypot(sigma, gamma))


def first_overshoot(n: int, fast: bool, many_infinite: bool) -> float:
    if many_infinite:
        return MODEST_OVERSHOOT
    return float(np.clip(OVERSHOOT_A_COLUMN * n * fast, FIRST_OVERSHOOT, MOST_OVERSHOOT))


def suits(gamma: float, sigma: float, ratios: tuple[float, float]) -> bool:
    return ratios[0] < sigma / gamma < ratios[1]


def toward(gamma: float, sigma: float) -> float:
    """The next γ for a value that looked infinite: from far below, its estimate is unreliable."""
    return OVERSHOOT * float(np.clip(sigma, gamma, RESOLVABLE * gamma))


def better_scale(
    c: Array, residual: Array, spurious: int, resolution: float, sweep: Sweep, freedom: Freedom
) -> float:
    """The factor by which to move γ, from the Ritz values of finite values."""
    beyond = FREE_OVERSHOOT if freedom.free_overshoot else 1.0
    # Each of these intervals holds a finite value, whatever the Ritz values do next.
    enclosed = c + residual < 1 - resolution
    proven = tangent(np.maximum(c - residual, 0))[enclosed]
    too_small = (
        (tangent(c) > CROWDED).sum() >= CROWD
        or (proven > CROWDED).sum() >= min(sweep.want, 2)
        or (proven > FAR_BEYOND).any()
    )
    if too_small:
        return float(np.clip(beyond * tangent(c[0]), 1, freedom.highest))
    too_large = c[0] <= SMALL_COSINE and residual[0] <= ROUGHLY_KNOWN * c[0]
    costs_digits = c[0] < LEAST_COSINE or sweep.rounding > ROUNDING_SHARE * sweep.tol * c[0]
    costs_work = spurious > MOST_SPURIOUS or not freedom.free_overshoot
    if too_large and (costs_digits or costs_work) and freedom.lowest < 1:
        return float(max(beyond**0.5 * c[0], freedom.lowest))
    return 1.0


def first_shift(
    c: Array, residual: Array, excess: Array, sweep: Sweep, freedom: Freedom
) -> tuple[float, int]:
    """The margin for a shift, or 0 if none pays; and the converged values before the cluster."""
    leading = int(np.cumprod(excess <= 1).sum())
    stride = 1 if sweep.form == Residual.name else sweep.block
    three = c[leading::stride][:3]
    if leading >= len(excess) or len(three) < 3 or sweep.steps * stride < LEAST_VECTORS:
        return 0.0, 0
    gap = max(1 - three[1] / three[0], (1 - three[2] / three[1]) / NEXT_GAP)
    if sweep.form == Residual.name:
        run = c[leading : leading + MOST_COPIES + 1]
        gap = max(gap, (1 - run[-1] / run[0]) / (len(run) - 1) / NEXT_GAP)
    in_cluster = c[leading] > (1 - CLUSTERED) * c[0]
    if gap > CLUSTERED * (1 if in_cluster else LATER_CLUSTER):
        return 0.0, 0
    # Lanczos' method gains a factor of exp(2 √gap) a step, with the gap taken in c².
    steps_left = np.log(excess[leading]) / (2 * max(2 * gap, EPS) ** 0.5)
    if steps_left < freedom.shift_steps:
        return 0.0, 0
    first = 0 if in_cluster else leading
    return _margin(c[first:], residual[first:], len(excess) - first, stride), first


def closer_shift(c: Array, residual: Array, excess: Array, sweep: Sweep) -> float:
    """The margin for a closer shift, or 0 if this one will do. `c` descends from it."""
    if sweep.steps < LEAST_VECTORS or len(c) < 2 or excess.max() < NEARLY_DONE:
        return 0.0
    distance = sweep.centre / float(tangent(c[0])) - 1
    margin, spread = (
        _margin(c, residual, len(excess), 1),
        _relative(c[0] - c[: len(excess) + 1][-1], c[0]),
    )
    resolved = residual[0] < RESOLVED * (c[0] - c[1]) and CLOSER * spread > distance
    return 0.0 if resolved or distance < CLOSER * margin else margin


def _margin(c: Array, residual: Array, count: int, stride: int) -> float:
    """How far the end may lie beyond the first Ritz value, as a share of its σ."""
    ahead = min(GAP_AHEAD * (c[0] - c[stride]), residual[0])
    return _relative(max(ahead, SPREAD_AHEAD * (c[0] - c[: count + 1][-1]), EPS), c[0])


def _relative(change: float, c: float) -> float:
    """A change of the cosine c, as a share of its σ."""
    return float(change / (c * (1 - c * c)))
