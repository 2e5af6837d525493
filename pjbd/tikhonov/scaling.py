"""Moving γ after λ at the least cost, and what the inner solver then knows of C."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pjbd.inner.calibration import EPS, Singular
from pjbd.inner.preconditioners import PREFIX
from pjbd.inner.projector import Projector, start_projector
from pjbd.inner.solve import InnerFailure
from pjbd.parallel.petsc_features import user_options
from pjbd.parallel.runtime import MPI
from pjbd.tikhonov.freedom import is_small
from pjbd.tikhonov.options import TikhonovOptions

# Rows this long make AᵀA too full for a sparse factor of a large problem to pay.
LONG_ROWS = 30
# If LSQR alone gains eight digits in so many iterations, no preconditioner is sought.
PLAIN_BUDGET = 300
# How far γ may fall or rise before the preconditioner is built and measured anew. A diagonal
# one is no better for being rebuilt; for a large γ, one made of LᵀL is.
DIAGONAL_REACH, OTHER_REACH = (1 / 3000, 30.0), (1 / 4, 4.0)


class Scaling:
    """Every method is collective."""

    def __init__(self, projector: Projector, options: TikhonovOptions) -> None:
        self.projector, self.options = projector, options
        self.fixed = options.scale != "auto"
        self.built = 0.0  # The γ for which the preconditioner was built.
        self.last_tau: float | None = None

    @property
    def direct(self) -> bool:
        """Not collective. Whether a solve costs a step or two, whatever τ is."""
        return self.projector.calibration.iterations <= 6

    def start(self, gamma: float | None) -> None:
        """Set the first γ: near `gamma`, if there is a wish."""
        projector, A, L = self.projector, self.projector.A, self.projector.L
        plain = False
        if not self.fixed and self._plain_may_do():
            # C is best conditioned about here, so it is cheapest to measure.
            with suppress(Singular):
                plain = projector.try_unpreconditioned(A.norm / L.norm, PLAIN_BUDGET)
        if not plain:
            first = float(self.options.scale) if self.fixed else gamma or projector.balanced
            start_projector(projector, first, self.fixed)
        self._note_build()
        if plain and gamma:
            self.move(gamma)

    def _plain_may_do(self) -> bool:
        A, L, precond = self.projector.A, self.projector.L, self.options.precond
        if is_small(self.projector) or not (A.entries and L.entries) or user_options(PREFIX):
            return False
        dense = A.explicit and A.entries > A.rows * A.cols / 4
        unfactored = not dense and A.entries > LONG_ROWS * A.rows
        return isinstance(precond, str) and (precond == "none" or precond == "auto" and unfactored)

    def _note_build(self) -> None:
        projector = self.projector
        self.built, self._measured = projector.gamma, projector.calibration
        least = projector.comm.allreduce(projector.scales.min(initial=np.inf), MPI.MIN)
        self._least_root = {"none": 1.0, "jacobi": least}.get(projector.kind)
        self._in_force = projector.calibration

    def _follow_projector(self) -> None:
        """A solve that fails gives the preconditioner up, and with it all that was measured."""
        projector = self.projector
        if projector.calibration is self._in_force:
            return
        if not projector.calibration.complete:  # No other would do: go back to what worked.
            projector.set_scale(self.built)
        self._note_build()

    def move(self, gamma: float, rebuild: bool = False) -> str:
        """Returns "", or why γ stays: C is singular to "rounding" there, or LSQR too "slow"."""
        self._follow_projector()
        projector, earlier = self.projector, self.projector.gamma
        if self.fixed or gamma == (self.built if rebuild else earlier) == earlier:
            return ""
        ratio, known = gamma / self.built, self._measured
        least, most = DIAGONAL_REACH if self._least_root else OTHER_REACH
        if not rebuild and not self.direct and least <= ratio <= most:
            # CᵀC lies between its old value and ratio² times that.
            norm, smallest = known.norm * max(ratio, 1), known.smallest * min(ratio, 1)
            self._in_force = replace(known, norm=norm, smallest=smallest)
            projector.rescale(gamma, self._in_force)
            return ""
        try:
            projector.set_scale(gamma)
        except (Singular, InnerFailure) as failure:
            projector.set_scale(self.built)
            self._note_build()
            return "rounding" if isinstance(failure, Singular) else "slow"
        self._note_build()
        return ""

    def stretch(self) -> float:
        """A bound on ‖z‖ / ‖Cz‖ under a diagonal preconditioner, and otherwise 0."""
        self._follow_projector()
        if not self._least_root:
            return 0.0
        return 1 / (self.projector.calibration.smallest * self._least_root)

    def tau(self, error: float) -> float:
        """For a projection within `error` of the right-hand side's norm; or the user's."""
        given = self.options.tau
        self.last_tau = float(max(self.projector.tau_for(error), EPS) if given == "auto" else given)
        return self.last_tau
