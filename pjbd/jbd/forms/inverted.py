"""Shift and invert: block Lanczos on T = (c₀²CᵀC − AᵀA)⁻¹CᵀC, so that θ = 1 / (c₀² − c²).

c₀ is the cosine of the shift.
"""

import numpy as np

from pjbd.inner.factors.factor import USUAL_BLOCK
from pjbd.jbd.forms.form import Materials, Situation
from pjbd.jbd.forms.lanczos import Lanczos, blocked_sizes
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along


class Inverted(Lanczos):
    name = "shifted"

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        assert materials.shifted is not None
        self._shifted, self._exact = materials.shifted, materials.exact
        self._square = 1 / (1 + (self._normal.gamma / self._shifted.shift) ** 2)

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return situation.shifted

    @classmethod
    def sizes(cls, situation: Situation, want: int, room: int, fixed: bool) -> tuple[int, int]:
        # At an end, a block is slower to close in on a cluster.
        blocked = situation.interior or situation.hints
        return blocked_sizes(situation, want, room, fixed, USUAL_BLOCK) if blocked else (room, 1)

    def apply(self, Z: Array, error: float) -> tuple[Array, Array]:
        images = self.gram(Z)
        W = self._shifted.solve(images, error, self._exact) / (1 - self._square)
        return W, along(W, images)

    def theta(self, c: Array) -> Array:
        return 1 / (self._square - c**2)

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        distance = 1 / np.where(np.abs(theta) > 1, theta, np.copysign(1.0, theta))
        return self._square - distance, distance**2

    def newest_weights(self, theta: Array, tails: Array) -> Array:
        """One more product with T makes the residual small, and it is free."""
        return tails / theta[:, None]
