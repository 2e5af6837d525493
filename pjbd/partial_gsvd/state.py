"""What a solve remembers, as records. docs/method.md defines the terms."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from pjbd.parallel.control import Cause

# A Ritz value below this multiple of the balanced γ may be rounding on the null space of A.
FIRST_DEPTH = 1e-6


@dataclass(frozen=True)
class State:
    """What the phases have concluded about the pair that is solved. The driver holds it."""

    ranks: tuple[int, int]  # Upper bounds on those of A and L.
    met_infinite: bool = False
    cleared: float | None = None  # No value beyond this σ is missing.
    all_found: bool = False  # No finite nonzero value is missing, down to a c·s of `floor`.
    floor: float = 0.0
    depth: float = FIRST_DEPTH  # Lowered once a probe has shown that a value lies there.
    stalls: int = 0  # Sweeps in a row that gained nothing.
    retries: tuple[int, ...] = ()  # The places in the list at which a check has failed.
    tightening: float = 1.0  # Sweeps work to this multiple of the tolerance.
    barred: Cause | None = None  # Why the list cannot be filled; what it has is still checked.


@dataclass
class Tally:
    """The work done, across resumes. The Sweeper writes it."""

    steps: int = 0
    sweeps: int = 0
    restarts: int = 0
    streams: int = 0  # Random vectors drawn.
    earlier_iterations: int = 0  # Inner iterations before the last resume.
    tau: float = 0.0  # The tightest in any outer step.
    kappa: float = 1.0  # The largest.
    scales: list[float] = field(default_factory=list)  # Every γ so far; the last is in use.
    history: list[dict[str, Any]] = field(default_factory=list)


class Goal(Enum):
    FIND = "find"  # Converge the `want` leading Ritz values.
    SEARCH = "search"  # Converge those beyond the cutoff, or show that there are none.
    SCREEN = "screen"  # A search with loose inner solves, which can only show that.


@dataclass
class Sweep:
    """One run of the process from one start, at one γ. The Sweeper writes it.

    Errors and values are those of cosines.
    """

    goal: Goal
    want: int
    tol: float
    inner: float  # The error allowed in the next projection.
    rounding: float  # The error that rounding leaves in a projection.
    visible: float  # A smaller cosine may be an artefact of a zero value.
    relaxed: bool  # The inner error may grow as the values converge.
    noise: float  # The largest error of any projection so far.
    cutoff: float = 0.0
    clears: float = 0.0  # The σ beyond which nothing is missing if the search passes.
    # log |p| at the cutoff for the polynomial p that made the first vector after the kept ones,
    # less what a search needs. The kept Ritz values are divided out.
    growth: float = 0.0
    steps: int = 0
    extra: int = 0  # Basis vectors added to make room for spurious Ritz values.
