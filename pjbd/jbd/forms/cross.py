"""Block Lanczos on T = M⁻¹AᵀA for a near-exact M ≈ CᵀC, so that θ = c²."""

import numpy as np

from pjbd.jbd.forms.form import Materials, Situation, Streams
from pjbd.jbd.forms.lanczos import Lanczos, blocked_sizes
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along

# A factor with a smaller defect takes vectors so far that a few exact steps finish them.
LARGEST_DEFECT = 1e-4


class Cross(Lanczos):
    name, counts_by = "cross", 2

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

    def leak(self) -> float:
        """T is self-adjoint only up to the drift, which couples all its Ritz values."""
        return self.projector.drift() ** 2

    def random_starts(self, count: int, streams: Streams) -> Array:
        """M⁻¹Aᵀg, whose weights are c N(0, 1). It is as far on as a step would take another."""
        self._drawn, A = count, self.pencil.A
        gradients = np.array([A.random_gradient(self._seed, streams()) for _ in range(count)])
        return self.projector.precondition_block(gradients)

    def apply(self, Z: Array, error: float) -> tuple[Array, Array]:
        images = self._normal.upper(Z)
        return self.projector.precondition_block(images), along(images, Z)

    def gram(self, Z: Array) -> Array:
        return self._gram(Z)

    def theta(self, c: Array) -> Array:
        return c**2

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        return theta, np.ones_like(theta)
