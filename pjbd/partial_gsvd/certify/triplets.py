"""Right vectors with their products: the left vectors, the values and the residuals."""

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import norm, on_root, row_norms, total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along, squared
from pjbd.partial_gsvd.certify.rayleigh_ritz import rayleigh_ritz
from pjbd.partial_gsvd.certify.refinement import Refined
from pjbd.pencil.operands import Operand

# A combination of products may stand for a product if its terms are at most this much larger.
CANCELLATION = 1.5
# Vectors that are certified together: enough for a block solve to pay, and little memory.
CHUNK = 50


class Triplets:
    """Vectors in the rows of `X`, with A X = diag(a) U and L X = diag(l) V. Methods are collective.

    Nothing here says how accurate they are.
    """

    X: Array
    U: Array
    V: Array
    a: Array
    l: Array  # noqa: E741

    def __init__(self, projector: Projector) -> None:
        self.projector, self.pencil, self.comm = projector, projector.pencil, projector.comm

    def __len__(self) -> int:
        return len(self.X)

    @property
    def sigma(self) -> Array:
        return self.a / self.l

    @property
    def sides(self) -> tuple[tuple[Operand, Array, Array], ...]:
        """A with U and a, and L with V and l."""
        return (self.pencil.A, self.U, self.a), (self.pencil.L, self.V, self.l)

    def cosines(self, gamma: float) -> tuple[Array, Array]:
        """c and s for {A, γL}."""
        length = np.hypot(self.a, gamma * self.l)
        return self.a / length, gamma * self.l / length

    def cancellation(self) -> Array:
        """‖Dx‖ / ‖Mx‖ for A and for L, with D the column norms: in two rows."""
        return np.array(
            [row_norms(self.comm, self.X * M.column_norms) / size for M, _, size in self.sides]
        )

    def _measure(self, known: Array | None = None) -> None:
        """`known` holds the products of the costly matrix with the first rows of X."""

        def products(M: Operand) -> Array:
            if M is not self.pencil.costly:
                return M.apply_block(self.X)
            new = M.apply_block(self.X[0 if known is None else len(known) :])
            self._costly = new if known is None else np.vstack([known, new])
            return self._costly.copy()

        self._costly = self.X[:, :0]
        self.U, self.V = products(self.pencil.A), products(self.pencil.L)
        # A vector on which one matrix vanishes gets a value far out, and fails its check.
        a, el = self.pencil.A.lengths(self.U), self.pencil.L.lengths(self.V)
        tiny = EPS**2 * np.hypot(a, self.pencil.balanced * el)
        self.a, self.l = np.maximum(a, tiny), np.maximum(el, tiny / self.pencil.balanced)
        self.U /= self.a[:, None]
        self.V /= self.l[:, None]
        self._gradient_norms = np.full(len(self), np.nan)

    def keep(self, chosen: Array) -> None:
        for name in ("X", "U", "V", "a", "l", "_gradient_norms", "_costly"):
            setattr(self, name, getattr(self, name)[chosen])

    def _replace(self, i: int, new: Refined) -> None:
        self.X[i], self.a[i], self.l[i], self.U[i], self.V[i] = new.x, new.a, new.el, new.u, new.v
        self._gradient_norms[i] = norm(self.comm, new.gradient)
        for M, left, size in self.sides:
            if M is self.pencil.costly:
                self._costly[i] = size[i] * left[i]

    def _grams(self) -> Array:
        """The inner products of the rows of U, and those of V."""
        local = np.array([along(Y, M.dual(Y)) for M, Y, _ in self.sides])
        return total(self.comm, local.conj())

    def _combine(self, weights: Array) -> Array | None:
        """Combine the vectors, and their costly products too unless that adds to their rounding."""
        earlier, self.X, M = self.X, weights @ self.X, self.pencil.costly
        if M is None:
            return None
        before, after = (row_norms(self.comm, X * M.column_norms) for X in (earlier, self.X))
        benign = np.all(squared(weights) @ before**2 <= (CANCELLATION * after) ** 2)
        return weights @ self._costly if benign else None

    def _ritz_pairs(self, chosen: Array, grams: Array) -> tuple[Array, Array]:
        """The weights that make Ritz vectors of the chosen ones, and their values, descending."""
        sigma, grams = self.sigma[chosen], grams[:, chosen[:, None], chosen]
        mixing = on_root(self.comm, lambda: rayleigh_ritz(sigma, *grams))
        a, el = (
            row_norms(self.comm, Y)
            for Y in (mixing * sigma @ self.U[chosen], mixing @ self.V[chosen])
        )
        order = np.argsort(-a / el, kind="stable")
        return (mixing / self.l[chosen])[order], (a / el)[order]

    def _rotate(self, chosen: Array, weights: Array, places: Array) -> Array:
        """Combine refined vectors with their products, which measuring anew would spoil.

        Refined one by one, they are no more orthogonal than they are accurate. Returns the share
        that each new vector has of the errors of each old one.
        """
        shares = np.zeros(weights.shape)
        for left, size in ((self.U, self.a), (self.V, self.l)):
            mixing = weights * size[chosen]
            left[places] = mixing @ left[chosen]
            size[places] = row_norms(self.comm, left[places])
            left[places] /= size[places, None]
            shares = np.maximum(shares, np.abs(mixing) / size[places, None])
        self.X[places], self._costly[places] = (weights @ Y[chosen] for Y in (self.X, self._costly))
        self._gradient_norms[places] = np.nan
        return shares

    def _gradients(self, chosen: Array) -> Array:
        """Aᵀu − σ Lᵀv in rows. Their norms are kept."""
        projector, sigma = self.projector, self.sigma[chosen]
        rows = slice(chosen[0], chosen[-1] + 1) if np.all(np.diff(chosen) == 1) else chosen
        gradients = projector.gradients(self.U[rows], self.V[rows], -sigma)
        self._gradient_norms[chosen] = row_norms(self.comm, gradients)
        return gradients

    def _residual(self) -> Array:
        """‖s Aᵀu − c Lᵀv‖ / (s‖A‖ + c‖L‖), which does not depend on γ."""
        unknown = np.flatnonzero(np.isnan(self._gradient_norms))
        for chosen in chunks(unknown):
            self._gradients(chosen)
        A, L = self.pencil.A, self.pencil.L
        return self._gradient_norms / (A.norm + self.sigma * L.norm) if len(self) else np.empty(0)


def chunks(indices: Array) -> list[Array]:
    return np.array_split(indices, len(indices) // CHUNK + 1) if len(indices) else []
