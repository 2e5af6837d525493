"""Refining by conjugate gradients, where [A; λL] needs no factor and no multigrid.

This is LSQR's Krylov space, reached through A and L themselves. Nothing is stacked, so γ is
simply λ, and the recurrence yields an error bound that is sharper than the residual's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pjbd.inner.krylov.cg import ConjugateGradients
from pjbd.inner.krylov.lsqr import iteration_limit
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.scale import DIAGONAL_REACH
from pjbd.parallel.agree import dots, norm, on_root
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.layout import random_entries
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.polynomial import Polynomial
from pjbd.tikhonov.l2.refiner import LAST_SOLVE_SHARE, RESIDUAL_ROUNDINGS, SHARE_LEFT, Refiner
from pjbd.tikhonov.l2.scaling import PLAIN_BUDGET, plain_may_do
from pjbd.tikhonov.l2.subspace import Subspace
from pjbd.tikhonov.problem import Problem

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
# What A passes fades out at about this multiple of its typical roughness ‖Lz‖ / ‖z‖.
CUTOFF_ROUGHNESS = 3.0
# In the trial's budget, so many products with LᵀL count as one with A, whose rows are long.
DEGREES_A_STEP = 10
# On the way to a settled λ's solution, so that there is a state to save now and then.
GAIN_A_STEP = 1e-2


class Descent:
    """Minimizes the residual of C = [A; λL] from `start`, where it is (`upper`, `lower`).

    It keeps the coefficients of the iteration, which bound its error. Methods are collective.
    """

    def __init__(
        self, problem: Problem, lam: float, start: Array, upper: Array, lower: Array
    ) -> None:
        self.problem, self.comm, self.lam, self.start = problem, problem.comm, lam, start
        self.first = float(dots(self.comm, (upper, upper), (lower, lower)).sum())  # ‖r‖²
        self.polynomial = Polynomial(problem.A, problem.L, lam)
        gradient = self.pull(upper, lower)
        self.cg = ConjugateGradients(self.comm, self._normal, self.polynomial, gradient)
        self.share = 1.0  # ‖Cᵀr‖² over the direction's squared norm, under the preconditioner.
        self.lengths: list[float] = []
        self.ratios: list[float] = []
        self.gains = [0.0]  # How far ‖r‖² has fallen, after each iteration.

    @property
    def x(self) -> Array:
        return self.start + self.cg.x

    def pull(self, upper: Array, lower: Array, factor: float = 1.0) -> Array:
        """Cᵀ(`upper`, `factor` × `lower`)"""
        product = self.problem.L.apply_t(lower)
        product *= self.lam * factor
        product += self.problem.A.apply_t(upper)
        return product

    def _normal(self, p: Array) -> tuple[Array, float]:
        upper, lower = self.problem.A.apply(p), self.problem.L.apply(p)
        above, below = dots(self.comm, (upper, upper), (lower, lower))
        return self.pull(upper, lower, self.lam), above + self.lam**2 * below

    def iterate(self) -> None:
        cg, earlier = self.cg, self.cg.rho
        if self.problem.projector.control.halted():
            raise Stop(Cause.INTERRUPTED)
        if not (cg.step() and np.isfinite(cg.rho)):
            raise InnerFailure("conjugate gradients broke down")
        self.share /= self.share + cg.ratio
        self.lengths.append(cg.length)
        self.ratios.append(cg.ratio)
        self.gains.append(self.gains[-1] + cg.length * earlier)

    def energy(self, smallest: float) -> float:
        """Meurant and Tichý's bound on ‖Ce‖, given one on C's least singular value."""
        return (self.share * self.cg.rho) ** 0.5 / smallest

    def recent_gain(self, kappa: float) -> float:
        delay = int(np.clip(DELAY_A_KAPPA * kappa, LEAST_DELAY, LONGEST_DELAY))
        return self.gains[-1] - self.gains[-1 - delay] if len(self.lengths) >= delay else np.inf

    def least_value(self) -> float:
        """Not collective. The least singular value of the preconditioned C that it has met."""
        inverse, ratios = 1 / np.array(self.lengths), np.array(self.ratios[:-1])
        diagonal = inverse + np.append(0, ratios * inverse[:-1])
        beside = ratios**0.5 * inverse[:-1]
        values = eigvalsh_tridiagonal(diagonal, beside) if len(beside) else diagonal
        return abs(values[0]) ** 0.5


@dataclass(frozen=True)
class Trial:
    """The least singular value of the preconditioned C at one γ, which bounds that at any other."""

    problem: Problem
    gamma: float
    smallest: float
    spread: float  # That of the polynomial at γ.
    plain: bool  # Gradients would have met the budget without it too.

    def at(self, lam: float) -> tuple[float, float]:
        """Bounds on the least and the greatest. The first holds for C itself too."""
        A = self.problem.A
        polynomial, smallest = Polynomial(A, self.problem.L, lam), self.smallest
        if polynomial.degree:
            smallest = min(smallest / self.spread**0.5, A.norm)
        return smallest * min(lam / self.gamma, 1), A.norm * polynomial.spread**0.5


def plain_trial(problem: Problem) -> Trial | None:
    """Collective. None if conjugate gradients need a stronger preconditioner.

    It solves Cx = 0 from a random x. The error is x itself, so no direction goes unnoticed.
    """
    if not plain_may_do(problem):
        return None
    A, L, comm = problem.A, problem.L, problem.comm
    # C is well conditioned where γL takes over as A fades out, on any mesh.
    passed = A.random_gradient(0, 0)
    roughness = L.length(L.apply(passed)) / norm(comm, passed)
    gamma = A.norm / min(L.norm, CUTOFF_ROUGHNESS * roughness or L.norm)
    x = random_entries(A.col_numbers(), 0, 0) * (A.column_norms + L.column_norms > 0)
    descent = Descent(problem, gamma, x, -A.apply(x), -gamma * L.apply(x))
    degree = descent.polynomial.degree
    for _ in range(int(PLAIN_BUDGET / (1 + degree / DEGREES_A_STEP))):
        try:
            descent.iterate()
        except InnerFailure:
            break
        if norm(comm, descent.x) < UNMET_WEIGHT:
            smallest = RITZ_MARGIN**0.5 * on_root(comm, descent.least_value)
            plain = (1 + degree) * len(descent.lengths) <= PLAIN_BUDGET
            return Trial(problem, gamma, smallest, descent.polynomial.spread, plain)
    return None


class GradientRefiner(Refiner):
    def __init__(self, problem: Problem, trial: Trial) -> None:
        super().__init__(trial.gamma)
        self.problem, self.projector, self.budget = problem, problem.projector, problem.budget
        self._trial = trial
        self._unfinished: tuple[Subspace, Descent] | None = None

    def serves(self, gamma: float, size: int) -> bool:
        """Far from where gradients were tried, a preconditioner may pay."""
        lowest = DIAGONAL_REACH[0] * self.problem.A.norm / self.problem.L.norm
        return lowest <= gamma <= DIAGONAL_REACH[1] * self.built

    def settings(self) -> dict[str, Any]:
        smallest, largest = self._trial.at(self.gamma)
        settings = {"scale": self.gamma, "tau": None, "kappa": largest / smallest}
        return settings | {"precond": "none", "precond_method": "none"}

    def refine(
        self, space: Subspace, lam: float, derivative: bool = False, enough: float = 0.0
    ) -> tuple[Array, float]:
        descent = self._descent(space, lam, derivative)
        (smallest, largest), start = self._trial.at(lam), descent.x
        # What rounding hides in r and in Cᵀr.
        rounding = RESIDUAL_ROUNDINGS * self.projector.pencil.noise
        hidden = rounding * (1 + max(largest, lam * space.L.norm) / smallest * descent.first**0.5)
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
        x, bound = descent.x, descent.energy(smallest) + hidden
        if derivative:
            space.add(x)
            return x, np.inf
        if bound > enough * smallest:
            self._unfinished = space, descent
        elif descent.lengths:
            # The recurred gradient may have drifted from that of A and L.
            true = descent.pull(space.b - space.A.apply(x), space.L.apply(x), -lam)
            bound += norm(space.comm, true - descent.cg.residual) / smallest
        if bound > enough * smallest:
            space.add(x - start)
        return x, bound / smallest

    def sketch(self, space: Subspace, lam: float, error: float) -> None:
        if self.budget.left <= 0:
            return
        self._unfinished = None
        descent, (smallest, largest) = self._descent(space, lam, False), self._trial.at(lam)
        rounding = RESIDUAL_ROUNDINGS * self.projector.pencil.noise * descent.first
        while True:
            left = min(descent.recent_gain(largest / smallest), descent.energy(smallest) ** 2)
            if left <= error * max(descent.first - descent.gains[-1], rounding):
                break
            self._iterate(descent)
        self.budget.steps += 1
        space.add(descent.cg.x)

    def _descent(self, space: Subspace, lam: float, derivative: bool) -> Descent:
        """The last one if it can go on: a new one would lose its momentum."""
        last, self._unfinished = self._unfinished, None
        if last and last[0] is space and last[1].lam == lam and not (derivative or self.setbacks):
            return last[1]
        x, upper, lower = space.residual(lam, derivative)
        return Descent(self.problem, lam, x * (not derivative), upper, lower)

    def _iterate(self, descent: Descent) -> None:
        if len(descent.lengths) >= iteration_limit(self.problem.A.cols):
            raise InnerFailure(f"conjugate gradients stall after {len(descent.lengths)} iterations")
        descent.iterate()
        self.projector.iterations += 1
