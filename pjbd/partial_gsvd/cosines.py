"""Between a value σ of {A, L} and its cosine in {A, γL}."""

import numpy as np

from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array


def tangent(c: Array) -> Array:
    """σ / γ."""
    return c / np.sqrt(np.maximum((1 - c) * (1 + c), EPS))


def cosine(sigma: float, gamma: float) -> float:
    return float(sigma / np.hypot(sigma, gamma)) if sigma < np.inf else 1.0
