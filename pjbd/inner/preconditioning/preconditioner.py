"""A preconditioner M ≈ CᵀC as the solver applies it, and the simple ways to one."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pjbd.inner.factors import Factor
from pjbd.inner.petsc_pc import PetscPc
from pjbd.parallel.agree import total
from pjbd.parallel.layout import Layout
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.scalars import REAL, as_reals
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
    metric: "Metric | None" = None  # If M is the cross product of the cheap matrix alone.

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
    return Preconditioner("cholesky", factor.method, factor.solve, factor.matrix, owned=[factor])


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


def add_dense_rows(base: Preconditioner, layout: Layout, rows: Array) -> None:
    """Collective. Correct `base`, built for G = CᵀC − DᵀD, by Woodbury's identity for D."""
    base.method += f", {len(rows)} dense rows apart"
    solve, comm = base.solve, layout.comm
    # Multigrid on a real form is linear only over the reals, so the correction is made there.
    rows = rows if layout.dtype == REAL else np.vstack([rows, 1j * rows])
    rows, images = as_reals(rows), as_reals(solve(rows))
    # A failed factorization gives infinities here, and is rejected when it is calibrated.
    images[~np.isfinite(images)] = 0
    capacitance = np.eye(len(rows)) + total(comm, rows @ images.T)
    images = np.linalg.pinv(capacitance, rcond=EPS / 2) @ images

    def corrected(Y: Array) -> Array:
        # (G + DᵀD)⁻¹ = G⁻¹ − G⁻¹Dᵀ (I + D G⁻¹Dᵀ)⁻¹ D G⁻¹
        Z = solve(Y)
        return Z - (total(comm, as_reals(Z) @ rows.T) @ images).view(layout.dtype)

    base.solve, base.matrix = corrected, None
