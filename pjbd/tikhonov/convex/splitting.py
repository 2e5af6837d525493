"""The alternating direction method of multipliers, for a large or matrix-free pair.

Lx and x each get a copy that carries the penalty or the bound. What is left for x is a least
squares problem with C = [A; √ρ L; √σ I], on which a few steps of conjugate gradients suffice.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.inner.krylov.cg import ConjugateGradients
from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import dot, dots, norm
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.cleanup import Owner
from pjbd.parallel.control import Cause, Snapshot, Stop
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array
from pjbd.pencil.pencil import Pencil
from pjbd.pencil.stacked import Stacked
from pjbd.tikhonov.convex.objective import Objective, Optimality
from pjbd.tikhonov.problem import Problem

# Between two checks of optimality, each of which costs as much as one of them.
SPLITS_A_ROUND = 20
# Eckstein and Bertsekas's over-relaxation, which may be anything below 2.
RELAXATION = 1.6
# The range of the share of its residual that an inner solve may leave.
INEXACTNESS = 0.05, 0.9
# With exact solves the copies come nearer at every split. So the share falls quickly when they
# do not, and otherwise rises slowly.
TIGHTENING, LOOSENING = 0.8, 1.03
# An inner solve gives up after so many iterations, for the next to go on. With far fewer, the
# solves of an ill-conditioned problem stay too inexact for the splits to converge.
MOST_DESCENTS = 100
# The gap over the stationarity at the ρ that is fastest in deblurring and tomography. The
# tolerance has about the same proportion.
GAP_BALANCE = 0.05
# ρ and σ change by at most this factor a round, ever less so that the method converges,
STIFFENING, STIFFENING_ROUNDS = 2.0, 30
# and stay within this factor of their first values, which keeps C well conditioned.
STIFFNESS_RANGE = 1e4
# A preconditioner is built anew when ρ or σ has moved by this factor.
STALE = 4.0


class Preconditioning(Owner):
    """The inner solver's choice for C, unless none is needed. Methods are collective."""

    def __init__(self, problem: Problem, needed: bool) -> None:
        self.problem, self._needed = problem, needed
        self._projector: Projector | None = None
        self._built = np.ones(2)

    def follow(self, rho: float, sigma: float) -> None:
        wanted = np.array([rho, sigma or rho])
        fresh = self._projector and abs(np.log(wanted / self._built)).max() < np.log(STALE)
        if fresh or not self._needed:
            return
        self._projector, self._built = None, wanted
        projector = self._with_identity((sigma / rho) ** 0.5) if sigma else self.problem.projector
        try:
            projector.set_scale(rho**0.5, need_kappa=False)
        except Singular:
            raise projector.failure() from None
        self._projector = projector

    def _with_identity(self, factor: float) -> Projector:
        """That of {A, [L; `factor` I]}."""
        self.destroy()
        first, precond = self.problem.projector, self.problem.options.precond
        L, n = first.pencil.L, first.pencil.L.cols
        rows = sp.eye(L.local_cols, n, L.col_range[0], format="csr")
        identity = self.adopt(from_local_rows(rows, (n, n), L.comm, L.local_cols))
        lower = self.adopt(Stacked(L, self.adopt(Operator(identity)), factor))
        return self.adopt(Projector(Pencil(first.pencil.A.mat, lower.mat), precond, first.control))

    def apply(self, y: Array) -> Array:
        return self._projector.precondition(y) if self._projector else y.copy()

    def settings(self) -> dict[str, Any]:
        built = self._projector
        kind, method = (built.selector.kind, built.selector.method) if built else ("none", "none")
        return {"precond": kind, "precond_method": method}


class _Copy:
    """A copy `value` of Lx or of x, tied to it with a `stiffness`. The multiplier is that times
    `excess`. Arrays are replaced and never changed, so that a snapshot can keep them.
    """

    def __init__(self, value: Array, stiffness: float) -> None:
        self.value, self.excess = value, np.zeros_like(value)
        self.stiffness = self.first = stiffness
        self.apart = 0.0  # This rank's part of the stiffness times the squared distance.

    def stiffen(self, factor: float) -> None:
        low, high = self.first / STIFFNESS_RANGE, self.first * STIFFNESS_RANGE
        earlier, self.stiffness = self.stiffness, float(np.clip(factor * self.stiffness, low, high))
        self.excess = self.excess * (earlier / self.stiffness)

    def relaxed(self, original: Array) -> Array:
        """What the next value and excess add up to."""
        target = original - self.value
        self.apart = self.stiffness * (target @ target)
        target *= RELAXATION
        target += self.value
        target += self.excess
        return target


class Splitting:
    """A `Minimizer`. Methods are collective."""

    def __init__(self, problem: Problem, inner: Preconditioning, objective: Objective) -> None:
        self.projector, self.comm, self.inner = problem.projector, problem.comm, inner
        self.objective, self.A, self.L = objective, objective.A, objective.L
        self.sharpness, self.optimality = problem.options.tolerance, Optimality()
        self._free = np.zeros(self.A.local_cols)  # x before the bound is enforced.
        self._rounds, self._moved, self._inexactness = 0, np.inf, INEXACTNESS[1]
        self._last: tuple[Array, Array] | None = None  # The last move of x, and AᵀA times that.
        # At first each block of C has columns of about the same norm.
        balanced, floor = self.projector.pencil.balanced, objective.floor
        column = norm(self.comm, self.A.column_norms) ** 2 / self.A.cols or 1.0
        self._image = self._bound = None
        if objective.groups:
            self._image = _Copy(np.zeros(self.L.local_rows), balanced**2)
        if floor is not None:
            self._bound = _Copy(np.maximum(floor, 0), column / 4)
        self._copies = [copy for copy in (self._image, self._bound) if copy]
        self.x = self._bound.value if self._bound else self._free

    @property
    def _stiffness(self) -> tuple[float, float]:
        """ρ and σ. A quadratic penalty needs no copy, and stands in C as it is."""
        rho = self._image.stiffness if self._image else self.objective.weight
        return rho, self._bound.stiffness if self._bound else 0.0

    def advance(self) -> None:
        objective, image, bound = self.objective, self._image, self._bound
        self.inner.follow(*self._stiffness)
        x, y = self._free.copy(), self.L.apply(self._free)
        pull = self.A.apply_t(self.A.apply(x) - objective.b)
        apart = np.inf
        for _ in range(SPLITS_A_ROUND):
            if self.projector.control.halted():
                raise Stop(Cause.INTERRUPTED)
            y = self._descend(x, y, pull)
            if image and objective.groups:
                target = image.relaxed(y)
                image.excess = objective.groups.shortened(
                    target, objective.weight / image.stiffness
                )
                image.value = np.subtract(target, image.excess, out=target)
            if bound and objective.floor is not None:
                target = bound.relaxed(x)
                bound.value = np.maximum(target, objective.floor)
                bound.excess = np.subtract(target, bound.value, out=target)
            earlier, apart = apart, self.comm.allreduce(sum(each.apart for each in self._copies))
            factor = TIGHTENING if apart > earlier else LOOSENING
            self._inexactness = float(np.clip(factor * self._inexactness, *INEXACTNESS))
        size = max(norm(self.comm, objective.prior + x), objective.least_size)
        self._moved = norm(self.comm, x - self._free) / size
        self._free, self.x = x, bound.value if bound else x
        p = image.excess * (image.stiffness / objective.weight) if image else y
        self.optimality = objective.check(self.x, p, 0.0)
        self._rounds += 1
        self._balance(pull, y)

    def _descend(self, x: Array, y: Array, pull: Array) -> Array:
        """Move x toward the least squares solution, and `pull` with it. Returns Lx."""
        (rho, sigma), image, bound = self._stiffness, self._image, self._bound
        r = self.L.apply_t(image.value - image.excess - y if image else -y)
        r *= rho
        r -= pull
        if bound:
            r += sigma * (bound.value - bound.excess - x)

        def stiff(d: Array) -> Array:
            """CᵀC d, without AᵀA d."""
            product = self.L.apply_t(self.L.apply(d))
            product *= rho
            return product + sigma * d if sigma else product

        # Successive problems differ little, so the last move is searched first, at no product.
        # The directions of the iteration are then kept conjugate to it.
        moved, pulled, start = np.zeros_like(x), np.zeros_like(x), norm(self.comm, r)
        curvature, through_a = 0.0, pulled
        if self._last:
            last, through_a = self._last
            bent = stiff(last) + through_a
            slope, curvature = dots(self.comm, (last, r), (last, bent))
        if curvature > 0:
            moved, pulled = slope / curvature * last, slope / curvature * through_a
            r -= slope / curvature * bent

        def precondition(residual: Array) -> Array:
            d = self.inner.apply(residual)
            if curvature > 0:
                d -= dot(self.comm, d, bent) / curvature * last
            return d

        def product(d: Array) -> tuple[Array, float]:
            nonlocal through_a
            through_a, image = self.A.apply_t(self.A.apply(d)), stiff(d)
            image += through_a
            self.projector.iterations += 1
            return image, dot(self.comm, d, image)

        cg = ConjugateGradients(self.comm, product, precondition, r)
        for _ in range(MOST_DESCENTS):
            if not cg.advance():
                break
            pulled += cg.length * through_a
            if norm(self.comm, cg.residual) <= self._inexactness * start:
                break
            cg.turn()
        moved += cg.x
        self._last = moved, pulled
        x += moved
        pull += pulled
        return self.L.apply(x)

    def _balance(self, pull: Array, y: Array) -> None:
        """A stiffer tie keeps a copy nearer, and slows x. The best leaves equal residuals."""
        (rho, sigma), image, bound = self._stiffness, self._image, self._bound
        most = STIFFENING ** min(1.0, (STIFFENING_ROUNDS / self._rounds) ** 2)

        def stiffen(copy: _Copy, apart: float, slow: float) -> None:
            if apart or slow:
                copy.stiffen(np.clip(np.divide(apart, slow) ** 0.5, 1 / most, most))

        share = 1.0  # Of the stationarity, that which x would leave if the bound were not enforced.
        if bound:
            gradient = pull + rho * self.L.apply_t(image.excess if image else y)
            slow = norm(self.comm, gradient + sigma * bound.excess)
            offset = bound.value - self._free
            change = self.A.apply_t(self.A.apply(offset))
            if not image:
                change += rho * self.L.apply_t(self.L.apply(offset))
            apart = norm(self.comm, change)
            share = slow / np.hypot(slow, apart) if apart else 1.0
            stiffen(bound, apart, slow)
        if image:
            optimality = self.optimality
            stiffen(image, optimality.gap, GAP_BALANCE * share * optimality.stationarity)

    def within(self, accuracy: float) -> bool:
        return max(self.optimality.error, self._moved) <= accuracy

    def reweighted(self, ratio: float) -> None:
        """The penalty's multiplier keeps its direction."""
        if self._image:
            self._image.excess = self._image.excess * ratio

    def settings(self) -> dict[str, Any]:
        return {"method": "admm", "scale": self._stiffness[0] ** 0.5} | self.inner.settings()

    def snapshot(self) -> Snapshot:
        vectors: dict[str, Any] = {"free": ("n", self._free[None])}
        for name, space, copy in (("image", "p", self._image), ("bound", "n", self._bound)):
            if copy:
                vectors[name] = space, copy.value[None]
                vectors[f"{name}_excess"] = space, copy.excess[None]
        values = {"rounds": self._rounds, "stiffness": [copy.stiffness for copy in self._copies]}
        return Snapshot(values, {}, vectors)

    def restore(self, saved: Snapshot) -> None:
        rows = {name: np.array(block[0]) for name, (_, block) in saved.vectors.items()}
        self._free, self._rounds = rows["free"], saved.values["rounds"]
        for name, copy in (("image", self._image), ("bound", self._bound)):
            if copy:
                copy.value, copy.excess = rows[name], rows[f"{name}_excess"]
        for copy, stiffness in zip(self._copies, saved.values["stiffness"], strict=True):
            copy.stiffness = stiffness
        self.x = self._bound.value if self._bound else self._free
