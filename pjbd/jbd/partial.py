"""Partial reorthogonalization: only when, and only where, a recurrence predicts a loss.

The strategy is that of Jia and Li (doi 10.1007/s11075-020-01064-8), with the error of the inner
solves in the place of the unit roundoff.
"""

import numpy as np

from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import norm
from pjbd.parallel.layout import random_entries
from pjbd.parallel.precision import EPS, LEAST_ROUNDINGS
from pjbd.parallel.runtime import Array

# Beyond this, one pass of Gram-Schmidt against the basis no longer restores orthogonality.
LOOSEST = 1e-2
# Vectors are cleaned down to this power of the error, and this share of the level.
CLEANED_POWER, CLEANED_SHARE = 0.75, 0.1


class Loss:
    """Estimates of μⱼᵢ = uⱼᵀuᵢ and νⱼᵢ = ṽⱼᵀṽᵢ for the newest vectors, each ending in a 1.

    The unknown terms ṽᵀg̃ are given the size of ‖g̃‖ and the sign that does most harm.
    """

    def __init__(self) -> None:
        self.mu, self.nu = np.empty(0), np.ones(1)
        self.errors: list[float] = []  # Bounds on ‖g̃₁‖, ‖g̃₂‖, …

    def next_mu(self, process: Recurrence, alpha_i: float) -> Array:
        # αᵢ μⱼᵢ = βⱼ νⱼ₊₁,ᵢ + αⱼ νⱼᵢ − βᵢ₋₁ μⱼ,ᵢ₋₁ + ṽᵢᵀg̃ⱼ
        count = len(self.mu)
        alpha, beta = np.array(process.alpha[:count]), np.array(process.beta[:count])
        known = beta * self.nu[1:] + alpha * self.nu[:-1] - beta[-1:] * self.mu
        return _estimate(known, np.array(self.errors), alpha_i)

    def advance(self, process: Recurrence, mu: Array, beta_i: float) -> None:
        """Collective, after an inner solve. Take in μ for uᵢ, and move ν on to ṽᵢ₊₁."""
        projector = process.projector
        size = max(norm(process.comm, projector.scales * process.solution), 1.0)
        self.errors.append(projector.error + LEAST_ROUNDINGS * EPS * size)
        # βᵢ νⱼ,ᵢ₊₁ = αⱼ μⱼᵢ + βⱼ₋₁ μⱼ₋₁,ᵢ − αᵢ νⱼᵢ − ṽⱼᵀg̃ᵢ
        alpha = np.array(process.alpha)
        known = alpha * mu - alpha[-1] * self.nu
        known[1:] += np.array(process.beta[: len(mu) - 1]) * mu[:-1]
        self.mu, self.nu = mu, _estimate(known, self.errors[-1], beta_i)


def _estimate(known: Array, unknown: Array | float, divisor: float) -> Array:
    # Errors that only follow the estimates' signs never excite an alternating pattern.
    scatter = random_entries((0, len(known)), len(known))
    products = (known + np.copysign(unknown, known) + unknown * scatter) / max(divisor, EPS**2)
    return np.append(np.clip(products, -1, 1), 1.0)


class PartialReorthogonalization:
    """The two selections of a Recurrence that keep U and Ṽ semiorthogonal.

    With inner errors of size g, products below √(g/k) change Bₖ by no more than the inner errors
    do. Those above g^¾ are removed along with them, from one vector and from the next of the
    other kind, which would otherwise inherit them. The projector must know its κ.
    """

    def __init__(self) -> None:
        self.loss = Loss()
        self.products = 0  # Earlier vectors that new ones were orthogonalized against.
        self._owed_by_u = self._owed_by_v = np.empty(0, int)

    @property
    def level(self) -> float:
        """The largest product of two vectors that is let pass."""
        error = max(self.loss.errors, default=EPS)
        return min((error / len(self.loss.nu)) ** 0.5, LOOSEST)

    def left(self, process: Recurrence, alpha: float) -> Array:
        # Nothing is kept for good yet: the inner solve may fail, and the step be repeated.
        self._mu = self.loss.next_mu(process, alpha)
        self._chosen, self._owed_by_v = self._choose(self._mu, self._owed_by_u)
        return self._chosen

    def right(self, process: Recurrence, beta: float) -> Array:
        self.loss.advance(process, self._mu, beta)
        chosen, self._owed_by_u = self._choose(self.loss.nu, self._owed_by_v)
        self.products += len(self._chosen) + len(chosen)
        return chosen

    def _choose(self, estimate: Array, owed: Array) -> tuple[Array, Array]:
        """The indices to clean now and in the next vector; `estimate` is lowered there."""
        error, sizes = max(self.loss.errors, default=EPS), abs(estimate[:-1])
        if not len(owed) and sizes.max(initial=0) <= self.level:
            return owed, owed
        wanted = sizes > min(error**CLEANED_POWER, CLEANED_SHARE * self.level)
        # The recurrences couple neighbours, and one estimate may pass through zero by chance.
        wanted[owed] = True
        chosen = np.flatnonzero(np.convolve(wanted, np.ones(3))[1:-1])
        # The basis is only semiorthogonal itself, so a share of what is removed stays behind.
        left = error + self.level * np.linalg.norm(sizes)
        estimate[chosen] = np.copysign(left, estimate[chosen])
        return chosen, chosen[:0] if len(owed) else chosen
