"""Solves with the cross product of the cheap matrix of a pair, which take no costly product.

Call the blocks of C = [A; γL] K, the costly one, and G. Let the columns of N span the null space
of G, with Q = KN orthonormal. Then M = GᵀG + KᵀQQᵀK is definite, and CᵀC − M is semidefinite. So M
is a preconditioner under which C has no singular value below 1, and nothing has to be measured.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from pjbd.inner.gram_solver import GramSolver, are_clear, less
from pjbd.inner.preconditioning.calibration import Calibration
from pjbd.inner.preconditioning.preconditioner import Preconditioner
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import dot, norm, on_root, total
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS, NEGLIGIBLE
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.operands import Operand

METRIC = "metric"  # The name of this preconditioner in checkpoints.
# The relative error of a solve with GᵀG, which is below that of any usual tolerance.
SOLVE_ERROR = 1e-13
# γ keeps the usual values at a tangent or a cotangent below the reciprocal of this. LSQR then
# takes about so many iterations.
MARGIN, ITERATIONS = 2, 30
# A well separated end takes fewer steps than these: so many, and so many more for each value.
USUAL_STEPS, USUAL_STEPS_A_VALUE = 200, 8
# Steps after which the smallest values of K are left to a γ beyond them, whatever that costs.
MOST_STEPS = 2000


class Metric:
    """If `dominant`, K is A, and the largest values are those that K stretches most.

    The rows of `null` hold N. Methods are collective.
    """

    def __init__(self, projector: Projector, solver: GramSolver) -> None:
        pencil = projector.pencil
        self._projector, self._solver, self.comm = projector, solver, pencil.comm
        self.dominant = pencil.costly is pencil.A
        self.costly, self.cheap = (pencil.A, pencil.L) if self.dominant else (pencil.L, pencil.A)
        self.null = self._gradients = solver.kernel[:0]
        self._weights = 1.0, 1.0  # K and G as multiples of the pair's own matrices.
        self.steps = 0

    @property
    def dimension(self) -> int:
        """Not collective. That of the space in which GᵀG is definite."""
        return self.costly.cols - len(self.null)

    def apply(self, z: Array) -> Array:
        """Kz."""
        return self._weights[0] * self.costly.apply(z)

    def apply_t(self, y: Array) -> Array:
        return self._weights[0] * self.costly.apply_t(y)

    def gram(self, z: Array) -> Array:
        """GᵀGz."""
        weight = self._weights[1]
        return weight * self.cheap.apply_t(weight * self.cheap.apply(z))

    def beside_null(self, z: Array) -> Array:
        """z with the same Gz, and with Kz orthogonal to Q."""
        return less(self.comm, z, self._gradients, self.null)

    def solve(self, y: Array) -> Array:
        """M⁻¹y, less its part along N."""
        z = self._solver.solve(less(self.comm, y, self.null, self._gradients), SOLVE_ERROR)
        return self.beside_null(z / self._weights[1] / self._weights[1])

    def _inverse(self, Y: Array) -> Array:
        solved = np.reshape([self.solve(y) for y in Y], Y.shape)
        return solved + total(self.comm, along(Y, self.null)) @ self.null

    def find_null_space(self) -> bool:
        """False unless G clearly vanishes on it, and K clearly does not."""
        K, G, solver = self.costly, self.cheap, self._solver
        if not len(solver.kernel):
            return True
        # One step of refinement takes each down to the rounding of G.
        remove = solver.inner.pencil.null.remove
        kernel = np.array([x - remove(self.solve(self.gram(x))) for x in solver.kernel])
        if not all([G.counts_as_zero(x, np.ones(len(x))) for x in kernel]):
            return False
        if not are_clear(K, images := K.apply_block(kernel)):
            return False
        gram = total(self.comm, along(images, images))
        mixing = on_root(self.comm, lambda: la.inv(la.cholesky(gram, lower=True)))
        self.null, self._gradients = mixing @ kernel, K.apply_t_block(mixing @ images)
        return True

    def natural_scale(self) -> float:
        """A γ beyond the values at the costly end; 0 if there are none. It takes one product."""
        K = self.costly
        y = K.random_gradient(0, 1)
        frobenius = abs(dot(self.comm, y, self.solve(y))) ** 0.5
        left = norm(self.comm, less(self.comm, y, self.null, self._gradients))
        if not frobenius or left <= max(NEGLIGIBLE, K.zero_share) * K.rows**0.5 * norm(
            self.comm, y
        ):
            return 0.0
        typical = frobenius / K.rank_bound**0.5
        return power_of_two(MARGIN * frobenius if self.dominant else 1 / (MARGIN * typical))

    def install(self, gamma: float) -> None:
        """Make M the projector's preconditioner, at this γ."""
        self._weights = (1.0, gamma) if self.dominant else (gamma, 1.0)
        self.null, self._gradients = (
            self.null / self._weights[0],
            self._gradients * self._weights[0],
        )
        selector, name = self._solver.inner.selector, self.cheap.name
        method = f"{selector.method} of {name}ᵀ{name} alone"
        preconditioner = Preconditioner(selector.kind, method, self._inverse, metric=self)
        preconditioner.owned.append(self._solver)
        # The norm is a guess. It enters a solve only through its product with τ, where it cancels.
        known = Calibration(float(np.hypot(1, 1 / MARGIN)), 1.0, np.inf, ITERATIONS, True)
        self._projector.assume(gamma, METRIC, preconditioner, known)

    def is_outlasted(self, values: int) -> bool:
        """Whether the steps for so many values have cost as many products as K's entries would.

        With the entries there can be a factor, and a shift. So neither way wastes more than half.
        """
        usual = USUAL_STEPS + USUAL_STEPS_A_VALUE * values
        return self.steps > usual and self.steps > self._steps_for_entries

    @cached_property
    def _steps_for_entries(self) -> float:
        steps = self.costly.products_for_entries() / 2
        return steps if self.dominant else min(steps, MOST_STEPS)


def start_with_metric(projector: Projector, gamma: float | None = None) -> bool:
    """Collective. Set the projector up with a Metric, by default at a γ of its own choice.

    After False the pair does not suit, and the projector is as it was.
    """
    pencil = projector.pencil
    cheap: Operand = pencil.L if pencil.costly is pencil.A else pencil.A
    if not (pencil.costly and pencil.costly.rank_bound and pencil.has_rows):
        return False
    if cheap.coarse or cheap.eps > EPS or pencil.null.columns:
        return False
    solver, installed = GramSolver(projector, cheap), False
    metric = Metric(projector, solver)
    try:
        suits = solver.start() and metric.find_null_space()
        if suits and (gamma := gamma or metric.natural_scale()):
            metric.install(gamma)
            installed = True
    except Stop as stop:
        if stop.cause is Cause.INTERRUPTED:
            raise
    finally:
        if not installed:
            solver.destroy()
    return installed
