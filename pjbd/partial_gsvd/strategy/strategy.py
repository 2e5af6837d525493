"""What is being tried, and what has been tried in vain. None of it is relied on."""

from dataclasses import dataclass, field
from math import inf

from pjbd.jbd.forms.form import Stability
from pjbd.parallel.control import Cause
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.strategy.search import Trailing

# A Ritz value below this multiple of the balanced γ may be rounding on the null space of A.
FIRST_DEPTH = 1e-6
# Sweeps in a row that may prove nothing new: while the Ritz values may move γ and the shift, and
# before the strategy yields to the next.
FREE_SWEEPS, MOST_SWEEPS = 8, 16

NO_PROGRESS = f"{MOST_SWEEPS} sweeps in a row have proven nothing new"


@dataclass
class Strategy:
    stability: Stability = Stability.CROSS_PRODUCTS  # It rises when a faster way falls short.
    tightening: float = 1.0  # Sweeps work to this multiple of the tolerance.
    depth: float = FIRST_DEPTH  # Lowered once a probe has shown that a value lies there.
    stalls: int = 0  # Sweeps in a row that converged, and added nothing to the list.
    idle: int = 0  # The same with those that ended early, or whose values failed their check.
    retries: list[int] = field(default_factory=list)  # The places at which a check has failed.
    many_infinite: bool = False  # L has shown more null vectors than are worth locking.
    cut_short: Cause | None = None  # Why the list cannot be filled; what it has is still checked.
    warm: bool = False  # The solve began from the caller's vectors,
    hinted: bool = False  # and so did this sweep, so that they may be to blame.
    tied: bool = False  # A Ritz value that was not converged equals the last value.
    shift: float | None = None  # The σ at which sweeps are shifted.
    may_shift: bool = True  # A better one may yet be had.
    ceiling: float = inf  # At an end, inertia has counted from the shift up to this σ.
    # What the last sweep has left for the search. A checkpoint does not hold these.
    trailing: Trailing | None = None
    detected: Array | None = None  # A screen has met a value, perhaps along these vectors.

    def drop_shift(self, for_good: bool = True) -> None:
        """Values elsewhere may get one of their own, even if this one could move no closer."""
        if for_good and not self.shift:
            return  # Only a shift that has been tried is to blame.
        # Those of a shifted sweep are not orthonormal, which the recurrence would need.
        self.trailing = None if self.shift else self.trailing
        self.shift, self.ceiling = None, inf
        self.may_shift = not for_good and (self.may_shift or self.stability < Stability.RECURRENCE)
