"""A convex objective with a bound or a nonsmooth penalty, and how far a point is from optimal."""

from dataclasses import dataclass

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.penalty import Groups
from pjbd.tikhonov.side import Side
from pjbd.tikhonov.workspace import Workspace

# For a unit b, an objective or a gradient (over ‖A‖) below this is too near rounding to measure
# against. That happens only if an x with Lx = 0 fits b exactly.
VANISHING = 1e-10


@dataclass(frozen=True)
class Optimality:
    stationarity: float = np.inf  # ‖∇ of the Lagrangian‖, over the misfit's gradient.
    gap: float = np.inf  # The complementarity, over the objective.
    residual: float = 1.0  # ‖Ax − b‖
    objective: float = 0.5

    @property
    def error(self) -> float:
        return float(np.nan_to_num(np.maximum(self.stationarity, self.gap), nan=np.inf))


class Objective:
    """½‖Ax − b‖² + `weight` R(x) for x ≥ `floor`, in the units of `Side`.

    R is the sum over `groups`, or without them ½‖Lx‖². There is no `floor` without a bound.
    """

    def __init__(self, work: Workspace, groups: Groups | None, side: Side) -> None:
        projector = work.projector
        self.A, self.L, self.comm = projector.A, projector.L, work.comm
        self.groups, self.b, self._unit = groups, side.b, side.unit
        self.prior, self.floor = side.prior, -side.prior if work.options.nonneg else None
        self.lam = 1.0
        # Gradients are measured per unit of each column, so that small columns count too.
        self._scales = projector.column_norms(projector.balanced)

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
        pull, gradient = pull / self._scales, gradient / self._scales
        sums = [residual @ residual, self.weight * penalty, gap, gradient @ gradient, pull @ pull]
        misfit, penalty, gap, left, whole = total(self.comm, np.array(sums))
        objective = misfit / 2 + penalty
        return Optimality(
            stationarity=left**0.5 / max(whole**0.5, VANISHING),
            gap=abs(gap) / max(objective, VANISHING),
            residual=misfit**0.5,
            objective=objective,
        )
