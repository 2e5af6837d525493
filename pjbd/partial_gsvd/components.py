"""The vectors found so far, and their values and errors recomputed from A and L alone."""

import numpy as np
import scipy.linalg as la

from pjbd.inner.calibration import EPS
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import norm, on_root, row_norms, total
from pjbd.parallel.runtime import Array


class Components:
    """Right vectors in the rows of `X`, largest σ first, with A X = diag(a) U, L X = diag(l) V.

    `infinite` and `zero` hold null vectors of L and of A, with images of norm 1 under the other
    matrix. `error` bounds each σ's relative error to first order, and is NaN until `certify`.
    Methods are collective.
    """

    def __init__(self, projector: Projector) -> None:
        self.projector, self.comm = projector, projector.comm
        self.X = self.infinite = self.zero = np.empty((0, projector.A.local_cols))
        self.error = np.empty(0)
        self.measure()

    def __len__(self) -> int:
        return len(self.X)

    @property
    def sigma(self) -> Array:
        return self.a / self.l

    def measure(self) -> None:
        self.U, self.V = self.projector.A.apply_block(self.X), self.projector.L.apply_block(self.X)
        # A vector on which one matrix vanishes gets a value far out, and fails its check.
        a, el = row_norms(self.comm, self.U), row_norms(self.comm, self.V)
        tiny = EPS**2 * np.hypot(a, self.projector.balanced * el)
        self.a, self.l = np.maximum(a, tiny), np.maximum(el, tiny / self.projector.balanced)
        self.U /= self.a[:, None]
        self.V /= self.l[:, None]

    def keep(self, chosen: Array) -> None:
        for name in ("X", "U", "V", "a", "l", "error"):
            setattr(self, name, getattr(self, name)[chosen])

    def add(self, vectors: Array) -> None:
        """Take in more vectors, and make all of them a Rayleigh-Ritz basis of their span."""
        self.X = np.vstack([self.X, vectors])
        self.error = np.append(self.error, np.full(len(vectors), np.nan))
        if not len(self):
            return
        for M, nulls in ((self.projector.A, self.infinite), (self.projector.L, self.zero)):
            if len(nulls):
                self.X -= total(self.comm, M.apply_block(self.X) @ M.apply_block(nulls).T) @ nulls
        self.measure()
        grams = total(self.comm, np.array([self.U @ self.U.T, self.V @ self.V.T]))
        mixing = on_root(self.comm, lambda: _rayleigh_ritz(self.sigma, *grams))
        self.X = (mixing / self.l) @ self.X
        # A certified error passes to the new vectors, unless they have really changed.
        unknown = np.isnan(self.error)
        inherited = np.sqrt(mixing**2 @ np.where(unknown, 0, self.error) ** 2)
        before = self.sigma[np.abs(mixing).argmax(axis=1)]
        self.measure()
        moved = np.abs(before / self.sigma - 1) > 2 * (inherited + self.rounding())
        self.error = np.where(moved | ((np.abs(mixing) > 1e-2) @ unknown), np.nan, inherited)
        order = np.argsort(-self.sigma, kind="stable")
        if (np.diff(order) < 0).any():
            self.keep(order)

    def cosines(self, gamma: float) -> tuple[Array, Array]:
        """c and s for {A, γL}."""
        length = np.hypot(self.a, gamma * self.l)
        return self.a / length, gamma * self.l / length

    def orthonormal(self, gamma: float) -> Array:
        """All vectors, of norm 1 in the inner product of [A; γL]."""
        return np.vstack([self.infinite, self.X / np.hypot(self.a, gamma * self.l)[:, None]])

    def certify(self, tol: float, sharpen: bool = True) -> None:
        """Fill in the unknown errors.

        With r = s Aᵀu − c γLᵀv, some true value lies within a relative ‖r‖ / 2cs of σ, in the
        norm of (CᵀC)⁻¹. That is the norm of the projection of [s u; −c v], which no scaling of
        the columns changes. A quick bound on it is replaced by a solve if it does not suffice.
        """
        projector = self.projector
        c, s = self.cosines(projector.gamma)
        for i in np.flatnonzero(np.isnan(self.error)):
            b = projector.C.stack(s[i] * self.U[i], -c[i] * self.V[i])
            weight = 2 * c[i] * s[i]
            bound = projector.projection_bound(b)
            if sharpen and bound > 0.9 * tol * weight and projector.kappa > 1.5:
                z = projector.solve(b, projector.tau_for(max(0.05 * tol * weight, EPS)))
                bound = min(bound, norm(self.comm, projector.C.apply(z)) + projector.error)
            self.error[i] = bound / weight if np.isfinite(bound) else 1 / EPS

    def error_shares(self) -> Array:
        """What the error of the j-th value adds to that of the i-th, for j ≥ i.

        A lower value whose interval reaches up to σᵢ may stand for a true one above it.
        """
        error = np.minimum(np.nan_to_num(self.error, nan=1 / EPS), 1 / EPS)
        gaps = self.sigma[:, None] / self.sigma - 1
        return np.triu(error**2 / np.maximum(np.maximum(gaps, error), 1e-100))

    def joint_error(self) -> Array:
        """The first-order bound for each σ in its place in the list."""
        return np.linalg.norm(self.error_shares(), axis=1) if len(self) else self.error

    def rounding(self) -> Array:
        """The relative error that rounding, in the entries or the products, leaves in each σ."""
        A, L = self.projector.A, self.projector.L
        terms = [row_norms(self.comm, self.X * M.column_norms) for M in (A, L)]
        # A long row of equal terms rounds the same way each time. A shell's rows are not known.
        sums = sum(M.longest_row / 8 if M.explicit else M.cols**0.5 for M in (A, L))
        return 2 * EPS * (4 + sums + terms[0] / self.a + terms[1] / self.l)

    def residual(self) -> Array:
        """‖s Aᵀu − c Lᵀv‖ / (s‖A‖ + c‖L‖), which does not depend on γ."""
        A, L = self.projector.A, self.projector.L
        squares = np.empty(len(self))
        for i, (u, v, sigma) in enumerate(zip(self.U, self.V, self.sigma, strict=True)):
            r = (A.apply_t(u) - sigma * L.apply_t(v)) / (A.norm + sigma * L.norm)
            squares[i] = r @ r
        return np.sqrt(total(self.comm, squares))


def _rayleigh_ritz(sigma: Array, gram_u: Array, gram_v: Array) -> Array:
    """Rows that combine the vectors, scaled to ‖Lx‖ = 1, into the Ritz vectors of their span.

    Both Gram matrices are near the identity, so their factors lose nothing, and Jacobi's SVD
    keeps the relative accuracy of values that lie many decades apart.
    """
    order = np.argsort(-sigma, kind="stable")
    mixing = np.eye(len(sigma))[order]
    try:
        upper, lower = (la.cholesky(gram[np.ix_(order, order)]) for gram in (gram_u, gram_v))
    except la.LinAlgError:
        return mixing
    if min(upper.diagonal().min(), lower.diagonal().min()) < 1e-6:
        return mixing
    quotient = la.solve_triangular(lower, (upper * (sigma[order] / sigma.max())).T, trans="T")
    _, vectors, _, _, _, failed = la.lapack.dgejsv(quotient, joba=2, jobr=0, jobt=0, jobp=0)
    return mixing if failed else la.solve_triangular(lower, vectors).T @ mixing
