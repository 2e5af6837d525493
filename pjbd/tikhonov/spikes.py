"""A residual that a few entries dominate, and the smaller λ that it may call for.

The functions are collective.
"""

import numpy as np
from scipy.optimize import brentq

from pjbd.parallel.agree import dot, norm
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.options import DEFAULT
from pjbd.tikhonov.problem import Problem
from pjbd.tikhonov.right_hand_side import RightHandSide, length
from pjbd.tikhonov.rules.below_spikes import BelowSpikes
from pjbd.tikhonov.search import Search

# The kurtosis of a residual that is no longer like noise. That of Gaussian noise is 3.
SPIKY = 12.0
# The mean of min(z², 1) for a standard normal z.
CLIPPED_MEAN = 0.516


def is_spiky(problem: Problem, misfit: Array, b: Array) -> bool:
    comm = problem.comm
    size = length(comm, misfit)
    if size <= problem.options.tolerance * length(comm, b):
        return False  # Nothing has been smoothed.
    return bool(problem.rows * norm(comm, (misfit / size) ** 2) ** 2 >= SPIKY)


def typical_size(problem: Problem, misfit: Array, data: Array) -> float:
    """Huber's estimate of the entries' deviation, which a minority of large ones hardly moves.

    Entries count by the size of their data. Noise that grows with the signal, as that of counts
    does, is then measured where it is large.
    """
    comm, size = problem.comm, norm(problem.comm, misfit)
    weights = abs(data) / length(comm, data)
    whole = comm.allreduce(float(weights.sum()))

    def excess(log_size: float) -> float:
        clipped = np.minimum((misfit / np.exp(log_size)) ** 2, 1)
        return dot(comm, weights, clipped) - CLIPPED_MEAN * whole

    low, high = np.log(EPS * size), np.log(2 * size)
    return float(np.exp(brentq(excess, low, high))) if excess(low) > 0 else 0.0


def reconsider(problem: Problem, rhs: RightHandSide, search: Search) -> BelowSpikes | None:
    """Have the default's search, which has ended, go on by a new rule if that moves λ."""
    choice, solver = search.choice, search.solver
    if problem.options.chosen_rule != DEFAULT or search.stalled or solver.failure:
        return None
    if not is_spiky(problem, misfit := solver.misfit(choice.lam), rhs.b):
        return None
    # Of the noise in each entry, the residual has only the share that was not fitted.
    left = search.read(lambda _, curve, __: float(curve.trace(choice.lam))) / problem.rows
    noise = typical_size(problem, misfit, rhs.data) * (problem.rows / max(left, EPS)) ** 0.5
    rule = BelowSpikes(choice, noise)
    if search.read(lambda _, curve, span: rule.choose(curve, span)) == choice:
        return None
    search.go_on(rule)
    return rule
