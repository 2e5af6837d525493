"""Choosing λ within a range, on a log scale. Small and local: nothing here is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pjbd.parallel.runtime import Array
from pjbd.tikhonov.freedom import Freedom
from pjbd.tikhonov.spectrum import Spectrum

# No feature of these curves is narrower than a filter factor's rise, about half a decade,
# except an L-curve's corner, which still shows as a peak on the grid.
PER_DECADE = 20
# The most local optima that are refined; a flat curve has many, made of rounding.
MOST_OPTIMA = 5
# A curve that stays this close to its optimum out to an end of the range has it at that end.
FLAT = 1e-4
# A bend with a radius above ten e-folds of the norms is no corner.
LEAST_CURVATURE = 0.1
# A grid point this close to an end of the range, in steps, would be its twin.
TWIN_POINT = 0.1
# The derivative of a real analytic function is Im f(t + ih) / h, with no cancellation.
COMPLEX_STEP = 1e-20


@dataclass(frozen=True)
class Choice:
    lam: float
    edge: int = 0  # −1 or 1 if the optimum lies at, or beyond, the lower or upper end.
    found: bool = True  # False if no λ of the range does what the rule asks.
    overruled: "Choice | None" = None  # GCV's own choice, if it was found unsound.


def log_grid(low: float, high: float) -> Array:
    """Logarithms; the inner points stay where they are when the range grows."""
    step = np.log(10) / PER_DECADE
    inner = np.arange(np.ceil(np.log(low) / step + TWIN_POINT), np.log(high) / step - TWIN_POINT)
    return np.concatenate([[np.log(low)], inner * step, [np.log(high)]])


def gcv_function(spectrum: Spectrum, freedom: Freedom) -> Callable[[Any], Any]:
    return lambda lam: spectrum.misfit(lam) / freedom(lam) ** 2


def by_discrepancy(spectrum: Spectrum, target: float, low: float, high: float) -> Choice:
    grid = log_grid(low, high)
    misfit = spectrum.misfit(np.exp(grid))
    if misfit[0] < target**2 < misfit[-1]:
        # One more point on each side, lest rounding put the root outside.
        above = int(np.argmax(misfit > target**2))
        bracket = grid[max(above - 2, 0)], grid[min(above + 1, len(grid) - 1)]
        root = brentq(lambda t: spectrum.misfit(np.exp(t)) / target**2 - 1, *bracket)
        return Choice(float(np.exp(root)))
    edge = -1 if misfit[0] >= target**2 else 1
    return Choice(_where_flat(grid, misfit, edge, FLAT**2), edge, found=False)


def by_gcv(spectrum: Spectrum, freedom: Freedom, rows: int, low: float, high: float) -> Choice:
    # One degree of freedom changes the function by about 1/m.
    return _minimize(gcv_function(spectrum, freedom), log_grid(low, high), FLAT / rows)


def by_corner(spectrum: Spectrum, low: float, high: float) -> Choice:
    best = _minimize(lambda lam: -spectrum.curvature(lam), log_grid(low, high), FLAT)
    sharp = spectrum.curvature(np.float64(best.lam)) >= LEAST_CURVATURE
    return Choice(best.lam, best.edge, bool(sharp) and not best.edge)


def dips(values: Array) -> Array:
    """The places of the local minima."""
    return 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]))


def bottom(function: Callable[[Any], Any], grid: Array, i: int) -> float:
    """The log λ of the local minimum about `grid[i]`."""

    def slope(t: float) -> float:
        return function(np.exp(t + 1j * COMPLEX_STEP)).imag / COMPLEX_STEP

    if slope(grid[i - 1]) < 0 < slope(grid[i + 1]):
        return brentq(slope, grid[i - 1], grid[i + 1])
    return grid[i]


def _minimize(function: Callable[[Any], Any], grid: Array, flat: float) -> Choice:
    values = np.nan_to_num(function(np.exp(grid)), nan=np.inf, posinf=np.inf, neginf=np.inf)
    best, place = values.min(), grid[values.argmin()]
    for i in sorted(dips(values), key=values.__getitem__)[:MOST_OPTIMA]:
        t = bottom(function, grid, i)
        if (value := function(np.exp(t))) <= best:
            best, place = value, t
    for edge, end in ((1, values[-1]), (-1, values[0])):
        if not end - best > flat * abs(best):
            return Choice(_where_flat(grid, values, edge, flat), edge)
    return Choice(float(np.exp(place)))


def _where_flat(grid: Array, values: Array, edge: int, flat: float) -> float:
    """The least extreme λ that is as good as the end: the problem is better conditioned there."""
    grid, values = grid[::-edge], values[::-edge]
    same = np.cumprod(abs(values - values[0]) <= flat * abs(values[0])).sum()
    return float(np.exp(grid[max(same - 1, 0)]))
