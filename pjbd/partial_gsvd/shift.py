"""Decisions on γ, which acts like a shift: it belongs at the wanted values or beyond them."""

from dataclasses import dataclass

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.state import Sweep

# The first γ over the balanced one. With a good preconditioner overshoot is almost free, and it
# saves a second factorization; many infinite values make it dear.
FIRST_OVERSHOOT, MODEST_OVERSHOOT = 1024, 32
# γ over a value that it is moved to: when that is known roughly, and when overshoot is free.
OVERSHOOT, FREE_OVERSHOOT = 4.0, 16.0
# Up to this multiple of γ, the process can still converge to a value.
RESOLVABLE = 1e4
# γ is too small if a few values lie beyond this multiple of it, or one far beyond.
CROWDED, FAR_BEYOND = 2.0, 30.0
# Only one Ritz value at a time passes through on its way to c = 1, so this many are a crowd.
CROWD = 3
# γ may be too large if the first cosine is below this, and known to this share of itself.
SMALL_COSINE, ROUGHLY_KNOWN = 0.03, 0.2
# Overshoot costs digits below this cosine, or when rounding takes this share of the tolerance.
LEAST_COSINE, ROUNDING_SHARE = 1e-5, 0.03
# σ / γ at which a failed check is not γ's fault, and at which a search is quick.
GOOD_FOR_ACCURACY, GOOD_FOR_SEARCH = (0.1, 4.0), (LEAST_COSINE, 8.0)


@dataclass(frozen=True)
class Freedom:
    """What a change of γ may do, in multiples of the present γ."""

    lowest: float
    highest: float
    free_overshoot: bool  # The inner work does not grow with γ.


def tangent(c: Array) -> Array:
    """σ / γ."""
    return c / np.sqrt(np.maximum((1 - c) * (1 + c), EPS))


def cosine(sigma: float, gamma: float) -> float:
    return float(sigma / np.hypot(sigma, gamma))


def suits(gamma: float, sigma: float, ratios: tuple[float, float]) -> bool:
    return ratios[0] < sigma / gamma < ratios[1]


def toward(gamma: float, sigma: float) -> float:
    """The next γ for a value that looked infinite: from far below, its estimate is unreliable."""
    return OVERSHOOT * float(np.clip(sigma, gamma, RESOLVABLE * gamma))


def better_scale(
    c: Array, residual: Array, resolution: float, sweep: Sweep, freedom: Freedom
) -> float:
    """The factor by which to move γ, from the Ritz values of finite values."""
    beyond = FREE_OVERSHOOT if freedom.free_overshoot else 1.0
    # Each of these intervals holds a finite value, whatever the Ritz values do next.
    enclosed = c + residual < 1 - resolution
    proven = tangent(np.maximum(c - residual, 0))[enclosed]
    too_small = (
        (tangent(c) > CROWDED).sum() >= CROWD
        or (proven > CROWDED).sum() >= min(sweep.want, 2)
        or (proven > FAR_BEYOND).any()
    )
    if too_small:
        return min(beyond * float(tangent(c[0])), freedom.highest)
    too_large = c[0] <= SMALL_COSINE and residual[0] <= ROUGHLY_KNOWN * c[0]
    costs_digits = c[0] < LEAST_COSINE or sweep.rounding > ROUNDING_SHARE * sweep.tol * c[0]
    if too_large and (costs_digits or not freedom.free_overshoot) and freedom.lowest < 1:
        return float(max(beyond**0.5 * c[0], freedom.lowest))
    return 1.0
