"""Solves with G + DᵀJD from those with G, for a few dense rows D and a diagonal J of signs."""

from dataclasses import dataclass

import numpy as np

from pjbd.parallel.agree import on_root, total
from pjbd.parallel.gram_schmidt import pivot_columns
from pjbd.parallel.layout import Layout
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import REAL, as_reals
from pjbd.pencil.cross_product import Terms
from pjbd.pencil.normal import Product

# A grounding entry of this share of its column's squared norm keeps half the digits of a solve.
LEAST_GROUNDING = EPS**0.5


@dataclass(frozen=True)
class DenseRows:
    """`rows` holds the conjugates of D's, laid out like the columns."""

    rows: Array
    signs: Array
    grounding: Array | float = 0.0  # To be added to the diagonal of G.


NO_ROWS = DenseRows(np.empty((0, 0)), np.empty(0))


def dense_rows_of(terms: Terms, scales: Array | None = None) -> DenseRows:
    """Collective. What the sparse form of this sum of cross products lacks.

    That form may be singular without its dense rows. Given the column `scales`, the columns that
    rely on those rows most get a diagonal entry, which further rows take off again.
    """
    rows = np.vstack([abs(weight) ** 0.5 * term.dense_rows for weight, term in terms])
    signs = np.concatenate([np.full(term.dense_count, np.sign(weight)) for weight, term in terms])
    if scales is None:
        return DenseRows(rows, signs)
    layout = terms[0][1].M
    columns = pivot_columns(layout.comm, rows / scales)
    # An entry far above the column's own would leave only rounding when it is taken off.
    own = np.maximum(scales**2 - (abs(rows) ** 2).sum(axis=0), LEAST_GROUNDING * scales**2)
    units = (columns[:, None] == np.arange(*layout.col_range)) * np.sqrt(own)
    signs = np.append(signs, -np.ones(len(units)))
    return DenseRows(np.vstack([rows, units]), signs, (units**2).sum(axis=0))


def with_dense_rows(solve: Product, layout: Layout, dense: DenseRows) -> tuple[Product, int]:
    """Collective. The corrected solve, and how many more negative eigenvalues its matrix has."""
    rows, signs = dense.rows, dense.signs
    if not len(rows):
        return solve, 0
    comm, parts = layout.comm, 1 if layout.dtype == REAL else 2
    # Multigrid on a real form is linear only over the reals, so the correction is made there.
    rows, signs = np.vstack([rows, 1j * rows]) if parts > 1 else rows, np.tile(signs, parts)
    rows, images = as_reals(rows), as_reals(solve(rows))
    # A failed factorization gives infinities here, and is rejected when it is tried.
    images[~np.isfinite(images)] = 0
    coupling = total(comm, rows @ images.T)
    # Without this scaling, a heavy row would make the others look like rounding.
    sizes = np.sqrt(np.outer(*[1 + abs(coupling.diagonal())] * 2))
    capacitance = (np.diag(signs) + coupling) / sizes
    inverse = np.linalg.pinv(capacitance, rcond=EPS / 2) / sizes

    def corrected(Y: Array) -> Array:
        # Block elimination in [G Dᵀ; D −J] [z; w] = [y; 0]. A heavy D magnifies the rounding that
        # cancellation leaves in z, so the second equation is solved twice.
        Z, W = as_reals(solve(Y)), np.zeros((len(Y), len(rows)))
        for _ in range(2):
            change = (total(comm, Z @ rows.T) - signs * W) @ inverse
            Z, W = Z - change @ images, W + change
        return Z.view(layout.dtype)

    # Haynsworth's formula, on both Schur complements of [G Dᵀ; D −J].
    positive = on_root(comm, lambda: int((np.linalg.eigvalsh(capacitance) > 0).sum()))
    return corrected, (positive - int((signs > 0).sum())) // parts
