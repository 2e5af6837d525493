"""A polynomial preconditioner for AᵀA + λ²LᵀL that makes no product with A."""

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.pencil.operands import Operand

# The estimate of ‖L‖ is low by a few percent, and the polynomial must cover the whole spectrum.
NORM_MARGIN = 1.1
# The condition number that the polynomial may leave of M. Up to this, it is a constant.
MOST_SPREAD = 2.5


class Polynomial:
    """Chebyshev's approximation Q⁻¹ to the inverse of M = I + (λ / ‖A‖)²LᵀL. Collective.

    On a mesh that is finer than what A resolves, λ‖L‖ exceeds ‖A‖, and plain gradients slow down
    as the mesh is refined. Under M they do not. Both I and M / `spread` lie below Q, and M above.
    """

    def __init__(self, A: Operand, L: Operand, lam: float) -> None:
        self._L, self._weight = L, (lam / A.norm) ** 2
        self._radius = self._weight * (NORM_MARGIN * L.norm) ** 2 / 2
        self.degree, self.spread = 0, 1 + 2 * self._radius
        if self.spread > MOST_SPREAD:
            rate = np.arccosh(1 + 1 / self._radius)
            needed = np.arccosh((MOST_SPREAD + 1) / (MOST_SPREAD - 1)) / rate
            # With an even degree, Q stays definite even if ‖L‖ exceeds its margin.
            self.degree = 2 * int(np.ceil((needed - 1) / 2))
            self._error = 1 / np.cosh((self.degree + 1) * rate)
            self.spread = (1 + self._error) / (1 - self._error)

    def __call__(self, y: Array) -> Array:
        """Q⁻¹y, as a new array."""
        if not self.degree:
            return y.copy()
        L, radius, centre = self._L, self._radius, 1 + self._radius
        step, residual, rho = y / centre, y.copy(), radius / centre
        z = step.copy()
        for _ in range(self.degree):
            residual -= step + self._weight * L.apply_t(L.apply(step))
            earlier, rho = rho, 1 / (2 * centre / radius - rho)
            step *= rho * earlier
            step += 2 * rho / radius * residual
            z += step
        return z / (1 - self._error)
