"""The γ at which A and γL are of one size. All functions are collective."""

from typing import Any

import numpy as np

from pjbd.parallel.agree import norm, total
from pjbd.parallel.runtime import MPI, Array
from pjbd.pencil.operands import Operand

# How far the balance may lie from the ratio of norms, and a column's own ratio from the balance.
LEEWAY, WIDEST = 100, 1e50
# Within this factor, two values of γ weigh A and L alike.
NEAR = 8


def typical_ratio(A: Operand, L: Operand) -> float:
    """The geometric mean of the ratios of column norms: scaling columns leaves it."""
    ratios = _column_ratios(A, L)
    logs, count = total(A.comm, np.array([np.log(ratios).sum(), len(ratios)]))
    return float(np.exp(logs / count)) if count else _norm_ratio(A, L, np.True_)


def balance(A: Operand, L: Operand) -> float:
    """The γ that gives a typical column the same norm in A and in γL.

    A kernel's vanishing columns would drag it anywhere, so it is held near the ratio of norms.
    Penalties in L drag that ratio down, so it is also held up to the median.
    """
    both = (A.column_norms > 0) & (L.column_norms > 0)
    typical = typical_ratio(A, L)
    norms = _norm_ratio(A, L, both, typical)
    near_norms = float(np.clip(typical, norms / LEEWAY, norms * LEEWAY))
    median = leading_ratio(A, L)
    return median if median > LEEWAY * near_norms else near_norms


def balance_on(A: Operand, L: Operand, x: Array, balanced: float) -> float:
    """The γ at which the rounding in Ax and in γLx is alike, within the columns' own ratios."""
    a, el = (norm(A.comm, M.column_norms * x) for M in (A, L))
    ends = ratio_range(A, L, balanced)
    return float(np.clip(a / el, *ends)) if a and el else balanced


def leading_ratio(A: Operand, L: Operand, columns: float = np.inf) -> float:
    """The ratio of column norms that so many columns reach, or else half of all.

    It is rounded up to a power of two, and is 0 if no column has entries in both matrices.
    """
    least = np.finfo(float).minexp
    exponents = np.frexp(_column_ratios(A, L))[1].clip(least, -least) - least
    counts = total(A.comm, np.bincount(exponents, minlength=1 - 2 * least)).cumsum()
    place = np.searchsorted(counts, max(counts[-1] / 2, counts[-1] - columns))
    return float(2.0 ** (place + least)) if counts[-1] else 0.0


def _norm_ratio(A: Operand, L: Operand, columns: Any, default: float = 1.0) -> float:
    a, el = (norm(A.comm, M.column_norms * columns) for M in (A, L))
    return a / el if a and el else default


def ratio_range(A: Operand, L: Operand, around: float) -> tuple[float, float]:
    """The least and greatest ratio of column norms, with `around` among them."""
    ratios = _column_ratios(A, L)
    least = A.comm.allreduce(float(ratios.min(initial=around)), MPI.MIN)
    greatest = A.comm.allreduce(float(ratios.max(initial=around)), MPI.MAX)
    return max(least, around / WIDEST), min(greatest, around * WIDEST)


def _column_ratios(A: Operand, L: Operand) -> Array:
    both = (A.column_norms > 0) & (L.column_norms > 0)
    return A.column_norms[both] / L.column_norms[both]


def power_of_two(value: float) -> float:
    """The nearest one: scaling L by it is exact."""
    return float(2.0 ** round(np.log2(value)))


def near(first: float, second: float) -> bool:
    """Not collective."""
    return 1 / NEAR <= first / second <= NEAR
