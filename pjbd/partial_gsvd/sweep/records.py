"""What is asked of a sweep, its state while it runs, and the tally of all sweeps."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

from pjbd.jbd.forms.form import Goal
from pjbd.parallel.runtime import Array

# Entries of the convergence history; beyond this, every other one is dropped.
HISTORY = 400
# A Ritz value whose residual is below this share of it stands for a true value.
SETTLED = 0.1


@dataclass(frozen=True)
class Screen:
    cutoff: float
    inner: float  # The error allowed in a projection.
    deflated: Array  # Unconverged Ritz vectors that are locked for it.


@dataclass(frozen=True)
class Request:
    goal: Goal
    gamma: float
    want: int
    start: Array | None = None  # Vectors that carry earlier work; by default random ones.
    cutoffs: tuple[float, ...] = ()  # As values of σ.
    screen: Screen | None = None
    needed: bool = False  # The sweep is of no use unless γ gets there.
    unshifted: bool = False  # It is after values beyond the shift.


@dataclass(frozen=True)
class Moves:
    """What a sweep may ask of γ and of a shift. The defaults allow nothing."""

    lowest: float = 1.0  # As a multiple of the present γ, like the next.
    highest: float = 1.0
    free_overshoot: bool = False  # The inner work does not grow with γ.
    shift_steps: float = inf  # The steps that cost as much as going on with a shift.
    focused: bool = False  # The form works on few values at a time, and sees its copies together.
    patience: float = 0.0  # The steps before any shift.


@dataclass
class Tally:
    """The work done, across resumes, in terms of the user's pair."""

    steps: int = 0
    sweeps: int = 0
    restarts: int = 0
    streams: int = 0  # Random vectors drawn.
    earlier_iterations: int = 0  # Inner iterations before the present region.
    tau: float = 0.0  # The tightest in any outer step.
    kappa: float = 1.0  # The largest.
    scales: list[float] = field(default_factory=list)  # Every γ so far.
    shifts: list[float] = field(default_factory=list)
    forms: list[str] = field(default_factory=list)
    basis_size: int = 0  # The largest.
    history: list[dict[str, Any]] = field(default_factory=list)
    retries: int = 0  # Those of the regions that have ended, like the next two.
    precond: str = "none"
    precond_method: str = "none"

    def add(self, other: "Tally") -> None:
        """The work of another group of ranks, as if it had come after this."""
        self.history += [entry | {"step": self.steps + entry["step"]} for entry in other.history]
        while len(self.history) > HISTORY:
            del self.history[1::2]
        for name in ("steps", "sweeps", "restarts", "earlier_iterations", "retries"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for name in ("streams", "kappa", "basis_size"):
            setattr(self, name, max(getattr(self, name), getattr(other, name)))
        self.tau = min(self.tau or other.tau, other.tau or self.tau)
        self.scales, self.shifts = self.scales + other.scales, self.shifts + other.shifts
        self.forms = list(dict.fromkeys(self.forms + other.forms))
        self.precond, self.precond_method = other.precond, other.precond_method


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
    needed: bool = False  # It is after a value that a smaller γ would hide.
    windowed: bool = True  # Values far below the first wait for a later sweep.
    rounding: float = 0.0  # The error that rounding leaves in a projection.
    noise: float = 0.0  # The largest error of any projection so far.
    # Values count beyond the first, and before the second if there is one.
    cutoffs: list[float] = field(default_factory=list)
    # For each, log |p| there for the polynomial p that made the first vector after the kept ones,
    # less what a search needs. The kept Ritz values are divided out.
    growth: list[float] = field(default_factory=list)
    # The range of σ in which nothing is missing if the search passes.
    clears: tuple[float, float] = (0.0, 0.0)
    centre: float = 0.0  # Only under a shift: values are wanted by their distance from this σ / γ,
    ceiling: float = 1.0  # and only below this cosine.
    steps: int = 0
    extra: int = 0  # Basis vectors added to make room for spurious Ritz values.
    width: int = 1  # The most Ritz values that a step works on,
    focus: list[int] = field(default_factory=lambda: [0])  # and which those are.
    best: tuple[float, int] = (inf, 0)  # The fewest digits left to gain, and when that was.
