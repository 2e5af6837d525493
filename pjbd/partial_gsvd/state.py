"""What a solve remembers, as records. docs/method.md defines the terms."""

from dataclasses import dataclass, field
from enum import Enum, IntEnum
from math import inf
from typing import Any

from pjbd.parallel.control import Cause

# A Ritz value below this multiple of the balanced γ may be rounding on the null space of A.
FIRST_DEPTH = 1e-6


class Care(IntEnum):
    """How a sweep may work. It rises when what a faster way has found falls short."""

    CROSS_PRODUCTS = 0
    EXACT_PRODUCTS = 1
    RECURRENCE = 2


@dataclass(frozen=True)
class State:
    """What the phases have concluded about the pair that is solved. The driver holds it."""

    ranks: tuple[int, int]  # Upper bounds on those of A and L.
    met_infinite: bool = False
    unlocked_infinite: bool = False  # L has more null vectors than are worth locking.
    cleared: float | None = None  # No value beyond this σ is missing.
    enclosed: tuple[float, float] | None = None  # Nor, inside the spectrum, between these.
    tied: bool = False  # A value that was not computed equals the last one.
    all_found: bool = False  # No finite nonzero value is missing, down to a c·s of `floor`.
    floor: float = 0.0
    depth: float = FIRST_DEPTH  # Lowered once a probe has shown that a value lies there.
    stalls: int = 0  # Sweeps in a row that gained nothing.
    retries: tuple[int, ...] = ()  # The places in the list at which a check has failed.
    tightening: float = 1.0  # Sweeps work to this multiple of the tolerance.
    care: Care = Care.CROSS_PRODUCTS
    barred: Cause | None = None  # Why the list cannot be filled; what it has is still checked.
    shift: float | None = None  # The σ at which sweeps are shifted.
    settled_shift: bool = False  # No better one is to be had.
    ceiling: float = inf  # At an end, nothing is missing between the shift and this σ.


@dataclass
class Tally:
    """The work done, across resumes, in terms of the user's pair. The Sweeper writes it."""

    steps: int = 0
    sweeps: int = 0
    restarts: int = 0
    streams: int = 0  # Random vectors drawn.
    earlier_iterations: int = 0  # Inner iterations before this run of the phases.
    tau: float = 0.0  # The tightest in any outer step.
    kappa: float = 1.0  # The largest.
    scales: list[float] = field(default_factory=list)  # Every γ so far.
    shifts: list[float] = field(default_factory=list)
    forms: list[str] = field(default_factory=list)
    basis_size: int = 0  # The largest.
    history: list[dict[str, Any]] = field(default_factory=list)


class Goal(str, Enum):
    FIND = "find"  # Converge the `want` leading Ritz values.
    SEARCH = "search"  # Converge those beyond the cutoff, or show that there are none.
    SCREEN = "screen"  # A cheaper search, which can only show that.


@dataclass
class Sweep:
    """One run of the process from one start, at one γ. The Sweeper writes it.

    Errors and values are those of cosines.
    """

    goal: Goal
    form: str
    exact: bool  # Products go through A and L.
    block: int
    room: int  # The basis size; 0 for the default.
    want: int
    tol: float
    inner: float  # The error allowed in the next projection.
    visible: float  # A smaller cosine may be an artefact of a zero value.
    relaxed: bool  # The inner error may grow as the values converge.
    trivial_error: float  # How far an infinite value may be off c = 1, beside the next two.
    rounding: float = 0.0  # The error that rounding leaves in a projection.
    noise: float = 0.0  # The largest error of any projection so far.
    # Values count beyond the first, and before the second if there is one.
    cutoffs: list[float] = field(default_factory=list)
    # For each, log |p| there for the polynomial p that made the first vector after the kept ones,
    # less what a search needs. The kept Ritz values are divided out.
    growth: list[float] = field(default_factory=list)
    clears: float = 0.0  # The σ beyond which nothing is missing if the search passes.
    centre: float = 0.0  # Under a shift, values are wanted by their distance from this σ / γ,
    ceiling: float = 1.0  # and only below this cosine.
    steps: int = 0
    extra: int = 0  # Basis vectors added to make room for spurious Ritz values.
    focus: int = 0
    best: tuple[float, int] = (inf, 0)  # The fewest digits left to gain, and when that was.
