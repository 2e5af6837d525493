"""The first γ of a regularization, and what the inner solver knows of C."""

from contextlib import suppress

import numpy as np

from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.scale import Scale
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import MPI
from pjbd.tikhonov.problem import Problem

# Rows this long make AᵀA too full for a sparse factor of a large problem to pay.
LONG_ROWS = 30
# With this share of its entries A is dense, and a dense factor costs little beside a product.
DENSE_SHARE = 0.25
# If a trial solve needs no more iterations than this, no preconditioner is sought.
PLAIN_BUDGET = 300


def plain_may_do(problem: Problem) -> bool:
    """Whether to try without a preconditioner before any is built."""
    A, L, precond = problem.A, problem.L, problem.options.precond_kind
    if problem.small or not (A.entries and L.entries and L.has_rows) or user_options(PREFIX):
        return False
    dense = A.explicit and A.entries > DENSE_SHARE * A.rows * A.cols
    unfactored = not dense and A.entries > LONG_ROWS * A.rows
    return precond == "none" or (precond == "auto" and unfactored)


class Scaling(Scale):
    """Every method is collective."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.projector, problem.options.scale != "auto")
        self.problem, self.options = problem, problem.options
        self.last_tau: float | None = None

    def start(self, gamma: float | None, try_plain: bool = True) -> None:
        """Set the first γ: near `gamma`, if there is a wish."""
        projector, A, L = self.projector, self.projector.pencil.A, self.projector.pencil.L
        plain = False
        if try_plain and not self.fixed and plain_may_do(self.problem):
            # C is best conditioned about here, so it is cheapest to measure.
            with suppress(Singular):
                plain = projector.try_unpreconditioned(A.norm / L.norm, PLAIN_BUDGET)
        if not plain:
            self.begin(
                float(self.options.scale) if self.fixed else gamma or projector.pencil.balanced
            )
            return
        self.note_build()
        if gamma:
            self.move(gamma)

    def stretch(self) -> float:
        """A bound on ‖z‖ / ‖Cz‖ under a diagonal preconditioner, and otherwise 0."""
        self.follow_projector()
        if not self.diagonal:
            return 0.0
        projector, least = self.projector, 1.0
        if projector.selector.kind == "jacobi":
            least = projector.comm.allreduce(self.built_scales.min(initial=np.inf), MPI.MIN)
        return 1 / (projector.calibration.smallest * least)

    def tau(self, error: float) -> float:
        """For a projection within `error` of the right-hand side's norm; or the user's."""
        given = self.options.tau
        self.last_tau = float(max(self.projector.tau_for(error), EPS) if given == "auto" else given)
        return self.last_tau
