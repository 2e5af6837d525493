"""When and where a shift is moved up to a clustered end. These functions are pure.

γ acts like a shift at −γ². It cannot come near the values, so a cluster needs a true one.
"""

import numpy as np

from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.cosines import tangent
from pjbd.partial_gsvd.sweep.records import Moves, Sweep

# An end is clustered if its Ritz values lie this close, for their size, after so many vectors.
CLUSTERED, LEAST_VECTORS = 0.04, 12
# In a cluster the next gap is within this factor of the first; two close values are none.
NEXT_GAP = 3
# A focused form sees the copies of a value together, and is not slowed by them. So a cluster
# must go on for more values than this, which is the most that the symmetry of a cube gives.
MOST_COPIES = 6
# Further down the list, only a gap this much narrower is worth locking what lies before it.
LATER_CLUSTER = 0.025
# Restarts, the later values and the search take about so many times the steps of the first value.
SLOWER = 2
# Before Lanczos' method tells the values apart, the end lies beyond the first Ritz value by a share
# of the first gap: 1/8 on a line, about 1/4 on a plane mesh and 1/3 on a solid one.
GAP_AHEAD = 0.35
# A shift nearer than this share of the wanted values' spread helps only the first of them.
SPREAD_AHEAD = 0.005
# A shift is moved if it can come so many times closer, unless the values are within this factor
# of converging, or the first is known to this share of its gap and the rest are as far from it.
CLOSER, NEARLY_DONE, RESOLVED = 40, 1e3, 0.05
# Moving a shift past converged values, and starting over there, costs about so many shifted steps.
PASSING_STEPS = 80


def first_shift(
    c: Array, residual: Array, excess: Array, sweep: Sweep, moves: Moves
) -> tuple[float, int]:
    """The margin for a shift, or 0 if none pays; and the converged values before the cluster."""
    leading = int(np.cumprod(excess <= 1).sum())
    stride = 1 if moves.focused else sweep.block
    three = c[leading::stride][:3]
    early = sweep.steps < max(LEAST_VECTORS / stride, moves.patience)
    if leading >= len(excess) or len(three) < 3 or early:
        return 0.0, 0
    gap = max(1 - three[1] / three[0], (1 - three[2] / three[1]) / NEXT_GAP)
    if moves.focused:
        run = c[leading : leading + MOST_COPIES + 1]
        gap = max(gap, (1 - run[-1] / run[0]) / (len(run) - 1) / NEXT_GAP)
    in_cluster = c[leading] > (1 - CLUSTERED) * c[0]
    if gap > CLUSTERED * (1 if in_cluster else LATER_CLUSTER):
        return 0.0, 0
    # The gap in c² is twice that in c.
    if SLOWER * _steps_left(excess[leading], 2 * gap) < moves.shift_steps:
        return 0.0, 0
    first = 0 if in_cluster else leading
    return _margin(c[first:], residual[first:], len(excess) - first, stride), first


def closer_shift(c: Array, residual: Array, excess: Array, sweep: Sweep) -> float:
    """The margin for a closer shift, or 0 if this one will do. `c` descends from it."""
    # Among values that are closer than the tolerance, the last digits take as long as any.
    nearly_done = excess.max() < (NEARLY_DONE if sweep.steps < PASSING_STEPS else 1)
    if sweep.steps * sweep.block < LEAST_VECTORS or len(c) < 2 or nearly_done:
        return 0.0
    distance = sweep.centre / float(tangent(c[0])) - 1
    margin, spread = (
        _margin(c, residual, len(excess), 1),
        _relative(c[0] - c[: len(excess) + 1][-1], c[0]),
    )
    resolved = residual[0] < RESOLVED * (c[0] - c[1]) and CLOSER * spread > distance
    return 0.0 if resolved or distance < CLOSER * margin else margin


def before_cluster(theta: Array, excess: Array) -> int:
    """The converged values that keep the shift from a slow cluster; 0 if passing them does not pay.

    `theta` holds the Ritz values of the inverted operator, descending.
    """
    leading, count = int(np.cumprod(excess <= 1).sum()), len(excess)
    if not leading < count < len(theta):
        return 0
    gap = theta[count - 1] / theta[count] - 1
    return leading * bool(_steps_left(excess.max(), gap) > PASSING_STEPS)


def _steps_left(excess: float, gap: float) -> float:
    """Lanczos' method gains a factor of exp(2 √gap) a step."""
    return float(np.log(excess) / (2 * max(gap, EPS) ** 0.5))


def _margin(c: Array, residual: Array, count: int, stride: int) -> float:
    """How far the end may lie beyond the first Ritz value, as a share of its σ."""
    ahead = min(GAP_AHEAD * (c[0] - c[stride]), residual[0])
    return _relative(max(ahead, SPREAD_AHEAD * (c[0] - c[: count + 1][-1]), EPS), c[0])


def _relative(change: float, c: float) -> float:
    """A change of the cosine c, as a share of its σ."""
    return float(change / (c * (1 - c * c)))
