"""All that belongs to the work on one region."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pjbd.inner.projector import Projector
from pjbd.inner.shifted import Shifted
from pjbd.jbd.forms.form import random_projection
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.found import Found
from pjbd.partial_gsvd.certify.proof import Proof
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.strategy.gamma import Gamma
from pjbd.partial_gsvd.strategy.strategy import Strategy
from pjbd.partial_gsvd.sweep.records import Tally
from pjbd.pencil.pencil import Pencil

if TYPE_CHECKING:
    from pjbd.partial_gsvd.regions.region import Region

# Null vectors of L worth locking: with more, the null space is likely too large to hold.
MOST_INFINITE = 4
# A pair with few columns is small only if it has no more entries than these.
SMALL_ENTRIES = 200_000


def allows_shifts(projector: Projector, options: GsvdOptions) -> bool:
    """Only the recurrence copes with noisy products, and with an implicit or inexact null space."""
    pencil, null = projector.pencil, projector.pencil.null
    inexact = null.present and pencil.inexact
    plain = pencil.noise == EPS and not (null.implicit or inexact)
    return plain and not (options.as_printed or projector.always_lsqr)


@dataclass(frozen=True)
class Run:
    """`found` and `proof` hold what is known, `gamma` and `strategy` what is being tried."""

    region: "Region"
    options: GsvdOptions
    parts: Parts
    projector: Projector
    shifted: Shifted
    found: Found
    proof: Proof
    gamma: Gamma
    strategy: Strategy
    tally: Tally

    @property
    def pencil(self) -> Pencil:
        return self.projector.pencil

    @property
    def places(self) -> int:
        """The finite values to be listed."""
        return self.region.places(self.found.sigma, len(self.found.infinite))

    @property
    def fast(self) -> bool:
        """Whether the faster forms may run."""
        A, L = self.pencil.A, self.pencil.L
        small = A.cols <= self.parts.small_columns and A.entries + L.entries <= SMALL_ENTRIES
        return not small and allows_shifts(self.projector, self.options)

    def least_trivial(self) -> tuple[int, int]:
        """So many infinite and zero values must exist."""
        null, (a, el) = self.pencil.null, self.proof.ranks
        rank = 0 if null.implicit else null.rank
        return max(rank - el, len(self.found.infinite)), max(rank - a, len(self.found.zero))

    def to_pass(self) -> tuple[int, int] | None:
        """About the finite values above the last shift that was factored, and those below it."""
        if (above := self.shifted.estimate) is None:
            return None
        infinite, zero = self.least_trivial()
        return above - infinite, self.pencil.dimension - above - zero

    @property
    def many_infinite(self) -> bool:
        """Whether L is known to have null vectors that are not locked, and too many to lock."""
        most = max(len(self.found.infinite), MOST_INFINITE)
        return self.least_trivial()[0] > most or self.strategy.many_infinite

    def begin_at_end(self) -> None:
        """Set the first γ at which both matrices enter the inner solves."""
        self.gamma.begin_at_end(self.fast, self.least_trivial()[0] > MOST_INFINITE)

    def next_stream(self) -> int:
        """The first of two streams of random numbers that have not been used."""
        self.tally.streams += 2
        return self.tally.streams

    def random_projection(self, upper: bool) -> Array:
        return random_projection(self.projector, self.options.seed, self.next_stream(), 1.0, upper)
