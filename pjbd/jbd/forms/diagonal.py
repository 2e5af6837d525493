"""Lanczos on T = −γ²(AᵀA)⁻¹LᵀL for a diagonal AᵀA, so that θ = 1 − 1/c². It needs no solve."""

import numpy as np

from pjbd.jbd.forms.form import Goal, Materials, Situation
from pjbd.jbd.forms.lanczos import Lanczos
from pjbd.parallel.runtime import Array


class Diagonal(Lanczos):
    name = "diagonal"

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        self._squares = self.pencil.A.column_norms**2

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        A = situation.projector.pencil.A
        suits = A.has_diagonal_gram and A.filled_columns == A.cols
        # Where a better preconditioner than a diagonal pays, the other forms take fewer steps.
        suits = suits and situation.projector.selector.kind == "jacobi"
        return situation.fast and situation.goal is Goal.FIND and suits and not situation.exact

    def apply(self, Z: Array, error: float) -> tuple[Array, Array | None]:
        images = self._normal.lower(Z)
        images *= -(self._normal.gamma**2)
        return images / self._squares, images

    def gram(self, Z: Array) -> Array:
        return Z * self._squares

    def theta(self, c: Array) -> Array:
        return 1 - 1 / c**2

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        squares = 1 / (1 - np.minimum(theta, 0))
        return squares, squares**1.5
