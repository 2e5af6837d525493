"""What the driver needs of a part of the spectrum.

At an end, the solver always looks for the largest values. The smallest of {A, γL} are the
reciprocals of the largest of {L, A / γ}, so for them the pair is swapped.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from pjbd.inner.preconditioning.choice import Demand
from pjbd.parallel.control import Stop
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.sweep.records import Request

T = TypeVar("T")
Range = tuple[float, float]

# Values are told from a window's edges, and matched between lists, only if they are this good.
LOOSEST_AT_EDGES = 1e-8
# From an end, it is worth going past so many values.
MOST_PASSED = 2000
# Within this factor of the balanced γ, cross products keep enough digits to count values.
# Beyond it an end is near, or else the values there are too ill-conditioned for a shift.
MIDDLE = 1.0137e4


@dataclass(frozen=True)
class Replan:
    """The region is better served by other ones."""

    regions: tuple["Region", ...]
    count: int | None = None  # The values in its window, if they were counted just now.
    divided: bool = False  # They are two, for one half of the ranks each.


# What a region asks for next; None when it is done.
Step = Request | Replan | None
Phase = Callable[[Run], Step]


@dataclass(frozen=True)
class Region(ABC):
    """It orders values, says which are wanted, and has it shown that none is missing.

    Methods that take the run are collective, and raise Stop when the solve cannot go on.
    """

    k: int = 0
    swapped: bool = False
    with_trivial: bool = False
    tol_share: float = 1.0  # Of the user's tolerance.
    tentative: bool = False  # The regions that follow have the same values, and serve if it fails.

    name: ClassVar[str]  # In checkpoints.
    interior: ClassVar[bool] = False  # Other values lie on both sides of the wanted ones.
    spare: ClassVar[int] = 0  # Values beyond the list that are kept to show where it ends.
    leading: ClassVar[bool] = False  # A smaller k would list the first of the same values.

    def oriented(self, first: T, second: T) -> tuple[T, T]:
        """What belongs to A and to L, for the other pair: this is its own inverse."""
        return (second, first) if self.swapped else (first, second)

    def value(self, sigma: Any) -> Any:
        """A σ or a γ, for the other pair."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.divide(1.0, sigma) if self.swapped else sigma

    @abstractmethod
    def rank_key(self, sigma: Array) -> Array:
        """The list has the solved pair's values in the order of these."""

    def order(self, sigma: Array) -> Array:
        return np.argsort(self.rank_key(sigma), kind="stable")

    def has_moved(self, before: Array, after: Array, share: Array) -> bool:
        """Whether a place in the list has gone to a value that differs by this share."""
        return bool((np.abs(self.rank_key(before) - self.rank_key(after)) > share * after).any())

    @abstractmethod
    def places(self, sigma: Array, infinite: int) -> int:
        """The length of the list of finite values, when these and so many infinite are known."""

    def trivial_places(self, n: int) -> int:
        """The most infinite values of the solved pair that can be listed."""
        return 0

    def missing(self, run: Run) -> int:
        """The values that the next sweep should be after."""
        return max(run.places - len(run.found), 1)

    def sweep_tol(self, options: GsvdOptions) -> float:
        return min(options.tol, LOOSEST_AT_EDGES)

    def centre(self, shift: float) -> float:
        """The σ whose nearest values a shifted sweep is after."""
        return shift

    def step_budget(self, run: Run) -> float:
        """The steps after which it counts as stalled."""
        return np.inf

    def stop_if_hopeless(self, run: Run) -> None:  # noqa: B027
        """Raise Stop if the found values show that the list can never be certified."""

    def other_way(self) -> "Region | None":
        """A region with the same values, to be tried if this one fails."""
        return None

    @abstractmethod
    def demand(self, run: Run) -> Demand:
        """What the work will ask of the preconditioner."""

    @abstractmethod
    def begin(self, run: Run) -> Step:
        """Set the first γ."""

    @abstractmethod
    def next_step(self, run: Run) -> Step:
        """Fill the list, then have it shown that nothing is missing from it."""

    @abstractmethod
    def recover(self, run: Run, stop: Stop) -> Phase:
        """The way on after a Stop, which is raised again if there is none."""

    @abstractmethod
    def covered(self, run: Run) -> Range | None:
        """The range around the wanted values in which it is proven that none is missing."""

    @abstractmethod
    def listed(self, values: Array, error: Array, covered: Range | None) -> tuple[Array, Array]:
        """Among the known values of the solved pair, the places of those that are listed.

        Also their `rank_key` as the user sees it, by which a tie for the last place shows.
        """


def distances(sigma: Array, target: float) -> Array:
    """From the target, less a constant. That of a far target would round their differences away."""
    finite = sigma[np.isfinite(sigma)]
    return np.abs(sigma - (np.clip(target, finite.min(), finite.max()) if len(finite) else 0.0))
