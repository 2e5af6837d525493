"""Dense factors, for pairs with few columns. Rank 0 makes them, and every rank holds them."""

from functools import partial

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import get_blas_funcs

from pjbd.inner.factors.factor import Factor, FactorFailure, Hermitian, Need
from pjbd.inner.prediction.costs import Cost, Costs
from pjbd.parallel.agree import gather_rows, on_root
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import ADJOINT, hermitian
from pjbd.parallel.triangle import stacked_triangle
from pjbd.pencil.normal import Product

# The most columns if several ranks each keep a factor (128 MB), and if one does.
REPLICATED, ON_ONE_RANK = 4000, 16_000
# Arrays of n × n entries that are there at once, those of the cross products included.
COPIES = 12
# A QR factorization costs so many of Cholesky's. With so few columns, that is less than setting
# up anything else.
QR_OVER_CHOLESKY, TINY = 6, 64


def cholesky_solve(R: Array, Y: Array) -> Array:
    """(RᵀR)⁻¹ on each row. For a single one, BLAS's call for vectors is several times faster."""
    if len(Y) != 1:
        return la.cho_solve((R, False), Y.T, check_finite=False).T
    solve = get_blas_funcs("trsv", (R,))
    return solve(R, solve(R, Y[0], trans=ADJOINT))[None]


class PivotedLdl:
    """LDLᵀ with Bunch and Kaufman's pivoting, whose D has blocks of one and two rows.

    Rows and columns are first divided by the `scales`. Raises LinAlgError at a zero pivot.
    """

    def __init__(self, matrix: Array, scales: Array) -> None:
        self._scales = scales[:, None]
        whole = matrix / self._scales / self._scales.T
        if not np.isfinite(whole).all():  # An interface may have overflowed behind a tiny pivot.
            raise la.LinAlgError
        np.fill_diagonal(whole, whole.diagonal().real)
        L, D, self._order = la.ldl(whole, overwrite_a=True, check_finite=False)
        self._L = np.asfortranarray(L[self._order])
        self._D = np.array(
            [np.append(0, D.diagonal(1)), D.diagonal(), np.append(D.diagonal(-1), 0)]
        )
        pivots, paired = self._D[1].real, self._D[2] != 0
        single = ~(paired | np.roll(paired, 1))
        if not (pivots[single].all() and np.isfinite(self._D).all()):
            raise la.LinAlgError
        # A block of two rows is only chosen if it has one eigenvalue of each sign.
        self.negative = int(paired.sum() + (pivots[single] < 0).sum())

    def solve(self, Y: Array) -> Array:
        """For each row."""
        X = Y.T / self._scales
        if len(Y):
            how = {"lower": True, "unit_diagonal": True, "check_finite": False}
            W = la.solve_triangular(self._L, X[self._order], **how)
            W = la.solve_banded((1, 1), self._D, W, check_finite=False)
            X[self._order] = la.solve_triangular(self._L, W, trans="C", **how)
        return (X / self._scales).T


class DenseCholesky(Factor):
    """RᵀR, for a condition of C up to 1e8."""

    name = "dense cholesky"
    _solve: Product  # On whole vectors.

    @classmethod
    def applies(cls, need: Need) -> bool:
        most = ON_ONE_RANK if need.layout.comm.size == 1 else REPLICATED
        return not (need.fill or need.inertia) and need.layout.cols <= most

    @classmethod
    def cost(cls, need: Need, costs: Costs) -> Cost:
        return costs.dense_factor()

    @classmethod
    def bytes_on_a_rank(cls, need: Need) -> float:
        return 8 * COPIES * need.layout.cols**2

    def factorize(self, matrix: Hermitian) -> int:
        upper = matrix.dense()

        def decompose() -> Array | None:
            try:
                return la.cholesky(upper, overwrite_a=True, check_finite=False)
            except la.LinAlgError:
                return None

        if (R := on_root(self.layout.comm, decompose)) is None:
            raise FactorFailure("the dense matrix is not positive definite", numerical=True)
        self._solve = partial(cholesky_solve, np.asfortranarray(R))
        return 0

    def solve(self, Y: Array) -> Array:
        X = self._solve(gather_rows(self.layout.comm, Y.T).T)
        return np.ascontiguousarray(X[:, slice(*self.layout.col_range)])


class DenseQr(DenseCholesky):
    """The same R from C itself, for a condition up to 1e15."""

    name, least_shift = "dense qr", EPS**2

    @classmethod
    def cost(cls, need: Need, costs: Costs) -> Cost:
        cholesky, tiny = costs.dense_factor(), need.layout.cols <= TINY
        return Cost((1 / 2 if tiny else QR_OVER_CHOLESKY) * cholesky.setup, cholesky.solve)

    def factorize(self, matrix: Hermitian) -> int:
        blocks = matrix.square_roots()
        R = on_root(self.layout.comm, lambda: stacked_triangle(*blocks))
        self._solve = partial(cholesky_solve, np.asfortranarray(R))
        return 0


class DenseLdl(DenseCholesky):
    """For an indefinite matrix."""

    name = "dense ldl"

    @classmethod
    def applies(cls, need: Need) -> bool:
        return not need.fill and need.inertia and need.layout.cols <= REPLICATED

    def factorize(self, matrix: Hermitian) -> int:
        whole, scales = hermitian(matrix.dense()), matrix.scales()

        def decompose() -> PivotedLdl | None:
            try:
                return PivotedLdl(whole, scales)
            except la.LinAlgError:
                return None

        if (ldl := on_root(self.layout.comm, decompose)) is None:
            raise FactorFailure("the dense matrix is singular", numerical=True)
        self._solve = ldl.solve
        return ldl.negative
