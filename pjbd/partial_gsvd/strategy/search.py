"""The search for missed values: where it looks, and how it passes at least cost.

One start vector finds one copy of each value. So a new random vector is run beside all that is
locked, until its Lanczos polynomial shows that it has almost no weight beyond the cutoff.
"""

from dataclasses import dataclass

import numpy as np

from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import USABLE, Measures, second_order
from pjbd.partial_gsvd.sweep.records import SETTLED, Screen

# Shares of the gap below the cutoff: for each inner error, for their sum, and for deflation.
STEP_SHARE, SUM_SHARE, DEFLATION_SHARE = 0.02, 0.06, 0.1
# A missed copy within this share of the tolerance changes no reported value by more than that.
COPY_SHARE = 0.5
# Searches in a row that may gain nothing before a gap is given up; after twice as many, all is.
MOST_STALLS = 3
# In a gap of fewer tolerances than this, a screen would be no cheaper than a search.
LEAST_GAP = 100
# The widest gap that is sought for a second-order bound, which keeps the cutoff above zero.
WIDEST_GAP = 0.99


@dataclass(frozen=True)
class Trailing:
    """The Ritz values after the wanted ones in the last sweep, at its γ."""

    c: Array
    residual: Array
    vectors: Array


def search_cutoff(found: Measures, places: int, tol: float, stalls: int) -> float | None:
    """The σ beyond which nothing may be missing; None if no search would help."""
    if places <= 0 or stalls > 2 * MOST_STALLS:
        return None
    sigma, error = found.sigma[:places], found.first_order[:places]
    room = tol - found.rounding[:places]
    attainable = (room > second_order(error, 1.0)) & (found.residual[:places] <= tol)
    if not attainable.any():
        return None
    unused = (room - error)[sigma <= sigma[-1] * (1 + tol)].min()
    slack = min(COPY_SHARE * tol, USABLE * unused) if attainable[-1] else error[-1]
    # An error that is too large to first order is small enough given a gap below the value.
    needs_gap = attainable & (error > room) & (stalls < MOST_STALLS)
    gaps = np.minimum(second_order(error, USABLE * room)[needs_gap], WIDEST_GAP)
    # The search works in double precision, and has to go further by what that blurs.
    blur = 1 + found.blur[:places] * (stalls < MOST_STALLS)
    cutoff = (sigma * (1 + max(slack, 0)) / blur).min()
    return float(np.min((sigma / blur)[needs_gap] * np.sqrt(1 - gaps), initial=cutoff))


def plan_screen(cutoff: float, trailing: Trailing, tol: float, warm: bool) -> Screen | None:
    """A screen at the cosine `cutoff`, if the trailing Ritz values show a gap below it.

    Deflating an unconverged Ritz vector widens the gap, and can lower a missed value by its
    residual squared over its distance; the cutoff is lowered by as much.
    """
    c, residual = trailing.c, trailing.residual
    # A trailing value beyond the cutoff is a missed one itself, and must not be deflated.
    if not len(c) or c[0] >= cutoff:
        return None
    # From good hints, a sweep ends before it has met the next value, and its gap is not real.
    if warm and residual[0] > SETTLED * c[0]:
        return None
    gaps = np.minimum(cutoff - c, 1 - cutoff)
    shifts = np.cumsum(residual**2 / np.maximum(cutoff - c, TINY))
    count = int(np.cumprod(shifts[:-1] <= DEFLATION_SHARE * gaps[1:]).sum())
    gap, shift = float(gaps[count]), float(shifts[count - 1]) if count else 0.0
    if gap <= LEAST_GAP * tol * cutoff:
        return None
    return Screen(cutoff - shift - SUM_SHARE * gap, STEP_SHARE * gap, trailing.vectors[:count])
