"""Where windows are cut, and where their edges go. Pure functions."""

from collections.abc import Callable

import numpy as np

from pjbd.parallel.runtime import Array

# Values in a slice: enough to repay its two factorizations, and few enough for a small basis.
SLICE, MOST_AT_ONCE = 70, 100
# One γ serves a slice whose edges are within this factor.
WIDEST = 32
# A narrower slice is not cut again, as its values are likely to be copies.
NARROWEST = 1e-6
# Cuts are moved by this share of their slice, away from the round numbers that values often are.
ODD = 0.0137
# Values within this share of a window's width slow the convergence of those at its edge.
NEARBY = 0.1
# A cut for two groups of ranks is moved until it is within the first share of the values, in at
# most so many counts. Beyond the second share, one group would wait for most of the time.
FAIR, UNFAIR, MOST_COUNTS = 0.03, 0.25, 6
# Each trial cuts at least this share off the range that is left.
LEAST_STRIDE = 0.1


def cut(low: float, high: float, count: int | None) -> float | None:
    """Where to cut off the top of a window with so many values, if it has to be cut."""
    if count == 0:
        return None
    if high > WIDEST * low:
        return float(low * (high / low) ** (0.5 + ODD))
    if count is None or count <= MOST_AT_ONCE:
        return None
    if high / low - 1 < NARROWEST:
        return None
    # Halves show best how the values are spread; the last few slices are taken one by one.
    slices = int(np.ceil(count / SLICE))
    return float(high * (low / high) ** ((slices // 2) / slices * (1 + ODD)))


def cut_in_crowd(
    low: float, high: float, count: Callable[[float, float], int | None]
) -> float | None:
    """The middle of a window that has far more values near its edges than between them."""
    reach = (high / low) ** NEARBY
    if high / low - 1 < NARROWEST or (around := count(low / reach, high * reach)) is None:
        return None
    crowded = around > 2 * (count(low, high) or 0) + SLICE
    return float(low * (high / low) ** (0.5 + ODD)) if crowded else None


def fair_cut(
    low: float, high: float, count: int, share: float, above: Callable[[float], int | None]
) -> float | None:
    """A cut with about this share of the window's values `above` it, by false position."""
    ends, best = [(np.log(high), -share), (np.log(low), 1 - share)], (UNFAIR, 0.0)
    for _ in range(MOST_COUNTS):
        (upper, lack), (lower, excess) = ends
        stride = np.clip(lack / (lack - excess), LEAST_STRIDE, 1 - LEAST_STRIDE) * (1 + ODD)
        cut = float(np.exp(place := upper + stride * (lower - upper)))
        if best[0] < FAIR or upper - lower < NARROWEST or (found := above(cut)) is None:
            break
        off = found / count - share
        ends[off > 0], best = (place, off), min(best, (abs(off), cut))
    return best[1] or None


def clear_edges(low: float, high: float, sigma: Array, margin: float) -> tuple[float, float]:
    """The edges, moved outwards until no value is within a share `margin` of them."""
    edges = [low, high]
    for side, sign in enumerate((-1, 1)):
        while len(close := sigma[np.abs(sigma / edges[side] - 1) < margin]):
            edges[side] = float(sign * (sign * close).max() * (1 + 2 * sign * margin))
    return edges[0], edges[1]
