"""Which values one run of the phases is after, and the way to the pair that it solves.

At an end, the solver always looks for the largest values. The smallest of {A, γL} are the
reciprocals of the largest of {L, A / γ}, so for them the pair is swapped.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, TypeVar

import numpy as np

from pjbd.parallel.runtime import Array

T = TypeVar("T")

# An end is followed this far past the window that it stands in for: more than any count errs.
OVERLAP = 4e-3
# From an end, it is worth going past so many values.
MOST_PASSED = 2000


@dataclass(frozen=True)
class Selection:
    """The k values at an end, the k nearest to a target, or all in a window.

    The last two are found by shifts if `inside`, and otherwise by going there from an end.
    """

    k: int = 0
    swapped: bool = False
    with_trivial: bool = False
    target: float | None = None
    window: tuple[float, float] | None = None
    inside: bool = False
    counted: bool = False  # The window's values have been counted as a part of a larger one's.
    last_resort: bool = True  # If this fails, the other end is not tried.
    tol_share: float = 1.0  # Of the user's tolerance.

    @property
    def plain(self) -> bool:
        return self.target is None and self.window is None

    def oriented(self, first: T, second: T) -> tuple[T, T]:
        """What belongs to A and to L, for the other pair: this is its own inverse."""
        return (second, first) if self.swapped else (first, second)

    def value(self, sigma: Any) -> Any:
        """A σ or a γ, for the other pair."""
        with np.errstate(divide="ignore"):
            return np.divide(1.0, sigma) if self.swapped else sigma

    @property
    def centre(self) -> float:
        return sum(self.window) / 2 if self.window else self.target or 0.0

    @property
    def bound(self) -> float:
        """From an end, every value beyond this one of the solved pair is wanted, and k more."""
        if self.window:
            return float(self.value(self.window[self.swapped])) * (1 - OVERLAP)
        return inf if self.target is None else float(self.value(self.target))

    def order(self, sigma: Array) -> Array:
        """The places of the solved pair's values in the list."""
        return np.argsort(np.abs(sigma - self.centre) if self.inside else -sigma, kind="stable")

    def places(self, sigma: Array, infinite: int) -> int:
        """The length of the list of finite values, when these and so many infinite are known."""
        if self.plain:
            return self.k - infinite * self.with_trivial
        if self.inside:
            return len(sigma) if self.window else self.k
        return int((sigma > self.bound).sum()) + self.k

    def trivial_places(self, n: int) -> int:
        """The most infinite values of the solved pair that can be listed."""
        if not self.with_trivial or self.inside:
            return 0
        if self.window:
            return n if self.window[not self.swapped] == (0.0 if self.swapped else inf) else 0
        return self.k

    def from_an_end(self, smallest: bool) -> "Selection":
        """The same values, without shifts. The other end is left to try unless it is far."""
        touches = self.window is not None and (self.window[0] == 0 or self.window[1] == inf)
        return replace(self, inside=False, swapped=smallest, last_resort=touches)
