"""The GSVD of a small dense pair, which gives its Tikhonov solution for every λ at once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.grid import log_grid


def orthonormal_blocks(upper: Array, lower: Array) -> tuple[Array, Array, Array]:
    """The two blocks of Q, and R, in [upper; lower] = QR."""
    Q, R = la.qr(np.vstack([upper, lower]), mode="economic")
    return Q[: len(upper)], Q[len(upper) :], R


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return la.svd(matrix)
    except la.LinAlgError:  # Divide and conquer fails, rarely, where QR iteration does not.
        return la.svd(matrix, lapack_driver="gesvd")


class Factors(NamedTuple):
    """For each λ a row: f = σ² / (σ² + λ²), and 1 − f without cancellation."""

    f: Array
    rest: Array
    rest_squared: Array
    product: Array


class Filters:
    """Those of the values c / s. The last grid of λ is kept, as every curve asks for it."""

    def __init__(self, c: Array, s: Array) -> None:
        self.c, self.s = c, s
        self._kept: tuple[Array, Factors] | None = None

    def at(self, lam: Any) -> Factors:
        if self._kept and np.ndim(lam) and np.array_equal(lam, self._kept[0]):
            return self._kept[1]
        damping = np.multiply.outer(lam, self.s) ** 2
        whole = self.c**2 + damping
        f, rest = self.c**2 / whole, damping / whole
        factors = Factors(f, rest, rest * rest, f * rest)
        if np.ndim(lam):
            self._kept = lam, factors
        return factors


class Modes(Filters):
    """The columns of X = R⁻¹W, whose images under the pair are orthogonal, of norms c and s.

    ‖x‖² is xᵀ`metric` x, or xᵀx without one. They are most accurate for c / s near γ.
    """

    def __init__(self, c: Array, s: Array, R: Array, W: Array, metric: Array | None) -> None:
        super().__init__(c, s)
        self.R, self.W, self._metric = R, W, metric

    @classmethod
    def by_qr(
        cls, upper: Array, lower: Array, gamma: float, metric: Array | None = None
    ) -> tuple["Modes", Array]:
        """Also the square U that begins with upper·X / c. `upper` must not be wide."""
        top, bottom, R = orthonormal_blocks(upper, gamma * lower)
        U, c, W = _svd(top)
        W = W.T
        # Where c is near 1, only the lower block tells the vectors apart.
        if near := np.count_nonzero(c > 0.5**0.5):
            turn = _svd(bottom @ W[:, :near])[2].T
            W[:, :near] = W[:, :near] @ turn
            images = top @ W[:, :near]
            c[:near] = la.norm(images, axis=0)
            U[:, :near] = images / c[:near]
        return cls(c, la.norm(bottom @ W, axis=0) / gamma, R, W, metric), U

    @classmethod
    def by_cross_product(cls, gram: Array, R: Array, gamma: float) -> "Modes":
        """From AᵀA's upper triangle, and Cholesky's R of CᵀC. Faster, with half the digits."""
        squares, W = la.eigh(la.lapack.dsygst(gram, R)[0], lower=False, driver="evd")
        squares = squares.clip(EPS, 1)
        return cls(squares**0.5, (1 - squares) ** 0.5 / gamma, R, W, None)

    def combine(self, w: Array) -> Array:
        """Xw"""
        return la.solve_triangular(self.R, self.W @ w, check_finite=False)

    def project(self, y: Array) -> Array:
        """Xᵀy"""
        return self.W.T @ la.solve_triangular(self.R, y, "T", check_finite=False)

    @cached_property
    def _gram(self) -> Array:
        X = la.solve_triangular(self.R, self.W, check_finite=False)
        return X.T @ (X if self._metric is None else self._metric @ X)

    def squared_length(self, w: Array) -> Any:
        """‖Xw‖², for one w or for each row."""
        return (w @ self._gram * w).sum(axis=-1)


class Spectrum:
    """A right-hand side: `beta` along the modes' images, and the squared norm `outside` them.

    It is a `LinearCurve`, once it has been given `rows` and `trace`.
    """

    rows: int
    trace: Callable[[Any], Any]

    def __init__(self, modes: Modes, beta: Array, outside: float) -> None:
        self.modes, self.beta, self.outside, self._energy = modes, beta, outside, beta**2

    def coefficients(self, lam: Any) -> Array:
        """The w of the solution Xw."""
        c, s = self.modes.c, self.modes.s
        return c * self.beta / (c**2 + np.multiply.outer(lam, s) ** 2)

    def _slope(self, lam: Any) -> Array:
        return -2 * self.modes.at(lam).rest * self.coefficients(lam)

    def solution(self, lam: float) -> Array:
        """Two rows: the solution, and its derivative by log λ."""
        return self.modes.combine(np.column_stack([self.coefficients(lam), self._slope(lam)])).T

    def drift(self, lam: Any) -> Any:
        """‖dx / d log λ‖²"""
        return self.modes.squared_length(self._slope(lam))

    def size(self, lam: Any) -> Any:
        """‖x‖²"""
        return self.modes.squared_length(self.coefficients(lam))

    def misfit(self, lam: Any) -> Any:
        """‖Ax − b‖²"""
        return self.modes.at(lam).rest_squared @ self._energy + self.outside

    def penalty(self, lam: Any) -> Any:
        """λ²‖Lx‖²"""
        return self.modes.at(lam).product @ self._energy

    def curvature(self, lam: Any) -> Any:
        """Of the curve (log ‖Ax − b‖, log ‖Lx‖); positive at a corner like that of an L."""
        factors, misfit = self.modes.at(lam), self.misfit(lam)
        # The curve's slope is −q, and log ‖Ax − b‖ grows by `rate` per unit of log λ.
        q = misfit / self.penalty(lam)
        rate = 2 * (factors.f * factors.rest_squared) @ self._energy / misfit
        return 2 * q * (1 / rate - 1 - q) / (1 + q * q) ** 1.5

    def table(self, low: float, high: float) -> dict[str, Array]:
        lam = np.exp(log_grid(low, high))
        residual, seminorm = abs(self.misfit(lam)) ** 0.5, self.penalty(lam) ** 0.5 / lam
        return {"lambda": lam, "residual_norm": residual, "seminorm": seminorm}
