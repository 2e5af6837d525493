"""A preconditioner M ≈ CᵀC as the solver applies it, and the simple ways to one."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pjbd.inner.factors.factor import Factor
from pjbd.inner.petsc_pc import PetscPc
from pjbd.parallel.layout import Layout
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.pencil.normal import Product

if TYPE_CHECKING:
    from pjbd.inner.metric import Metric


@dataclass
class Preconditioner:
    kind: str  # As in --precond.
    method: str
    solve: Product  # Applies M⁻¹ to each row, and gives a new array. It is collective.
    matrix: Mat = None  # M itself, if it is at hand.
    diagonal: Array | None = None  # The same, if PETSc may apply it without calling `solve`.
    owned: list[Any] = field(default_factory=list)
    # On a null vector of C, M is not so small that removing that vector loses all digits.
    survives_null: bool = True
    whole: bool = False  # `matrix` is all of CᵀC, and so it vanishes on the null space too.
    metric: "Metric | None" = None  # If M is the cross product of the cheap matrix alone.
    # As `Factor.block` says. A block adds vectors, and pays only if they share a solve's work.
    block: int = 1

    def apply(self, y: Array) -> Array:
        return self.solve(y[None])[0]

    def destroy(self) -> None:
        while self.owned:
            self.owned.pop().destroy()


def identity(layout: Layout) -> Preconditioner:
    return Preconditioner("none", "none", np.array, diagonal=np.ones(layout.local_cols))


def jacobi(diagonal: Array) -> Preconditioner:
    return Preconditioner("jacobi", "jacobi", lambda Y: Y / diagonal, diagonal=diagonal)


def from_factor(factor: Factor) -> Preconditioner:
    result = Preconditioner("cholesky", factor.method, factor.solve, factor.matrix, owned=[factor])
    result.block = factor.block(factor.need)
    return result


def from_options(layout: Layout, matrix: Mat, options: dict[str, object]) -> Preconditioner:
    """Collective. A PC of PETSc's for `matrix`, which it takes over. May raise PETSc.Error."""
    pc = PetscPc(layout)
    result = Preconditioner("user", "", pc.solve, matrix, owned=[matrix, pc])
    try:
        pc.set_up(matrix, options)
    except PETSc.Error:
        result.destroy()
        raise
    result.method = pc.pc.getType()
    return result
