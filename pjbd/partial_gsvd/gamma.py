"""γ for one run of the phases: its limits, and going as near to a wish as they allow."""

import numpy as np

from pjbd.inner.scale import Scale
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.pencil.balance import near, power_of_two, ratio_range

# Beyond this factor from every column's own ratio, one matrix is lost in the other's rounding.
REACH = 2.0**42
# After this many changes, the Ritz values no longer get a say; after twice as many, nothing does.
MOST_CHANGES = 60
# Inner iterations for eight digits above which they grow with γ: with a factor or multigrid,
# and with a diagonal.
WEAK, WEAK_DIAGONAL = 60, 2
# The largest s that the first γ may give to what counts as zero of L.
TRIVIAL_SINE = 1e-3
# Where rounding alone leaves a value this error, inner solves that fail are not to blame.
LOST = 1e-6


class Gamma:
    """Methods are collective."""

    def __init__(self, scale: Scale, tol: float) -> None:
        self.scale, self.projector, self.fixed, self._tol = scale, scale.projector, scale.fixed, tol
        self._changes = 0
        projector = self.projector
        least, greatest = ratio_range(
            projector.pencil.A, projector.pencil.L, projector.pencil.balanced
        )
        self._lowest, self._highest = power_of_two(least / REACH), power_of_two(greatest * REACH)

    def begin(self, gamma: float, overshoot: float = 1.0) -> None:
        """Start at that multiple of `gamma`, unless the inner solves are the worse for it."""
        projector = self.projector
        # Further out, the null space of L would show as values.
        overshoot = power_of_two(
            min(overshoot, max(TRIVIAL_SINE / projector.pencil.L.zero_share, 1))
        )
        self.scale.begin(gamma * overshoot)
        if overshoot > 1 and projector.gamma > gamma and not self.free_overshoot:
            self.scale.begin(gamma)

    @property
    def free_overshoot(self) -> bool:
        """Not collective. The inner work does not grow with γ."""
        weak = WEAK if self.projector.selector.kind in ("cholesky", "amg") else WEAK_DIAGONAL
        return self.projector.calibration.iterations <= weak

    def leeway(self) -> tuple[float, float]:
        """Not collective. The least and greatest factor by which a sweep may have γ moved."""
        if self.fixed or self._changes > MOST_CHANGES:
            return 1.0, 1.0
        gamma = self.projector.gamma
        return min(self._lowest / gamma, 1.0), max(self._highest / gamma, 1.0)

    def move(self, gamma: float, needed: bool = True) -> None:
        """Go as near to `gamma` as is allowed. If it is `needed`, a barred way raises Stop."""
        projector, earlier = self.projector, self.projector.gamma
        if self.fixed or gamma == earlier:
            return
        if self._changes > 2 * MOST_CHANGES or (needed and gamma > earlier >= self._highest):
            raise Stop(Cause.ROUNDING)
        gamma = power_of_two(float(np.clip(gamma, self._lowest, self._highest)))
        if gamma == earlier:
            return
        self._changes += 1
        if (cause := self.scale.move(gamma, rebuild=True)) is None:
            return
        if needed:
            rounding = EPS * max(
                gamma / projector.pencil.balanced, projector.pencil.balanced / gamma
            )
            if cause is Cause.ROUNDING or rounding > min(self._tol, LOST):
                raise Stop(Cause.ROUNDING)
            raise projector.failure()
        # The limit closes in on the γ that works.
        halfway = earlier if near(gamma, earlier) else power_of_two((gamma * earlier) ** 0.5)
        if gamma > earlier:
            self._highest = halfway
        else:
            self._lowest = halfway
        self.move(halfway, needed=False)
