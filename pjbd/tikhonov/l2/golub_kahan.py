"""Refining by Golub–Kahan bidiagonalization in the inner product of LᵀL: the process for γ = ∞.

A step is one product with A, one with Aᵀ and a solve with LᵀL. It is taken as (LᵀL)⁺g, for the
gradient g at the projected solution. Whatever λ is, that gives the next vector of one Krylov
space, and it bounds the error too.
"""

from typing import Any

import numpy as np

from pjbd.inner.gram_solver import GramSolver, are_clear
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.refiner import RESIDUAL_ROUNDINGS, SHARE_LEFT, Refiner
from pjbd.tikhonov.l2.subspace import Subspace
from pjbd.tikhonov.problem import Problem
from pjbd.tikhonov.right_hand_side import RightHandSide

# The space takes about so many vectors for each unit of the stable rank ‖A‖²_F / ‖A‖²₂, as measured
# on blurs, scans and PDE solves. Where that is too many, gradients on [A; λL] take fewer products.
VECTORS_A_RANK = 8
# The solves with LᵀL. A larger error would add vectors that the Krylov space does not hold.
SOLVE_ERROR = 1e-8
# Inverse iterations for the least singular value of L, and by how much they may overestimate it.
INVERSE_ITERATIONS, ESTIMATE_MARGIN = 4, 1.25
# A round ends after so many steps, so that there is a state to save, and λ is chosen anew.
STEPS_A_ROUND = 12


class GolubKahan(Refiner):
    universal = True

    def __init__(self, problem: Problem, solver: GramSolver, rhs: RightHandSide) -> None:
        self.problem, self.comm, self.L = problem, problem.comm, problem.L
        self._solver = solver
        # A few random products may all but miss the largest singular vector, which b does not.
        self._frobenius = max(norm(self.comm, problem.A.column_norms), rhs.fitted)
        z = self.L.random_right(0)
        for _ in range(INVERSE_ITERATIONS):
            z = self._solve(z / (norm(self.comm, z) or 1))[0]
        self._inverse_norm = ESTIMATE_MARGIN * norm(self.comm, z) ** 0.5  # ‖L⁺‖
        # About the largest finite value of the pair, from which the search descends.
        super().__init__(self._solve(rhs.gradient)[1] or problem.pencil.balanced)

    @classmethod
    def if_suited(cls, problem: Problem, rhs: RightHandSide) -> "GolubKahan | None":
        """An operator is taken to be costly, and L to be cheap if it has entries."""
        A, L, comm, projector = problem.A, problem.L, problem.comm, problem.projector
        most = problem.limits.krylov_vectors
        # ‖Aᵀb‖ stands in for ‖A‖₂, as the largest singular vectors dominate b.
        stable_rank = (norm(comm, A.column_norms) / rhs.fitted) ** 2
        if A.explicit or not L.explicit or min(A.rows, VECTORS_A_RANK * stable_rank) > most:
            return None
        solver = projector.pencil.adopt(GramSolver(projector, L))
        try:
            suits = solver.start() and are_clear(A, A.apply_block(solver.kernel))
            return cls(problem, solver, rhs) if suits else None
        except Stop as stop:
            if stop.cause is Cause.INTERRUPTED:
                raise
            return None

    def serves(self, gamma: float, size: int) -> bool:
        return size < self.problem.limits.krylov_vectors

    def settings(self) -> dict[str, Any]:
        inner = self._solver.inner
        method = {"method": "golub-kahan", "scale": np.inf, "tau": None, "kappa": inner.kappa}
        return method | {"precond": inner.selector.kind, "precond_method": inner.selector.method}

    def _solve(self, g: Array) -> tuple[Array, float]:
        """z = (LᵀL)⁺g, and ‖Lz‖."""
        z = self._solver.beside_kernel(self._solver.solve(g, SOLVE_ERROR))
        return z, self.L.length(self.L.apply(z))

    def _look(self, space: Subspace, lam: float) -> tuple[Array, Array]:
        """The y of the projected solution, and the next vector. Sets `energy`."""
        if not space.size:
            for vector in self._solver.kernel:
                space.add(vector)
        y = space.minimizer(lam)
        z, length = self._solve(space.gradient(y, lam))
        # The space holds the null vectors, so ‖Ce‖² = gᵀe ≤ ‖Lz‖ ‖Le‖ ≤ ‖Lz‖ ‖Ce‖ / λ.
        self.energy = length / lam
        return y, z

    def _step(self, space: Subspace, z: Array) -> bool:
        """Whether the space has grown."""
        size, budget = space.size, self.problem.budget
        if self.problem.projector.control.halted():
            raise Stop(Cause.INTERRUPTED)
        if budget.left > 0 and self.serves(self.gamma, size):
            space.add(z)
            budget.steps += 1
        return space.size > size

    def refine(
        self, space: Subspace, lam: float, derivative: bool = False, enough: float = 0.0
    ) -> tuple[Array, float]:
        y, z = self._look(space, lam)
        stretch = max(space.stretch(lam), self._inverse_norm / lam)
        # What rounding hides in r and in Aᵀr.
        noise, residual = self.problem.pencil.noise, space.norms(y)[0]
        hidden = RESIDUAL_ROUNDINGS * noise * (1 + self._frobenius * stretch * residual)
        goal = max(enough / stretch - hidden, hidden, SHARE_LEFT**2 * self.energy)
        for _ in range(STEPS_A_ROUND):
            if self.energy <= goal or not self._step(space, z):
                break
            y, z = self._look(space, lam)
        stretch = max(space.stretch(lam), stretch)
        return space.combine(y), stretch * (self.energy + hidden)

    def sketch(self, space: Subspace, lam: float, error: float) -> None:
        while True:
            y, z = self._look(space, lam)
            residual, seminorm = space.norms(y)
            # For a probe, 1 − least is the share of the degrees of freedom that x has.
            least = residual**2 + (lam * seminorm) ** 2
            goal = max(error * min(least, 1 - least), self.problem.pencil.noise**2)
            if space.size and self.energy**2 <= goal or not self._step(space, z):
                return
