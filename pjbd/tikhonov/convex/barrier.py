"""A primal-dual interior-point method with Newton steps on rank 0.

A group y of Lx costs min over t of t − δ log(t² − ‖y‖²), so t = δ + √(δ² + ‖y‖²) and the
multiplier is p = y / t. Linearizing t p = y, as Chan, Golub and Mulet do, gives a reweighted
least squares problem for each step. Unlike a first-order method, it does not mind κ(A).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pjbd.parallel.agree import gather_rows, on_root
from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.convex.newton import Linearization, Newton
from pjbd.tikhonov.convex.objective import Objective, Optimality
from pjbd.tikhonov.problem import Problem

# The first duality gap, over the objective at x = 0: far enough inside for any start.
FIRST_GAP = 0.1
# The barrier falls by this factor a round, which takes three or four Newton steps,
BARRIER_FALL = 10.0
# but no more than so many are made.
NEWTON_STEPS = 15
# A point is central when Newton's decrement is below this share of the barrier's parameter.
CENTRAL = 0.05
# A step goes this share of the way to the boundary,
TO_BOUNDARY = 0.99
# and is halved, at most so often, until it gains this share of what its slope promises.
HALVINGS, ARMIJO = 40, 1e-4
# An ill-posed x can be far off at a small gap, so rounds go on until x moves less than this.
SETTLED_MOVE = 1e-5
# Below this gap, over the objective, Newton's equations are rounding.
LEAST_BARRIER_GAP = 1e-14


@dataclass(frozen=True)
class _Point:
    """Whole vectors. The slack x − floor is kept apart, as it falls far below x's rounding."""

    x: Array
    p: Array
    slack: Array
    z: Array


class _Centring:
    """Newton's method on the barrier function of parameter `mu`. Nothing is collective."""

    def __init__(self, newton: Newton, objective: Objective, mu: float) -> None:
        self.newton, self.system, self.sums = newton, newton.system, newton.sums
        self.weight, self.mu, self.delta = objective.weight, mu, mu / objective.weight
        self.smooth, self.bounded = objective.groups is None, objective.floor is not None

    def run(self, point: _Point, pull: Array) -> tuple[_Point, int, bool]:
        """`pull` is the misfit's gradient. Returns the steps made, and whether they sufficed."""
        L = self.system.L
        y = L @ point.x
        for count in range(1, NEWTON_STEPS + 1):
            linear = self._linearize(point, y, pull)
            dx, p = self.system.solve(linear)
            dy, bend = L @ dx, self.system.normal(dx)
            slope = linear.g @ dx + self.weight * (y if linear.t is None else y / linear.t) @ dy
            step = _reach(point.slack, dx) if self.bounded else 1.0
            for _ in range(HALVINGS):
                change = step * (pull + step / 2 * bend) @ dx
                if change + self._rise(point, y, step * dx, step * dy) <= ARMIJO * step * slope:
                    break
                step /= 2
            else:
                return point, count, False
            p, z = self._multipliers(point, p, dx)
            point = _Point(point.x + step * dx, p, point.slack + step * dx, z)
            y, pull = y + step * dy, pull + step * bend
            if step == 1 and -slope <= CENTRAL * self.mu * self.newton.terms**0.5:
                return point, count, True
        return point, NEWTON_STEPS, False

    def _roots(self, y: Array) -> Array:
        """√(δ² + ‖y‖²) of each group."""
        return np.sqrt(self.delta**2 + self.sums @ y**2)

    def _linearize(self, point: _Point, y: Array, pull: Array) -> Linearization:
        gradient, diagonal = pull, np.zeros_like(pull)
        if self.bounded:
            gradient, diagonal = pull - self.mu / point.slack, point.z / point.slack
        if self.smooth:
            return Linearization(self.weight, gradient, diagonal, y)
        # On each group I − sym(p yᵀ) / root, which is definite while ‖p‖ < 1.
        root = self._roots(y)[self.newton.group]
        outer = (self.sums @ sp.diags(point.p / root)).T @ (self.sums @ sp.diags(y))
        E = sp.identity(len(y), format="csr") - (outer + outer.T) / 2
        return Linearization(self.weight, gradient, diagonal, y, self.delta + root, E)

    def _rise(self, point: _Point, y: Array, dx: Array, dy: Array) -> float:
        """Of the penalty and the barrier terms, from differences that do not cancel."""
        rise = -self.mu * np.log1p(dx / point.slack).sum() if self.bounded else 0.0
        if self.smooth:
            rise += self.weight * (y + dy / 2) @ dy
        else:
            root = self._roots(y)
            dt = self.sums @ (dy * (2 * y + dy)) / (root + self._roots(y + dy))
            rise += self.weight * (dt - self.delta * np.log1p(dt / (self.delta + root))).sum()
        return float(rise)

    def _multipliers(self, point: _Point, wanted: Array, dx: Array) -> tuple[Array, Array]:
        """The next p and z."""
        p, z = point.p, point.z
        if not self.smooth:
            sums, group, dp = self.sums, self.newton.group, wanted - p
            # Each group goes as far as it can, up to the root of ‖p + step dp‖ = 1.
            room, along = np.maximum(1 - sums @ p**2, 0), sums @ (p * dp)
            limit = room / (along + np.sqrt(along**2 + room * (sums @ dp**2)))
            p = p + np.fmin(TO_BOUNDARY * limit, 1.0)[group] * dp
        if self.bounded:
            z = np.maximum((self.mu - z * dx) / point.slack, (1 - TO_BOUNDARY) * z)
        return p, z


def _reach(values: Array, change: Array) -> float:
    """The longest step, up to 1, that keeps `values` well above zero."""
    return TO_BOUNDARY / max(TO_BOUNDARY, float((-change / values).max()))


class Barrier:
    """A `Minimizer`. A round centres the point, and lowers the barrier. Methods are collective."""

    def __init__(self, problem: Problem, newton: Newton, objective: Objective) -> None:
        self.projector, self.comm, self.newton = problem.projector, problem.comm, newton
        self.objective, self.tol = objective, problem.options.tolerance
        self.sharpness = min(self.tol, SETTLED_MOVE)
        self.optimality, self.mu = Optimality(), FIRST_GAP / 2 / newton.terms
        self._moved = np.inf
        n, floor = objective.A.cols, objective.floor
        self._floor = np.zeros(n) if floor is None else gather_rows(self.comm, floor)
        slack = np.maximum(-self._floor, 0) + objective.size / n**0.5
        x = np.zeros(n) if floor is None else self._floor + slack
        self._point = _Point(x, np.zeros(objective.L.rows), slack, self.mu / slack)
        self.x = self._local(self._point)[0]

    def _local(self, point: _Point) -> tuple[Array, Array, Array]:
        columns = slice(*self.objective.A.col_range)
        x = point.x if self.objective.floor is None else self._floor + point.slack
        return x[columns], point.p[slice(*self.objective.L.row_range)], point.z[columns]

    def advance(self) -> None:
        objective, newton, earlier = self.objective, self.newton, self._point
        A = objective.A
        pull = gather_rows(self.comm, A.apply_t(A.apply(self._local(earlier)[0]) - objective.b))
        self._point, count, central = on_root(
            self.comm, lambda: _Centring(newton, objective, self.mu).run(earlier, pull)
        )
        self.projector.iterations += count
        self.x = self._local(self._point)[0]
        self.optimality = objective.check(*self._local(self._point))
        size = max(la.norm(self._point.x - self._floor), objective.least_size)
        self._moved = self.comm.bcast(float(la.norm(self._point.x - earlier.x) / size))
        least = LEAST_BARRIER_GAP * self.optimality.objective / newton.terms
        if self.mu <= least:
            self._moved = 0.0
        elif central or count < NEWTON_STEPS:
            self.mu /= BARRIER_FALL
        if self.within(self.sharpness) and objective.floor is not None:
            self._land()

    def _land(self) -> None:
        """Put on the bound what is held there, if that is as optimal."""
        point = self._point
        held = point.slack * self.objective.size**-2 < point.z
        landed = self._local(replace(point, slack=np.where(held, 0.0, point.slack)))
        near = la.norm(point.slack[held]) <= self.sharpness * max(
            la.norm(point.slack), self.objective.least_size
        )
        optimality = self.objective.check(*landed)
        if self.comm.bcast(near) and optimality.error <= self.tol:
            self.x, self.optimality = landed[0], optimality

    def within(self, accuracy: float) -> bool:
        return self._moved <= accuracy and self.optimality.error <= max(accuracy, self.tol)

    def reweighted(self, ratio: float) -> None:
        """The old point is too near the boundary for Newton's method to leave it quickly."""
        change = min(abs(np.log(ratio)), 1.0)
        self.mu = max(
            self.mu, FIRST_GAP * change**2 * self.optimality.objective / self.newton.terms
        )
        self._moved = np.inf

    def settings(self) -> dict[str, Any]:
        return {
            "method": "interior point",
            "precond": "cholesky",
            "precond_method": self.newton.method,
        }

    def snapshot(self) -> Snapshot:
        point, (_, p, z) = self._point, self._local(self._point)
        columns = slice(*self.objective.A.col_range)
        primal = np.array([point.x[columns], point.slack[columns], z])
        return Snapshot({"mu": self.mu}, {}, {"primal": ("n", primal), "dual": ("p", p[None])})

    def restore(self, saved: Snapshot) -> None:
        x, slack, z = (gather_rows(self.comm, row) for row in saved.vectors["primal"][1])
        self._point = _Point(x, gather_rows(self.comm, saved.vectors["dual"][1][0]), slack, z)
        self.x, self.mu = self._local(self._point)[0], saved.values["mu"]
