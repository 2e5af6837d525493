"""Where windows are cut, and where their edges go. Pure functions."""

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


def clear_edges(low: float, high: float, sigma: Array, margin: float) -> tuple[float, float]:
    """The edges, moved outwards until no value is within a share `margin` of them."""
    edges = [low, high]
    for side, sign in enumerate((-1, 1)):
        while len(close := sigma[np.abs(sigma / edges[side] - 1) < margin]):
            edges[side] = float(sign * (sign * close).max() * (1 + 2 * sign * margin))
    return edges[0], edges[1]
