"""The phases as records, and what they work with."""

from dataclasses import dataclass

from pjbd.inner.projector import Projector
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.completeness import Trailing
from pjbd.partial_gsvd.converge import Converge, Sweeper
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.null_spaces import Purified
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.selection import Selection
from pjbd.partial_gsvd.state import State


@dataclass(frozen=True)
class Work:
    projector: Projector
    found: Found
    sweeper: Sweeper
    selection: Selection
    options: GsvdOptions

    @property
    def places(self) -> int:
        """The finite values to be listed."""
        return self.selection.places(self.found.sigma, len(self.found.infinite))

    def least_trivial(self, state: State) -> tuple[int, int]:
        """So many infinite and zero values must exist."""
        null, found = self.projector.pencil.null, self.found
        rank = 0 if null.implicit else null.rank
        infinite, zero = rank - state.ranks[1], rank - state.ranks[0]
        return max(infinite, len(found.infinite)), max(zero, len(found.zero))


@dataclass(frozen=True)
class Begin:
    """Set up the inner solver at a first γ."""


@dataclass(frozen=True)
class Classify:
    """Tell infinite values from huge ones: in `candidates`, or else in a random vector."""

    candidates: Array | None
    trailing: Trailing | None = None
    clears: float | None = None  # What the last search has shown, unless a value is hidden.


@dataclass(frozen=True)
class Certify:
    """Bound the errors from A and L, and send back the values that fall short."""

    trailing: Trailing | None = None
    hidden: Purified | None = None  # A finite value that looked infinite.


@dataclass(frozen=True)
class Complete:
    """Fill the list, then show that nothing is missing from it."""

    trailing: Trailing | None = None
    sighted: Array | None = None  # A screen has met a value, perhaps along these vectors.


@dataclass(frozen=True)
class Probe:
    """A sweep found nothing: decide whether anything is left."""


@dataclass(frozen=True)
class ListTrivial:
    """Fill the remaining places with trivial values, if they are asked for."""


@dataclass(frozen=True)
class Replan:
    """The last phase of a selection that is better served by other ones."""

    selections: tuple[Selection, ...]
    count: int | None = None  # The values in its window, if they were counted just now.


Phase = Begin | Converge | Classify | Certify | Complete | Probe | ListTrivial
Outcome = tuple[State, Phase | Replan | None]
