"""A convex objective with a bound or a nonsmooth penalty, and how far a point is from optimal."""

from dataclasses import dataclass

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.convex.penalty import Groups
from pjbd.tikhonov.problem import Problem
from pjbd.tikhonov.right_hand_side import RightHandSide

# For a unit b, an objective or a scaled gradient below this is too near rounding to measure
# against. That happens only if an x with Lx = 0 fits b exactly.
VANISHING = 1e-10
# Stationarity is measured against the pull that the bound does not take up, since a strong
# bound would hide the rest; but against no less than this share of the whole.
LEAST_FREE_PULL = 1e-2
# The gap is held to this share of the tolerance: the objective is flat near its minimum.
GAP_SHARE = 0.1
# An x smaller than this, over ‖b‖ / ‖A‖, counts as zero when its moves are measured.
SMALLEST_SIZE = 1e-3


@dataclass(frozen=True)
class Optimality:
    stationarity: float = np.inf  # ‖∇ of the Lagrangian‖, over that of the misfit and the bound.
    gap: float = np.inf  # The complementarity, over the objective.
    residual: float = 1.0  # ‖Ax − b‖
    objective: float = 0.5

    @property
    def error(self) -> float:
        error = np.maximum(self.stationarity, self.gap / GAP_SHARE)
        return float(np.nan_to_num(error, nan=np.inf))


class Objective:
    """½‖Ax − b‖² + `weight` R(x) for x ≥ `floor`, in the units of `RightHandSide`.

    R is the sum over `groups`, or without them ½‖Lx‖². There is no `floor` without a bound.
    """

    def __init__(self, problem: Problem, groups: Groups | None, rhs: RightHandSide) -> None:
        pencil = problem.pencil
        self.A, self.L, self.comm = pencil.A, pencil.L, problem.comm
        self.groups, self.b, self._unit = groups, rhs.b, rhs.unit
        self.prior, self.floor = rhs.prior, -rhs.prior if problem.options.nonneg else None
        self.lam = 1.0
        self.size = 1 / self.A.norm if self.A.norm else 1.0  # About that of x.
        self.least_size = SMALLEST_SIZE * self.size
        # Gradients are measured per unit of each column, so that small columns count too.
        self._scales = pencil.column_norms(pencil.balanced)

    @property
    def weight(self) -> float:
        return self.lam**2 if self.groups is None else self.lam**2 / (2 * self._unit)

    def check(self, x: Array, p: Array, z: Array | float) -> Optimality:
        """Collective. The conditions of Karush, Kuhn and Tucker, from A and L themselves.

        x is feasible. No group of p is longer than 1, and z ≥ 0 multiplies the bound.
        """
        residual, y = self.A.apply(x) - self.b, self.L.apply(x)
        pull = self.A.apply_t(residual)
        if self.groups is None:
            penalty, gap, p = y @ y / 2, 0.0, y
        else:
            penalty = self.groups.lengths(y).sum()
            gap = self.weight * (penalty - p @ y)
        gradient = pull + self.weight * self.L.apply_t(p)
        if self.floor is not None:
            slack = x - self.floor
            z = np.where(slack > 0, z, np.maximum(gradient, 0))
            gradient, gap = gradient - z, gap + slack @ z
        else:
            z = 0.0
        squares = [np.square(each / self._scales).sum() for each in (gradient, pull - z, pull)]
        sums = total(self.comm, np.array([residual @ residual, penalty, gap, *squares]))
        (misfit, penalty, gap), (left, free, whole) = sums[:3], sums[3:] ** 0.5
        objective = misfit / 2 + self.weight * penalty
        return Optimality(
            stationarity=left / max(free, LEAST_FREE_PULL * whole, VANISHING),
            gap=abs(gap) / max(objective, VANISHING),
            residual=misfit**0.5,
            objective=objective,
        )
