"""The method of conjugate gradients on distributed vectors, one step at a time.

PETSc's own cannot serve: the callers stop on quantities of their own, store the iteration in
checkpoints, or are after the direction on which it breaks down.
"""

from collections.abc import Callable

import numpy as np

from pjbd.parallel.agree import dot
from pjbd.parallel.runtime import Array, Comm

# A null vector is polished until it leaves this share of what rounding may.
POLISHED = 0.05

Map = Callable[[Array], Array]
# Gives Sp and the curvature pᵀSp, which some callers have more cheaply or more accurately.
CurvedMap = Callable[[Array], tuple[Array, float]]


def with_curvature(comm: Comm, apply: Map) -> CurvedMap:
    def curved(p: Array) -> tuple[Array, float]:
        image = apply(p)
        return image, dot(comm, p, image)

    return curved


class ConjugateGradients:
    """Solves Sx = y from x = 0 under a preconditioner M. Methods are collective.

    `residual` is y − Sx, and `rho` is its squared norm under M⁻¹. The caller decides when to stop.
    `precondition` must return a new array.
    """

    def __init__(self, comm: Comm, apply: CurvedMap, precondition: Map, y: Array) -> None:
        self.comm, self._apply, self._precondition = comm, apply, precondition
        self.x, self.residual = np.zeros_like(y), np.array(y)
        self.direction = precondition(self.residual)
        self.rho = dot(comm, self.residual, self.direction)
        # The last step's length along the direction, and the factor by which it changed `rho`.
        self.length = self.ratio = 0.0

    def step(self) -> bool:
        """Returns False, and changes nothing, if S has no positive curvature along `direction`."""
        if moved := self.advance():
            self.turn()
        return moved

    def advance(self) -> bool:
        """The first half of a step. The caller may then replace `residual` by a recomputed one."""
        image, curvature = self._apply(self.direction)
        if not (curvature > 0 and self.rho):
            return False
        self.length = self.rho / curvature
        self.x += self.length * self.direction
        self.residual -= self.length * image
        return True

    def turn(self) -> None:
        """The second half, which finds the next direction."""
        preconditioned = self._precondition(self.residual)
        rho = dot(self.comm, self.residual, preconditioned)
        self.rho, self.ratio = rho, rho / self.rho
        self.direction *= self.ratio
        self.direction += preconditioned


def polished_null_vector(
    comm: Comm,
    gram: Map,
    precondition: Map,
    defect: Callable[[Array], float],
    x: Array,
    patience: int,
) -> Array:
    """Collective. The iterate for `gram`(x) = 0 that has the least `defect`.

    A length that comes from a cross product is lost while x is still off by √ε, but the product
    itself is not. The iteration ends after `patience` steps that do not halve the defect.
    """
    cg = ConjugateGradients(comm, with_curvature(comm, gram), precondition, gram(x))
    best, least, waited = x, defect(x), 0
    while least > POLISHED and waited < patience and cg.step():
        waited += 1
        if (left := defect(x - cg.x)) < least:
            best, least, waited = x - cg.x, left, 0 if left < least / 2 else waited
    return best
