"""Growing a subspace toward the solution for one λ, and measuring how far that still is."""

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import norm
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.scaling import Scaling
from pjbd.tikhonov.subspace import Subspace

# An inner solve leaves at most this share of the correction that it is after.
LEFT = 0.1
# And at most this share of the residual's norm, which makes one solve enough to trace a curve.
ROUGH = 0.3
# Steps of the recurrence after each start, where solves are exact enough to sustain it.
RUN = 3
ROUNDING = 2 * EPS
# Near rounding, a computed correction is only one sample of the error.
MARGIN = 3.0


class Refiner:
    """Runs the process from b at first, and from then on from the true residual.

    In exact arithmetic the projection of that residual is the process's next vector, whatever
    λ is, and after a change of γ it continues a rational Krylov space. With a loose τ it also
    makes up for the errors of earlier solves, so none of them needs more than a digit or two.
    Methods are collective.
    """

    def __init__(self, scaling: Scaling, cap: int) -> None:
        self.scaling, self.projector, self.cap = scaling, scaling.projector, cap
        self.process = Recurrence(self.projector, capacity=RUN + 2)
        self.steps = 0
        self.energy = 0.0  # A bound on ‖Ce‖ for the error e that `refine` last looked at.
        self.setbacks = 0  # Each makes the solves two digits tighter.

    def refine(
        self, space: Subspace, lam: float, derivative: bool = False, enough: float = 0.0
    ) -> tuple[Array, float]:
        """An x(λ), and an estimate of its error in the 2-norm.

        Unless that is at most `enough`, the space then grows toward x, or toward dx / d log λ.
        """
        projector, scaling, comm = self.projector, self.scaling, self.projector.comm
        stretch = scaling.stretch()  # First, since it may change γ.
        x, r = self._residual(space, lam, derivative)
        # The error is (AᵀA + λ²LᵀL)⁻¹Cᵀr, and the inner solver has γ in place of λ.
        ratio = (projector.gamma / lam) ** 2
        bound, residual = projector.projection_bound(r), norm(comm, r)
        # What rounding hides in r and in Cᵀr, to which LSQR's own norms are blind.
        hidden = ROUNDING * (1 + projector.kappa * residual)
        gain = max(ratio, 1) * stretch
        estimate = gain * (bound + hidden) if stretch else np.inf if bound else 0.0
        self.energy = max(ratio, 1) * bound
        if estimate <= enough or self.steps >= self.cap:
            return x, estimate
        wanted = max(
            LEFT ** (1 + 2 * self.setbacks) * bound,
            min(0.8 * enough / gain, bound / 2) if stretch else 0.0,
        )
        tau = scaling.tau(min(wanted / residual, ROUGH))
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
            estimate = min(estimate, MARGIN * size * length + stretch * unsure)
        if estimate > enough:
            self._run(space, max(ratio, 1 / ratio) ** 0.5)
        return x, estimate

    def _residual(self, space: Subspace, lam: float, derivative: bool) -> tuple[Array, Array]:
        """x, and the r for which Cᵀr is the residual of its normal equations, or of theirs."""
        C, (y, slope) = self.projector.C, space.solution(lam)
        x = space.combine(y)
        if derivative:
            change = space.combine(slope)
            upper, lower = -C.A.apply(change), C.L.apply(change + 2 * x)
        else:
            upper, lower = space.b - C.A.apply(x), C.L.apply(x)
        return x, C.stack(upper, -lam * (lam / C.gamma) * lower)

    def _run(self, space: Subspace, mismatch: float) -> None:
        """Move the process's vectors into the space."""
        process, scaling = self.process, self.scaling
        exact = scaling.direct or scaling.options.tau != "auto"
        # Far from γ it takes many steps, and the small problem is not worth solving after each.
        length = max(RUN, space.size // 8 * (mismatch > 10)) * exact
        length = min(length, self.cap - self.steps - 1)
        while process.steps < length and not process.exhausted and all(process.beta):
            process.step(scaling.tau(1e-6))
        for z in process.Z:
            space.add(z)
        self.steps += process.steps + 1
