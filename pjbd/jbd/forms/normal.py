"""Lanczos on T = (CᵀC)⁻¹AᵀA with full inner solves, so that θ = c².

It takes the place of the recurrence where a matrix is known only through its cross product.
"""

import numpy as np

from pjbd.errors import InputError
from pjbd.jbd.forms.form import Materials, Situation
from pjbd.jbd.forms.lanczos import Lanczos
from pjbd.parallel.precision import NEGLIGIBLE
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along

# An error in θ moves a cosine by more than itself, and by this much more at the end of a window.
ERROR_GROWTH = 10


class NormalEquations(Lanczos):
    name, stable = "normal", True

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        if self.pencil.null.implicit:
            raise InputError(
                "the cross products have a common null space that is too large to hold, and whose "
                "dependent columns could not be dropped. That takes entries in double precision, "
                "room for a factor, and neither --rank-tol nor a preconditioner of your own. "
                "Remove them, or give the factors A and L"
            )

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return not situation.projector.pencil.has_rows

    def rounding(self, locked: Array) -> float:
        """That of a cosine near zero, which is the root of a rounded θ."""
        return NEGLIGIBLE**0.5

    def leak(self) -> float:
        return self.projector.drift() ** 2

    def apply(self, Z: Array, error: float) -> tuple[Array, Array]:
        projector = self.projector
        tau = projector.tau_for(error / ERROR_GROWTH)
        W = np.array([projector.solve_upper(self.pencil.A.apply(z), tau) for z in Z])
        self.error = projector.error
        return W, along(self._normal.upper(Z), Z)

    def theta(self, c: Array) -> Array:
        return c**2

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        return theta, np.ones_like(theta)
