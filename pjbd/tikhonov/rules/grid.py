"""Local and global minima of a function of λ, on a log scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.rule import Choice, Span

# No feature of these curves is narrower than a filter factor's rise, about half a decade,
# except an L-curve's corner, which still shows as a peak on the grid.
PER_DECADE = 20
# The most local optima that are refined; a flat curve has many, made of rounding.
MOST_OPTIMA = 5
# A curve that stays this close to its optimum out to an end of the range has it at that end.
FLAT = 1e-4
# A grid point this close to an end of the range, in steps, would be its twin.
TWIN_POINT = 0.1
# Two values of λ within this ratio are one, reached by different roundings.
SAME_LAMBDA = 1.01
# The derivative of a real analytic function is Im f(t + ih) / h, with no cancellation.
COMPLEX_STEP = 1e-20


def log_grid(low: float, high: float) -> Array:
    """Logarithms; the inner points stay where they are when the range grows."""
    step = np.log(10) / PER_DECADE
    inner = np.arange(np.ceil(np.log(low) / step + TWIN_POINT), np.log(high) / step - TWIN_POINT)
    return np.concatenate([[np.log(low)], inner * step, [np.log(high)]])


def local_minima(values: Array) -> Array:
    """Their places."""
    return 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]))


def refined(function: Callable[[Any], Any], grid: Array, i: int) -> float:
    """The log λ of the local minimum about `grid[i]`."""

    def slope(t: float) -> float:
        return function(np.exp(t + 1j * COMPLEX_STEP)).imag / COMPLEX_STEP

    if slope(grid[i - 1]) < 0 < slope(grid[i + 1]):
        return brentq(slope, grid[i - 1], grid[i + 1])
    return grid[i]


def minimize(function: Callable[[Any], Any], span: Span, flat: float) -> Choice:
    grid = log_grid(span.low, span.high)
    values = np.nan_to_num(function(np.exp(grid)), nan=np.inf, posinf=np.inf, neginf=np.inf)
    best, place = values.min(), grid[values.argmin()]
    for i in sorted(local_minima(values), key=values.__getitem__)[:MOST_OPTIMA]:
        t = refined(function, grid, i)
        if (value := function(np.exp(t))) <= best:
            best, place = value, t
    for edge, end in ((1, values[-1]), (-1, values[0])):
        if not end - best > flat * abs(best):
            return Choice(where_flat(grid, values, edge, flat), edge)
    return Choice(float(np.exp(place)))


def where_flat(grid: Array, values: Array, edge: int, flat: float) -> float:
    """The least extreme λ that is as good as the end: the problem is better conditioned there."""
    grid, values = grid[::-edge], values[::-edge]
    same = np.cumprod(abs(values - values[0]) <= flat * abs(values[0])).sum()
    return float(np.exp(grid[max(same - 1, 0)]))
