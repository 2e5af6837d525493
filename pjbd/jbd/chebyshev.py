"""A Chebyshev polynomial that lifts the top of a spectrum in (−∞, 0] and damps the rest.

Lanczos' method on the polynomial takes about as many products as on the operator itself, in far
fewer steps. So it saves orthogonalization and reductions where products are cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.polynomial.chebyshev import chebval

from pjbd.parallel.agree import dot
from pjbd.parallel.runtime import Array, Comm

# Plain steps that show where the spectrum lies, and the Ritz values that stay above the cut.
SURVEY_STEPS, LEAST_ABOVE = 40, 4
# An odd degree sends a value below the damped range further down, where it does no harm.
DEGREES = 9, 7, 5, 3
# The logarithm of the lift: at the first Ritz value after any outlier, where more would waste
# products; and at zero, where more would cost the lesser values their digits.
MOST_LIFT, MOST_LIFT_AT_ZERO = 4.0, 10.0
# A lift counts as no smaller than this, where it bounds a residual.
LEAST_LIFT = 0.1
# A coupling this far below the largest ends the survey.
BREAKDOWN = 1e-8


@dataclass(frozen=True)
class Filter:
    """It stays within ±1 over `centre` ± `radius`. The defaults give the identity."""

    centre: float = 0.0
    radius: float = 1.0
    degree: int = 1

    def __call__(self, theta: Array) -> Array:
        return np.asarray(chebval((theta - self.centre) / self.radius, [0] * self.degree + [1]))

    def apply(self, operator: Callable[[Array], Array], Z: Array) -> Array:
        """`operator` returns a new array."""
        before, present = Z, (operator(Z) - self.centre * Z) / self.radius
        for _ in range(self.degree - 1):
            following = operator(present)
            following -= self.centre * present
            following *= 2 / self.radius
            following -= before
            before, present = present, following
        return present

    def inverse(self, lifted: Array) -> tuple[Array, Array]:
        """The largest θ with these images, and the operator's residual over the polynomial's."""
        if self.degree == 1:
            return self.centre + self.radius * lifted, np.full(len(lifted), self.radius)
        x = np.cos(np.arccos(np.maximum(lifted, -1).astype(complex)) / self.degree).real
        ratio = self.radius * (1 + x) / np.maximum(lifted - 1, LEAST_LIFT)
        return self.centre + self.radius * x, ratio


def surveyed_filter(
    comm: Comm, operator: Callable[[Array], Array], weights: Array, z: Array, share: float
) -> Filter:
    """Collective. One that leaves this share of the eigenvalues undamped.

    The operator is self-adjoint under the diagonal `weights`, in which z is a random vector.
    """
    alphas: list[float] = []
    betas = [dot(comm, z, weights * z) ** 0.5]
    before = 0 * z
    while len(alphas) < SURVEY_STEPS:
        if betas[-1] <= BREAKDOWN * max(betas[1:], default=0):
            return Filter()  # So few distinct values need few steps.
        z = z / betas[-1]
        following = operator(z[None])[0] - betas[-1] * before
        alphas.append(dot(comm, following, weights * z))
        following -= alphas[-1] * z
        betas.append(dot(comm, following, weights * following) ** 0.5)
        before, z = z, following
    theta, Y = la.eigh_tridiagonal(np.array(alphas), np.array(betas[1:-1]))
    return comm.bcast(_fitted(theta[::-1], Y[0, ::-1] ** 2, betas[-1] * abs(Y[-1, 0]), share))


def _fitted(theta: Array, weights: Array, residual: float, share: float) -> Filter:
    """The weights of Gauss's rule before a node add up to less than the share above that node."""
    place = max(int(np.searchsorted(weights.cumsum(), share)) + 1, LEAST_ABOVE)
    if place >= len(theta) // 2:
        return Filter()
    cut, bottom = theta[place], theta[-1] - residual
    centre, radius = (cut + bottom) / 2, (cut - bottom) / 2
    near, at_zero = np.arccosh((np.array([theta[place - LEAST_ABOVE + 1], 0]) - centre) / radius)
    most = min(MOST_LIFT / near, MOST_LIFT_AT_ZERO / at_zero)
    return next((Filter(centre, radius, degree) for degree in DEGREES if degree <= most), Filter())
