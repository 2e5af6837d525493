"""Refining by the joint bidiagonalization of {A, γL}, with γ near λ."""

from typing import Any

import numpy as np

from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.refiner import (
    LAST_SOLVE_SHARE,
    RESIDUAL_ROUNDINGS,
    SAMPLE_MARGIN,
    SHARE_LEFT,
    Refiner,
)
from pjbd.tikhonov.l2.scaling import Scaling
from pjbd.tikhonov.l2.subspace import Subspace

# An inner solve leaves at most this share of the residual's norm, so that one traces a curve.
TRACING_ERROR = 0.3
# Steps of the recurrence after each start, where solves are exact enough to sustain it.
RUN_STEPS = 3
# The error of their projections: at τ's floor they would cost more and span the same space.
RUN_ERROR = 1e-6


class ProcessRefiner(Refiner):
    """Runs the process from b at first, and from then on from the true residual.

    In exact arithmetic the projection of that residual is the process's next vector, whatever
    λ is, and after a change of γ it continues a rational Krylov space. With a loose τ it also
    makes up for the errors of earlier solves, so none of them needs more than a digit or two.
    """

    def __init__(self, scaling: Scaling) -> None:
        self.scaling, self.projector = scaling, scaling.projector
        self.budget = scaling.problem.budget
        self.process = Recurrence(self.projector, capacity=RUN_STEPS + 2)

    @property
    def gamma(self) -> float:
        return self.projector.gamma

    @property
    def built(self) -> float:
        return self.scaling.built

    @property
    def direct(self) -> bool:
        return self.scaling.direct

    def settings(self) -> dict[str, Any]:
        projector = self.projector
        return {
            "scale": projector.gamma,
            "tau": self.scaling.last_tau,
            "kappa": projector.kappa,
            "precond": projector.selector.kind,
            "precond_method": projector.selector.method,
        }

    def move(self, gamma: float, rebuild: bool) -> Cause | None:
        return self.scaling.move(gamma, rebuild)

    def refine(
        self, space: Subspace, lam: float, derivative: bool = False, enough: float = 0.0
    ) -> tuple[Array, float]:
        projector, scaling, comm = self.projector, self.scaling, self.projector.comm
        stretch = scaling.stretch()  # First, since it may change γ.
        x, r = self._residual(space, lam, derivative)
        # The error is (AᵀA + λ²LᵀL)⁻¹Cᵀr, and the inner solver has γ in place of λ.
        ratio = (projector.gamma / lam) ** 2
        bound = float(projector.gradient_bounds(projector.C.apply_t(r)[None])[0])
        residual = terms = projector.C.length(r)
        if not (L := space.L).has_rows:
            terms += lam * norm(comm, L.column_norms * x)  # Kx rounds before it cancels.
        # What rounding hides in r and in Cᵀr, to which LSQR's own norms are blind.
        hidden = RESIDUAL_ROUNDINGS * projector.pencil.noise * (1 + projector.kappa * terms)
        gain = max(ratio, 1) * stretch
        estimate = gain * (bound + hidden) if stretch else np.inf if bound else 0.0
        self.energy = max(ratio, 1) * bound
        if estimate <= enough or self.budget.left <= 0:
            return x, estimate
        wanted = max(
            SHARE_LEFT ** (1 + 2 * self.setbacks) * bound,
            min(LAST_SOLVE_SHARE * enough / gain, bound / 2) if stretch else 0.0,
        )
        tau = scaling.tau(min(wanted / residual, TRACING_ERROR))
        process, first = self.process, not space.size
        process.reset()
        size = process.start_left(space.b, tau) if first else process.start(projector.solve(r, tau))
        self.energy = min(self.energy, max(ratio, 1) * (size + projector.error))
        if size:
            unsure = abs(1 - ratio) * size + max(ratio, 1) * projector.error
            if stretch and (corrected := stretch * unsure + gain * hidden) <= enough:
                return x + size * process.Z[0], corrected
            length = norm(comm, process.Z[0])
            stretch = stretch or max(length, space.stretch(projector.gamma))
            # The noise of an operator need not differ from one product to the next.
            unsure += hidden * (projector.pencil.noise > EPS)
            estimate = min(estimate, SAMPLE_MARGIN * size * length + stretch * unsure)
        if estimate > enough:
            self._run(space)
        return x, estimate

    def _residual(self, space: Subspace, lam: float, derivative: bool) -> tuple[Array, Array]:
        """x, and the r for which Cᵀr is the residual of its normal equations."""
        C = self.projector.C
        x, upper, lower = space.residual(lam, derivative)
        return x, C.stack(upper, lam / C.gamma * lower)

    def _run(self, space: Subspace) -> None:
        """Move the process's vectors into the space."""
        process, scaling = self.process, self.scaling
        exact = scaling.direct or scaling.options.tau != "auto"
        length = min(RUN_STEPS * exact, self.budget.left - 1)
        while process.steps < length and not process.exhausted and all(process.beta):
            process.step(scaling.tau(RUN_ERROR))
        for z in process.Z:
            space.add(z)
        self.budget.steps += process.steps + 1
