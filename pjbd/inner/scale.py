"""Moving γ at the least cost, for every driver."""

from dataclasses import replace

from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.control import Cause

# How far γ may fall or rise before the preconditioner is built and measured anew. A diagonal
# one is no better for being rebuilt; for a large γ, one made of LᵀL is.
DIAGONAL_REACH, OTHER_REACH = (1 / 3000, 30.0), (1 / 4, 4.0)
# With at most so many iterations for eight digits, the cost of a solve hardly depends on τ.
DIRECT_ITERATIONS = 6


class Scale:
    """A `fixed` γ is the user's, and never moves. Every method is collective."""

    def __init__(self, projector: Projector, fixed: bool) -> None:
        self.projector, self.fixed = projector, fixed
        self.built = 0.0  # The γ for which the preconditioner was built.

    @property
    def direct(self) -> bool:
        """Not collective."""
        return self.projector.calibration.iterations <= DIRECT_ITERATIONS

    @property
    def diagonal(self) -> bool:
        """Not collective."""
        return self.projector.selector.kind in ("none", "jacobi")

    def begin(self, gamma: float) -> None:
        """Set the first γ. Unless it is fixed, it gives way if C is singular there."""
        start_projector(self.projector, gamma, self.fixed)
        self.note_build()

    def resume(self, gamma: float) -> None:
        """Set a γ that has worked before."""
        start_projector(self.projector, gamma, fixed=True)
        self.note_build()

    def note_build(self) -> None:
        projector = self.projector
        self.built, self.built_scales = projector.gamma, projector.scales
        self._measured = self._in_force = projector.calibration

    def follow_projector(self) -> None:
        """A solve that fails gives the preconditioner up, and with it all that was measured."""
        projector = self.projector
        if projector.calibration is self._in_force:
            return
        if not projector.calibration.complete:  # No other would do: go back to what worked.
            projector.set_scale(self.built)
        self.note_build()

    def move(self, gamma: float, rebuild: bool = False) -> Cause | None:
        """Returns None, or why γ has gone back to `built`: ROUNDING or INNER."""
        self.follow_projector()
        projector, earlier = self.projector, self.projector.gamma
        if self.fixed or gamma == (self.built if rebuild else earlier) == earlier:
            return None
        ratio, known = gamma / self.built, self._measured
        least, most = DIAGONAL_REACH if self.diagonal else OTHER_REACH
        if not rebuild and not self.direct and least <= ratio <= most:
            # CᵀC lies between its old value and ratio² times that.
            norm, smallest = known.norm * max(ratio, 1), known.smallest * min(ratio, 1)
            self._in_force = replace(known, norm=norm, smallest=smallest)
            projector.rescale(gamma, self._in_force)
            return None
        cause = None
        try:
            projector.set_scale(gamma)
        except (Singular, InnerFailure) as failure:
            cause = Cause.ROUNDING if isinstance(failure, Singular) else Cause.INNER
            projector.set_scale(self.built)
        self.note_build()
        return cause
