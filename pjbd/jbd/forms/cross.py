"""Block Lanczos on T = M⁻¹AᵀA for a near-exact M ≈ CᵀC, so that θ = c²."""

import numpy as np

from pjbd.jbd.forms.form import Materials, Situation
from pjbd.jbd.forms.lanczos import Lanczos, blocked_sizes
from pjbd.parallel.runtime import Array

# A factor with a smaller defect takes vectors so far that a few exact steps finish them.
LARGEST_DEFECT = 1e-4


class Cross(Lanczos):
    name = "cross"

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        # T is self-adjoint under M itself, whatever its defect.
        self._gram = self.projector.approximation or self._normal.gram

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        near_exact = situation.projector.calibration.defect <= LARGEST_DEFECT
        return situation.fast and near_exact and not situation.exact

    @classmethod
    def sizes(cls, situation: Situation, want: int, room: int, fixed: bool) -> tuple[int, int]:
        return blocked_sizes(situation, want, room, fixed, situation.projector.block)

    def cross_error(self) -> float:
        return self.projector.drift()

    def apply(self, Z: Array, error: float) -> tuple[Array, Array | None]:
        images = self._normal.upper(Z)
        return self.projector.precondition_block(images), images

    def gram(self, Z: Array) -> Array:
        return self._gram(Z)

    def theta(self, c: Array) -> Array:
        return c**2

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        return theta, np.ones_like(theta)
