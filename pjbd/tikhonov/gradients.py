"""Refining by conjugate gradients, where [A; λL] needs no preconditioner.

This is LSQR's Krylov space, reached through A and L themselves. Nothing is stacked, so γ is
simply λ, and the recurrence yields an error bound that is sharper than the residual's.
"""

from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pjbd.inner.lsqr import iteration_limit
from pjbd.inner.projector import Projector
from pjbd.inner.solve import InnerFailure
from pjbd.parallel.agree import dot, norm, on_root, total
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.layout import random_entries
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.refinement import LAST_SOLVE_SHARE, RESIDUAL_ROUNDINGS, SHARE_LEFT, Budget
from pjbd.tikhonov.scaling import PLAIN_BUDGET
from pjbd.tikhonov.subspace import Subspace

# Each direction of a random error has a weight near 1. One that the trial has not met escapes
# notice only if its weight is below this, which has about that chance.
UNMET_WEIGHT = 1e-3
# The least Ritz value of a finished trial lies above the least eigenvalue, by a few percent.
RITZ_MARGIN = 0.85
# What the last κ / 10 iterations have gained, and at least 3, stands for what remains: the
# error falls by a factor of e in κ / 2 of them at worst, and the bound on κ is high.
DELAY_A_KAPPA, LEAST_DELAY = 0.1, 3
# Beyond this κ, only a few clusters of singular values let gradients converge at all.
LONGEST_DELAY = 100
# On the way to a settled λ's solution, so that there is a state to save now and then.
GAIN_A_STEP = 1e-2


class Descent:
    """CGLS (Hestenes and Stiefel) on [A; λL], from x with the residual (`upper`, `lower`).

    Methods are collective.
    """

    def __init__(
        self, projector: Projector, lam: float, x: Array, upper: Array, lower: Array
    ) -> None:
        self.projector, self.comm, self.lam = projector, projector.comm, lam
        self.x, self.upper, self.lower = x.copy(), upper, lower
        self.direction = self._gradient()
        self.squared = dot(self.comm, self.direction, self.direction)  # ‖Cᵀr‖²
        self.share = 1.0  # That, over the direction's squared norm.
        self.lengths: list[float] = []
        self.ratios: list[float] = []
        self.gains = [0.0]  # How far ‖r‖² has fallen, after each iteration.

    def _gradient(self) -> Array:
        gradient = self.projector.pencil.L.apply_t(self.lower)
        gradient *= self.lam
        gradient += self.projector.pencil.A.apply_t(self.upper)
        return gradient

    def iterate(self) -> None:
        projector = self.projector
        if projector.control.halted():
            raise Stop(Cause.INTERRUPTED)
        upper, lower = (
            projector.pencil.A.apply(self.direction),
            projector.pencil.L.apply(self.direction),
        )
        above, below = total(self.comm, np.array([upper @ upper, lower @ lower]))
        length = self.squared / (above + self.lam**2 * below)
        if not np.isfinite(length):
            raise InnerFailure("conjugate gradients broke down")
        self.x += length * self.direction
        self.upper -= np.multiply(upper, length, out=upper)
        self.lower -= np.multiply(lower, length * self.lam, out=lower)
        gradient = self._gradient()
        earlier, self.squared = self.squared, dot(self.comm, gradient, gradient)
        ratio = self.squared / earlier
        self.direction *= ratio
        self.direction += gradient
        self.share /= self.share + ratio
        self.lengths.append(length)
        self.ratios.append(ratio)
        self.gains.append(self.gains[-1] + length * earlier)

    def energy(self, smallest: float) -> float:
        """Meurant and Tichý's bound on ‖Ce‖, given one on C's least singular value."""
        return (self.share * self.squared) ** 0.5 / smallest

    def recent_gain(self, kappa: float) -> float:
        delay = int(np.clip(DELAY_A_KAPPA * kappa, LEAST_DELAY, LONGEST_DELAY))
        return self.gains[-1] - self.gains[-1 - delay] if len(self.lengths) >= delay else np.inf

    def extreme_values(self) -> tuple[float, float]:
        """Not collective. The least and the greatest singular value of C that it has met."""
        inverse, ratios = 1 / np.array(self.lengths), np.array(self.ratios[:-1])
        diagonal = inverse + np.append(0, ratios * inverse[:-1])
        beside = ratios**0.5 * inverse[:-1]
        values = eigvalsh_tridiagonal(diagonal, beside) if len(beside) else diagonal
        return abs(values[0]) ** 0.5, values[-1] ** 0.5


def plain_trial(projector: Projector) -> tuple[float, float, float] | None:
    """Collective. A γ and the extreme singular values of C there, or None if CG is too slow.

    It solves Cx = 0 from a random x. The error is x itself, so no direction goes unnoticed.
    """
    A, L, comm = projector.pencil.A, projector.pencil.L, projector.comm
    gamma = A.norm / L.norm  # C is best conditioned about here.
    x = random_entries(A.col_range, 0, 0) * (A.column_norms + L.column_norms > 0)
    descent = Descent(projector, gamma, x, -A.apply(x), -gamma * L.apply(x))
    while len(descent.lengths) < PLAIN_BUDGET and descent.squared:
        try:
            descent.iterate()
        except InnerFailure:
            break
        if norm(comm, descent.x) < UNMET_WEIGHT:
            smallest, largest = on_root(comm, descent.extreme_values)
            return gamma, RITZ_MARGIN**0.5 * smallest, largest
    return None


class GradientRefiner:
    """A `Refiner`. C's extreme singular values at the γ `built` bound those at any other."""

    direct = False

    def __init__(
        self, projector: Projector, budget: Budget, built: float, smallest: float, largest: float
    ) -> None:
        self.projector, self.comm, self.budget = projector, projector.comm, budget
        self.gamma = self.built = built
        self._smallest, self._largest = smallest, largest
        self.energy, self.setbacks = 0.0, 0
        self._unfinished: tuple[Subspace, Descent] | None = None

    def _extremes(self, lam: float) -> tuple[float, float]:
        ratio = lam / self.built
        return self._smallest * min(ratio, 1), self._largest * max(ratio, 1)

    def settings(self) -> dict[str, Any]:
        smallest, largest = self._extremes(self.gamma)
        return {
            "scale": self.gamma,
            "tau": None,
            "kappa": largest / smallest,
            "precond": "none",
            "precond_method": "none",
        }

    def refine(
        self, space: Subspace, lam: float, derivative: bool = False, enough: float = 0.0
    ) -> tuple[Array, float]:
        x, descent = self._descent(space, lam, derivative)
        (smallest, largest), start = self._extremes(lam), descent.x.copy()
        # What rounding hides in r and in Cᵀr.
        hidden = (
            RESIDUAL_ROUNDINGS
            * self.projector.pencil.noise
            * (1 + largest / smallest * self._length(descent))
        )
        self.energy = descent.energy(smallest)
        if self.energy + hidden > enough * smallest and self.budget.left > 0:
            gained, left = descent.gains[-1], SHARE_LEFT ** (1 + 2 * self.setbacks)
            goal = max(LAST_SOLVE_SHARE * enough * smallest - hidden, hidden / 2)
            if enough:
                goal, left = max(goal, GAIN_A_STEP * self.energy), 0.0
            while descent.energy(smallest) > goal:
                if descent.recent_gain(largest / smallest) < left**2 * (descent.gains[-1] - gained):
                    break
                self._iterate(descent)
            whole = (descent.gains[-1] - gained + descent.energy(smallest) ** 2) ** 0.5
            self.energy = min(self.energy, whole)
            self.budget.steps += 1
        if derivative:
            space.add(descent.x)
            return x, np.inf
        bound = descent.energy(smallest) + hidden
        if bound > enough * smallest:
            self._unfinished = space, descent
        elif descent.lengths:
            bound += self._drift(space, descent)
        if bound > enough * smallest:
            space.add(descent.x - start)
        return descent.x.copy(), bound / smallest

    def sketch(self, space: Subspace, lam: float, error: float) -> None:
        if self.budget.left <= 0:
            return
        x, descent = self._new_descent(space, lam, False)
        first, (smallest, largest) = self._length(descent) ** 2, self._extremes(lam)
        while True:
            left = min(descent.recent_gain(largest / smallest), descent.energy(smallest) ** 2)
            if left <= error * max(
                first - descent.gains[-1], RESIDUAL_ROUNDINGS * self.projector.pencil.noise * first
            ):
                break
            self._iterate(descent)
        self.budget.steps += 1
        space.add(descent.x - x)

    def _descent(self, space: Subspace, lam: float, derivative: bool) -> tuple[Array, Descent]:
        """x, and the last descent if it can go on: a new one would lose its momentum."""
        last, self._unfinished = self._unfinished, None
        if last and last[0] is space and last[1].lam == lam and not (derivative or self.setbacks):
            return last[1].x, last[1]
        return self._new_descent(space, lam, derivative)

    def _new_descent(self, space: Subspace, lam: float, derivative: bool) -> tuple[Array, Descent]:
        x, upper, lower = space.residual(lam, derivative)
        return x, Descent(self.projector, lam, x * (not derivative), upper, lower)

    def _iterate(self, descent: Descent) -> None:
        if len(descent.lengths) >= iteration_limit(self.projector.pencil.A.cols):
            raise InnerFailure(f"conjugate gradients stall after {len(descent.lengths)} iterations")
        descent.iterate()
        self.projector.iterations += 1

    def _length(self, descent: Descent) -> float:
        return float(np.hypot(norm(self.comm, descent.upper), norm(self.comm, descent.lower)))

    def _drift(self, space: Subspace, descent: Descent) -> float:
        """How far the recurred residual is from that of A and L."""
        upper = space.b - space.A.apply(descent.x) - descent.upper
        lower = descent.lam * space.L.apply(descent.x) + descent.lower
        return float(np.hypot(norm(self.comm, upper), norm(self.comm, lower)))
