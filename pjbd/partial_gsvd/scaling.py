"""γ: its first value, its limits, and changing it."""

import numpy as np

from pjbd.inner.calibration import EPS, Singular
from pjbd.inner.projector import power_of_two, start_projector
from pjbd.inner.solve import InnerFailure
from pjbd.parallel.survey import ratio_range, typical_ratio
from pjbd.partial_gsvd.ritz import Scaling
from pjbd.partial_gsvd.sweeps import Cause, Stop, Sweeper

# The first γ over the balanced one. With a good preconditioner overshoot is almost free, and it
# saves a second factorization; many infinite values make it dear.
OVERSHOOT, MODEST_OVERSHOOT = 1024, 32
# Beyond this factor from every column's own ratio, one matrix is lost in the other's rounding.
REACH = 2.0**42
# After this many changes, the Ritz values no longer get a say; after twice as many, nothing does.
MOST_CHANGES = 60
# Inner iterations for eight digits above which they grow with γ.
WEAK = 60


class Scale:
    """`fixed` is the user's γ, which never moves. Methods are collective."""

    def __init__(self, sweeper: Sweeper, fixed: float | None) -> None:
        self.sweeper, self.projector, self.fixed = sweeper, sweeper.projector, fixed
        least, greatest = ratio_range(self.projector.A, self.projector.L, self.projector.balanced)
        self._lowest, self._highest = power_of_two(least / REACH), power_of_two(greatest * REACH)

    def start(self, many_infinite: bool) -> None:
        """Choose the first γ and its preconditioner."""
        projector = self.projector
        balanced = power_of_two(projector.balanced)
        if self.fixed is not None:
            start_projector(projector, self.fixed, fixed=True)
        elif self.sweeper.options.precond in ("none", "jacobi") or not projector.L.explicit:
            start_projector(projector, balanced, fixed=False)
        else:
            overshoot = MODEST_OVERSHOOT if many_infinite else OVERSHOOT
            start_projector(projector, balanced * overshoot, fixed=False)
            if projector.calibration.iterations > WEAK and projector.gamma > balanced:
                start_projector(projector, balanced, fixed=False)
        self._record()

    def levels(self) -> list[float]:
        """The values of γ at which C is well conditioned: for its largest columns, and for most."""
        balanced = self.projector.balanced
        typical = typical_ratio(self.projector.A, self.projector.L)
        return [balanced, typical] if typical < balanced / 100 else [balanced]

    def freedom(self) -> Scaling | None:
        """What the next sweep may ask of γ."""
        projector = self.projector
        if self.fixed is not None or len(self.sweeper.state.scales) > MOST_CHANGES:
            return None
        factored = projector.kind in ("cholesky", "amg")
        strong = projector.calibration.iterations <= (WEAK if factored else 2)
        return Scaling(self._lowest / projector.gamma, self._highest / projector.gamma, strong)

    def change(self, gamma: float) -> None:
        """Go as near to `gamma` as is allowed. Raises Stop where rounding bars the way."""
        projector = self.projector
        if self.fixed is not None:
            return
        endless = len(self.sweeper.state.scales) > 2 * MOST_CHANGES
        if endless or gamma > projector.gamma >= self._highest:
            raise Stop(Cause.ROUNDING)
        gamma = power_of_two(float(np.clip(gamma, self._lowest, self._highest)))
        if gamma == projector.gamma:
            return
        try:
            projector.set_scale(gamma)
        except (Singular, InnerFailure) as failure:
            # Rounding leaves a value that far out an error of about EPS times the ratio.
            ratio = max(gamma / projector.balanced, projector.balanced / gamma)
            if isinstance(failure, Singular) or EPS * ratio > min(self.sweeper.options.tol, 1e-6):
                raise Stop(Cause.ROUNDING) from None
            raise
        self._record()

    def _record(self) -> None:
        state = self.sweeper.state
        state.scales.append(self.projector.gamma)
        state.kappa = max(state.kappa, self.projector.kappa)
