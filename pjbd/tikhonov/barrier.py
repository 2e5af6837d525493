"""A primal-dual interior-point method for a small pair, with dense Newton steps on rank 0.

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
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.control import Snapshot
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.dense_rows import dense_rows
from pjbd.tikhonov.objective import Objective, Optimality
from pjbd.tikhonov.penalty import Groups
from pjbd.tikhonov.workspace import Workspace

# With more than this share of its entries, L is faster as an array.
FULL_SHARE = 0.1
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


class DensePair:
    """Collective. AᵀA, L and the groups' members, whole on rank 0."""

    def __init__(self, work: Workspace, groups: Groups | None) -> None:
        A, L, comm = work.projector.pencil.A, work.projector.pencil.L, work.comm
        upper = np.triu(A.dense_gram)
        parts = comm.gather(local_rows(L.mat) if L.explicit else sp.csr_matrix(dense_rows(L)))
        numbers = gather_rows(comm, groups.numbers) if groups else np.empty(0, int)
        distinct, self.group = np.unique(numbers, return_inverse=True)
        self.terms = len(distinct) + A.cols * work.options.nonneg
        if comm.rank:
            return
        self.gram = upper + np.triu(upper, 1).T
        self.L: Any = sp.vstack(parts, format="csr")
        if self.L.nnz > FULL_SHARE * L.rows * L.cols:
            self.L = self.L.toarray()
        places = (self.group, np.arange(len(numbers)))
        self.sums = sp.csr_matrix((np.ones(len(numbers)), places), (len(distinct), len(numbers)))

    def weighted_gram(self, weights: Any) -> Array:
        """Lᵀ `weights` L"""
        product = self.L.T @ (weights @ self.L)
        return product.toarray() if sp.issparse(product) else product


@dataclass(frozen=True)
class _Point:
    """Whole vectors. The slack x − floor is kept apart, as it falls far below x's rounding."""

    x: Array
    p: Array
    slack: Array
    z: Array


class _Centring:
    """Newton's method on the barrier function of parameter `mu`. Nothing is collective."""

    def __init__(self, pair: DensePair, objective: Objective, mu: float) -> None:
        self.pair, self.weight, self.mu = pair, objective.weight, mu
        self.smooth, self.bounded = objective.groups is None, objective.floor is not None
        self.delta, self.quadratic = mu / self.weight, pair.gram
        if self.smooth:
            identity = sp.identity(pair.L.shape[0])
            self.quadratic = pair.gram + self.weight * pair.weighted_gram(identity)

    def run(self, point: _Point, pull: Array) -> tuple[_Point, int, bool]:
        """`pull` is the misfit's gradient. Returns the steps made, and whether they sufficed."""
        y = self.pair.L @ point.x
        if self.smooth:
            pull = pull + self.weight * (self.pair.L.T @ y)
        for count in range(1, NEWTON_STEPS + 1):
            gradient, matrix = self._linearize(point, y, pull)
            dx = -_solve(matrix, gradient)
            dy, bend, slope = self.pair.L @ dx, self.quadratic @ dx, gradient @ dx
            step = _reach(point.slack, dx) if self.bounded else 1.0
            for _ in range(HALVINGS):
                change = step * (pull + step / 2 * bend) @ dx
                if change + self._rise(point, y, step * dx, step * dy) <= ARMIJO * step * slope:
                    break
                step /= 2
            else:
                return point, count, False
            p, z, whole = self._multipliers(point, y, dx, dy)
            point = _Point(point.x + step * dx, p, point.slack + step * dx, z)
            y, pull = y + step * dy, pull + step * bend
            if whole and step == 1 and -slope <= CENTRAL * self.mu * self.pair.terms**0.5:
                return point, count, True
        return point, NEWTON_STEPS, False

    def _roots(self, y: Array) -> Array:
        """√(δ² + ‖y‖²) of each group."""
        return np.sqrt(self.delta**2 + self.pair.sums @ y**2)

    def _linearize(self, point: _Point, y: Array, pull: Array) -> tuple[Array, Array]:
        pair, gradient, matrix = self.pair, pull.copy(), self.quadratic.copy()
        if not self.smooth:
            root = self._roots(y)[pair.group]
            t = self.delta + root
            gradient += self.weight * (pair.L.T @ (y / t))
            # On each group (I − sym(p yᵀ) / root) / t, which is definite while ‖p‖ < 1.
            outer = (pair.sums @ sp.diags(point.p / (root * t))).T @ (pair.sums @ sp.diags(y))
            matrix += self.weight * pair.weighted_gram(sp.diags(1 / t) - (outer + outer.T) / 2)
        if self.bounded:
            gradient -= self.mu / point.slack
            matrix[np.diag_indices_from(matrix)] += point.z / point.slack
        return gradient, matrix

    def _rise(self, point: _Point, y: Array, dx: Array, dy: Array) -> float:
        """Of the barrier terms, from differences that do not cancel."""
        rise = -self.mu * np.log1p(dx / point.slack).sum() if self.bounded else 0.0
        if not self.smooth:
            root = self._roots(y)
            dt = self.pair.sums @ (dy * (2 * y + dy)) / (root + self._roots(y + dy))
            rise += self.weight * (dt - self.delta * np.log1p(dt / (self.delta + root))).sum()
        return float(rise)

    def _multipliers(
        self, point: _Point, y: Array, dx: Array, dy: Array
    ) -> tuple[Array, Array, bool]:
        """The next p and z, and whether they took the whole step."""
        p, z, steps = point.p, point.z, [1.0]
        if not self.smooth:
            sums, group = self.pair.sums, self.pair.group
            root = self._roots(y)[group]
            turn = (p * (sums @ (y * dy))[group] + y * (sums @ (p * dy))[group]) / (2 * root)
            dp = (y + dy - turn) / (self.delta + root) - p
            # Each group goes as far as it can, up to the root of ‖p + step dp‖ = 1.
            room, along = np.maximum(1 - sums @ p**2, 0), sums @ (p * dp)
            limit = room / (along + np.sqrt(along**2 + room * (sums @ dp**2)))
            reach = np.fmin(TO_BOUNDARY * limit, 1.0)
            p = p + reach[group] * dp
            steps.append(reach.min())
        if self.bounded:
            target = (self.mu - z * dx) / point.slack
            z = np.maximum(target, (1 - TO_BOUNDARY) * z)
            steps.append(float((z == target).all()))
        return p, z, min(steps) == 1


def _reach(values: Array, change: Array) -> float:
    """The longest step, up to 1, that keeps `values` well above zero."""
    return TO_BOUNDARY / max(TO_BOUNDARY, float((-change / values).max()))


def _solve(matrix: Array, right: Array) -> Array:
    """If rounding has left the matrix indefinite, a shift only shortens the step."""
    diagonal = matrix.diagonal()
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    for shift in (0.0, *np.geomspace(EPS, 1, 9)):
        np.fill_diagonal(matrix, (1 + shift) * diagonal)
        factor, failed = la.lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            return la.cho_solve((factor, True), right, check_finite=False)
    return np.zeros_like(right)


class Barrier:
    """A `Minimizer`. A round centres the point, and lowers the barrier. Methods are collective."""

    def __init__(self, work: Workspace, pair: DensePair, objective: Objective) -> None:
        self.projector, self.comm, self.pair = work.projector, work.comm, pair
        self.objective, self.tol = objective, work.options.tolerance
        self.sharpness = min(self.tol, SETTLED_MOVE)
        self.optimality, self.mu = Optimality(), FIRST_GAP / 2 / pair.terms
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
        objective, pair, earlier = self.objective, self.pair, self._point
        A = objective.A
        pull = gather_rows(self.comm, A.apply_t(A.apply(self._local(earlier)[0]) - objective.b))
        self._point, count, central = on_root(
            self.comm, lambda: _Centring(pair, objective, self.mu).run(earlier, pull)
        )
        self.projector.iterations += count
        self.x = self._local(self._point)[0]
        self.optimality = objective.check(*self._local(self._point))
        size = max(la.norm(self._point.x - self._floor), objective.least_size)
        self._moved = self.comm.bcast(float(la.norm(self._point.x - earlier.x) / size))
        least = LEAST_BARRIER_GAP * self.optimality.objective / pair.terms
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
        self.mu = max(self.mu, FIRST_GAP * change**2 * self.optimality.objective / self.pair.terms)
        self._moved = np.inf

    def settings(self) -> dict[str, Any]:
        return {
            "method": "interior point",
            "precond": "cholesky",
            "precond_method": "dense cholesky",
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
