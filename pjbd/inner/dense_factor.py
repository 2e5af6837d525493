"""A dense triangular R with RᵀR = CᵀC, held by every rank: for pairs with few columns."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import get_blas_funcs

from pjbd.inner.normal import Product
from pjbd.parallel.agree import gather_rows, on_root, total
from pjbd.parallel.assembly import is_dense, local_entries, local_rows
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import REAL, hermitian
from pjbd.parallel.survey import Surveyed
from pjbd.parallel.triangle import stacked_triangle, triangle

# Rows in a block, as a multiple of the columns and at least: R is then a small part of each QR.
CHUNK_HEIGHT, LEAST_CHUNK = 4, 1000
# Below this share of nonzero entries, a sparse product beats BLAS.
SPARSE = 0.05
ADJOINT = 2  # As BLAS numbers it.


class DenseParts:
    """MᵀM, and the R of M's QR factorization; neither depends on γ. Collective."""

    def __init__(self, M: Surveyed) -> None:
        self.M = M

    def _chunks(self) -> Iterator[Array]:
        """This rank's rows as dense blocks, each not much larger than R."""
        M = self.M
        if not M.explicit:
            owned = np.arange(*M.col_range)
            yield np.array([M.apply((owned == j).astype(float)) for j in range(M.cols)]).T
            return
        rows: Any = local_entries(M.mat, M.dtype)
        height = max(CHUNK_HEIGHT * M.cols, LEAST_CHUNK)
        for start in range(0, max(M.local_rows, 1), height):
            block = rows[start : start + height]
            yield block if is_dense(M.mat) else block.toarray()

    @cached_property
    def gram(self) -> Array:
        """The upper triangle of MᵀM."""
        M = self.M
        if M.explicit and M.entries < SPARSE * M.rows * M.cols:
            rows = local_rows(M.mat, M.dtype)
            return total(M.comm, (rows.conj().T @ rows).toarray())
        if is_dense(M.mat):
            rows = local_entries(M.mat, M.dtype)
            return total(M.comm, rows.conj().T @ rows)
        gram = np.zeros((M.cols, M.cols), M.dtype, order="F")
        update = get_blas_funcs("syrk" if M.dtype == REAL else "herk", (gram,))
        for block in self._chunks():
            if len(block):
                gram = update(1.0, block, beta=1.0, c=gram, trans=ADJOINT, overwrite_c=True)
        return total(M.comm, gram.T).T

    def product(self) -> Product | None:
        """Products through `gram`, if it is there and they are the cheaper ones."""
        M = self.M
        if "gram" not in vars(self) or M.entries < M.cols**2:
            return None
        owned = hermitian(self.gram).conj()[:, slice(*M.col_range)]
        return lambda X: gather_rows(M.comm, X.T).T @ owned

    @cached_property
    def triangle(self) -> Array:
        """R, on rank 0."""
        return triangle(self.M.comm, self._chunks())


def factor(
    upper: DenseParts, lower: DenseParts, gamma: float, floor: Array, orthogonal: bool
) -> Callable[[Array], Array] | None:
    """Collective. The function y ↦ (RᵀR)⁻¹y, or None if Cholesky breaks down.

    QR, the `orthogonal` way, is slower, and works up to κ(C) = 1e15 where Cholesky stops at 1e8.
    R is that of C above a diagonal matrix, of which `floor` holds this rank's entries.
    """
    M = upper.M
    whole = gather_rows(M.comm, floor)
    a, el = (upper.triangle, lower.triangle) if orthogonal else (upper.gram, lower.gram)

    def decompose() -> Array | None:
        if orthogonal:
            return stacked_triangle(a, gamma * el, np.diag(whole))
        gram = a + gamma**2 * el
        np.fill_diagonal(gram, gram.diagonal() + whole**2)
        try:
            return la.cholesky(gram, overwrite_a=True, check_finite=False)
        except la.LinAlgError:
            return None

    found = on_root(M.comm, decompose)
    if found is None:
        return None
    R, owned = np.asfortranarray(found), slice(*M.col_range)
    solve = get_blas_funcs("trsv", (R,))

    def inverse(y: Array) -> Array:
        return solve(R, solve(R, gather_rows(M.comm, y), trans=ADJOINT))[owned]

    return inverse
