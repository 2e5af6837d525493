"""Pure functions from what was measured on the found vectors to bounds on their values."""

from dataclasses import dataclass

import numpy as np

from pjbd.parallel.precision import EPS, TINY
from pjbd.parallel.runtime import Array

# Stands for the relative error of a value about which nothing is known.
UNKNOWN = 1 / EPS
# The share of the tolerance that a value may use up; the rest is slack for the search.
USABLE = 0.9
# Where noise takes half the tolerance, this multiple of it is as good as a value can get.
ATTAINABLE = 3
# A value is computed again if it adds this share of the limit to another's error.
NOTICEABLE = 0.1
# A value that rounding moves by this much may be nothing but rounding.
NOISY = 1e-4
# A value with a larger error than this has no digit.
NO_DIGIT = 0.1


@dataclass(frozen=True)
class Measures:
    """One entry a found value, in the order of the list. Errors are relative."""

    sigma: Array
    error: Array  # Some true value lies this close; NaN until it is certified.
    rounding: Array
    residual: Array
    noise: Array  # What rounding may leave in u and v, and so in `error`.
    # What rounding the entries would do to σ. In double precision, `rounding` is the same.
    sensitivity: Array
    interior: bool = False  # The values are not those of an end, and have others on both sides.

    @property
    def blur(self) -> Array:
        """How far a search may misplace a value near each σ, beyond what `rounding` allows for."""
        return self.sensitivity - self.rounding

    @property
    def shares(self) -> Array:
        """What the error of the j-th value adds to that of the i-th, for j ≥ i.

        A later value whose interval reaches σᵢ may stand for a true one before it.
        """
        error = np.minimum(np.nan_to_num(self.error, nan=UNKNOWN), UNKNOWN)
        gaps = self.sigma[:, None] / self.sigma - 1
        shares = error**2 / np.maximum(np.maximum(np.abs(gaps), error), TINY)
        return shares if self.interior else np.triu(shares)

    @property
    def first_order(self) -> Array:
        """The bound for each σ in its place in the list, rounding aside."""
        return np.linalg.norm(self.shares, axis=1) if len(self.sigma) else self.error


def second_order(error: Array, gap: Array | float) -> Array:
    """The bound on a value σ when nothing is missing beyond σ √(1 − gap)."""
    return 4 * error**2 / np.maximum(gap, EPS**2)


def estimates(found: Measures, covered: tuple[float, float] | None, tol: float) -> Array:
    """Bounds on the distance of the i-th σ from the true i-th value.

    No value is missing in the `covered` range. Outside it, a missed value may take a σ's place.
    At an end, the gap down to its edge gives a second-order bound, which is used where the first
    exceeds the tolerance.
    """
    error = np.where(np.isnan(found.error), np.inf, found.first_order)
    if covered is None:
        return found.rounding + error
    low, high = (
        covered[0] * (1 + found.blur) / found.sigma,
        covered[1] * (1 - found.blur) / found.sigma,
    )
    if not found.interior:
        sharper = np.minimum(error, second_order(error, 1 - low**2))
        error = np.where(error <= tol - found.rounding, error, sharper)
    return found.rounding + error + np.maximum(np.maximum(low - 1, 1 - high), 0)


def falling_short(found: Measures, places: int, tol: float) -> Array:
    """The indices of the values that miss the tolerance for no lasting reason, or make one."""
    rounding = found.rounding
    limit = np.where(found.noise < tol / 2, USABLE * (tol - rounding), ATTAINABLE * found.noise)
    listed = np.arange(len(limit)) < places
    short = listed & (found.first_order > limit)
    blamed = (found.shares > NOTICEABLE * limit[:, None])[short].any(axis=0)
    return np.flatnonzero(blamed | (listed & (found.residual > np.maximum(limit, tol))))


def real_values(found: Measures, places: int, tol: float) -> int:
    """The length of the list without the values at its end that are mostly rounding."""
    real = np.flatnonzero(
        (found.rounding[:places] < max(NOISY, tol)) & (found.error[:places] < max(NO_DIGIT, tol))
    )
    return int(real[-1]) + 1 if len(real) else 0
