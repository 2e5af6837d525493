"""Which values are wanted, and the way between the user's pair and the one that is solved.

The solver always looks for the largest values. The smallest of {A, γL} are the reciprocals of
the largest of {L, A / γ}, so for them the pair is swapped.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

from pjbd.partial_gsvd.options import GsvdOptions

T = TypeVar("T")


@dataclass(frozen=True)
class Selection:
    k: int
    swapped: bool
    with_trivial: bool

    def oriented(self, first: T, second: T) -> tuple[T, T]:
        """What belongs to A and to L, for the other pair: this is its own inverse."""
        return (second, first) if self.swapped else (first, second)

    def value(self, sigma: Any) -> Any:
        """A σ or a γ, for the other pair."""
        return 1 / sigma if self.swapped else sigma

    def places(self, infinite: int) -> int:
        """The finite values to be listed, when so many infinite ones are known."""
        return self.k - (infinite if self.with_trivial else 0)


def select(options: GsvdOptions) -> Selection:
    assert options.k is not None
    return Selection(options.k, options.which == "smallest", options.include_trivial)
