"""Solves with G + DᵀJD from those with G, for a few dense rows D and a diagonal J of signs."""

import numpy as np

from pjbd.parallel.agree import on_root, total
from pjbd.parallel.layout import Layout
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import REAL, as_reals
from pjbd.pencil.normal import Product


def with_dense_rows(
    solve: Product, layout: Layout, rows: Array, signs: Array
) -> tuple[Product, int]:
    """Collective. The corrected solve, and how many more negative eigenvalues its matrix has.

    `rows` holds the conjugates of D's, laid out like the columns.
    """
    comm, parts = layout.comm, 1 if layout.dtype == REAL else 2
    # Multigrid on a real form is linear only over the reals, so the correction is made there.
    rows, signs = np.vstack([rows, 1j * rows]) if parts > 1 else rows, np.tile(signs, parts)
    rows, images = as_reals(rows), as_reals(solve(rows))
    # A failed factorization gives infinities here, and is rejected when it is tried.
    images[~np.isfinite(images)] = 0
    capacitance = np.diag(signs) + total(comm, rows @ images.T)
    images = np.linalg.pinv(capacitance, rcond=EPS / 2) @ images

    def corrected(Y: Array) -> Array:
        # (G + DᵀJD)⁻¹ = G⁻¹ − G⁻¹Dᵀ (J + D G⁻¹Dᵀ)⁻¹ D G⁻¹
        Z = solve(Y)
        return Z - (total(comm, as_reals(Z) @ rows.T) @ images).view(layout.dtype)

    # Haynsworth's formula, on both Schur complements of [G Dᵀ; D −J].
    positive = on_root(comm, lambda: int((np.linalg.eigvalsh(capacitance) > 0).sum()))
    return corrected, (positive - int((signs > 0).sum())) // parts
