"""Lanczos on T = −γ²(AᵀA)⁻¹LᵀL for a diagonal AᵀA, so that θ = 1 − 1/c². It needs no solve.

A product is then cheaper than reading the basis, so a step takes a polynomial of T.
"""

from dataclasses import astuple

import numpy as np

from pjbd.jbd.basis import FRESH_STREAMS
from pjbd.jbd.chebyshev import Filter, surveyed_filter
from pjbd.jbd.forms.form import Goal, Materials, Situation
from pjbd.jbd.forms.lanczos import Lanczos
from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along

# The filter leaves so many times as many values undamped as the basis can hold.
UNDAMPED = 2


class Diagonal(Lanczos):
    name = "diagonal"

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        self._squares = self.pencil.A.column_norms**2
        self._factors = -(self._normal.gamma**2) / self._squares
        self._filter = Filter()

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        A = situation.projector.pencil.A
        suits = A.has_diagonal_gram and A.filled_columns == A.cols
        # Where a better preconditioner than a diagonal pays, the other forms take fewer steps.
        suits = suits and situation.projector.selector.kind == "jacobi"
        return situation.fast and situation.goal is Goal.FIND and suits and not situation.exact

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        A = self.pencil.A
        if self.pencil.L.explicit:  # The products with an operator are to be saved.
            z = A.random_right(self._seed, FRESH_STREAMS - 1) / A.column_norms
            share = (len(locked) + UNDAMPED * room) / A.cols
            self._filter = surveyed_filter(A.comm, self._product, self._squares, z, share)
        return super().start(locked, vectors, room)

    def step_cost(self, want: int, block: int) -> tuple[float, float]:
        return 1.0, 1 / self._filter.degree

    def _product(self, Z: Array) -> Array:
        images = self._normal.lower(Z)
        images *= self._factors
        return images

    def apply(self, Z: Array, error: float) -> tuple[Array, Array]:
        W = self._filter.apply(self._product, Z)
        return W, along(W, self.gram(Z))

    def gram(self, Z: Array) -> Array:
        return Z * self._squares

    def theta(self, c: Array) -> Array:
        return self._filter(1 - 1 / c**2)

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        theta, ratio = self._filter.inverse(theta)
        squares = 1 / (1 - np.minimum(theta, 0))
        return squares, ratio * squares**1.5

    def snapshot(self) -> Snapshot:
        saved = super().snapshot()
        saved.small["filter"] = np.array(astuple(self._filter))
        return saved

    def restore(self, saved: Snapshot, room: int) -> None:
        super().restore(saved, room)
        centre, radius, degree = saved.small.get("filter", astuple(Filter()))
        self._filter = Filter(centre, radius, int(degree))
