"""The record on which exit 0 rests: in which ranges no value is missing, and on what ground.

Each entry is a fact about the pair, so it stays true whatever the solver does next, and the
record only grows. `Found` bounds the errors of the values that are at hand. A range is covered
when they are as many there as an entry allows.
"""

from dataclasses import dataclass
from enum import Enum
from math import inf

import numpy as np

from pjbd.parallel.precision import NEGLIGIBLE
from pjbd.partial_gsvd.certify.error_bounds import Measures


class Ground(str, Enum):
    """A ground that uses random vectors fails with a chance below RISK."""

    SEARCH = "search"  # Random vectors have no weight in the range, beside the found ones.
    INERTIA = "inertia"  # Two counts, each shown to be sure (inner/shifted.py).
    RANK = "rank"  # The ranks of A, L and [A; L] leave no room for more.
    PROBE = "probe"  # Random projections beside the found vectors leave only rounding.


@dataclass(frozen=True)
class Enclosure:
    """At most `count` finite nonzero values lie between `low` and `high`."""

    low: float
    high: float
    count: int
    ground: Ground
    floor: float = 0.0  # A value with a smaller c·s is taken for trivial.

    def is_filled(self, found: Measures) -> bool:
        # A search runs beside the found vectors, but a count knows nothing of them: a found value
        # within its error of an edge may be the one that was counted, or may not.
        error = found.first_order + found.rounding if self.ground is Ground.INERTIA else -NEGLIGIBLE
        return _between(found, self.low, self.high, error) == self.count


def _between(found: Measures, low: float, high: float, error: np.ndarray | float) -> int:
    return int(((found.sigma * (1 - error) > low) & (found.sigma * (1 + error) < high)).sum())


class Proof:
    """For the pair as it is solved, which may be swapped."""

    def __init__(self, ranks: tuple[int, int]) -> None:
        self.ranks = ranks  # Upper bounds on those of A and L.
        self.has_infinite = False  # A null vector of L has been met.
        self.enclosures: tuple[Enclosure, ...] = ()

    def bound_ranks(self, a: int, el: int) -> None:
        self.ranks = min(a, self.ranks[0]), min(el, self.ranks[1])

    def add(self, enclosure: Enclosure) -> None:
        if enclosure not in self.enclosures:
            self.enclosures += (enclosure,)

    def add_none_missing(
        self, found: Measures, low: float, high: float, ground: Ground, floor: float = 0.0
    ) -> None:
        """Beside the found values, there is none in this range."""
        self.add(Enclosure(low, high, _between(found, low, high, -NEGLIGIBLE), ground, floor))

    def covered(self, found: Measures, sigma: float) -> tuple[float, float] | None:
        """The widest range around `sigma` in which no value is missing."""
        ranges = sorted((each.low, each.high) for each in self.enclosures if each.is_filled(found))
        merged: list[tuple[float, float]] = []
        for low, high in ranges:
            if merged and low <= merged[-1][1]:
                low, high = merged[-1][0], max(high, merged.pop()[1])
            merged.append((low, high))
        return next((edges for edges in merged if edges[0] <= sigma <= edges[1]), None)

    def all_found(self, found: Measures) -> bool:
        return self.covered(found, inf) == (0.0, inf)

    @property
    def floor(self) -> float:
        return max((each.floor for each in self.enclosures), default=0.0)
