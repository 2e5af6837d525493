"""What a driver needs of the process, in whichever form it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import Any

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.inner.shifted import Shifted
from pjbd.jbd.basis import Basis
from pjbd.parallel.control import Snapshot
from pjbd.parallel.precision import EPS, LEAST_ROUNDINGS, RISK, TINY
from pjbd.parallel.runtime import Array

# The error of a random projection, as a share of its usual weight on a wanted value: where any
# start will do, and where a proof rests on it, as LSQR may drop a smaller weight altogether.
START_ERROR, PROVING_ERROR = 1e-2, RISK / 10
# With more inner iterations than this for eight digits, a basis vector for each costs too much.
MOST_LOOSE_ITERATIONS = 100
# Few iterations may hide a few far outliers. Beyond this κ, whose square the normal equations see,
# rounding brings those back in every step.
MOST_LOOSE_KAPPA = 1e6

# Gives the number of a stream of random numbers that has not been used.
Streams = Callable[[], int]


class Goal(str, Enum):
    FIND = "find"  # Converge some leading Ritz values.
    SEARCH = "search"  # Converge those beyond a cutoff, or show that there are none.
    SCREEN = "screen"  # A cheaper search, which can only show that, or detect one.


class Stability(IntEnum):
    """What a form may use. Each level is slower than the last, and loses fewer digits."""

    CROSS_PRODUCTS = 0
    EXACT_PRODUCTS = 1  # Products go through A and L.
    RECURRENCE = 2


@dataclass(frozen=True)
class Situation:
    """What is known when a form is chosen."""

    projector: Projector
    goal: Goal
    stability: Stability
    fast: bool  # Other forms than the recurrence are allowed without a shift.
    shifted: bool = False
    interior: bool = False  # The wanted values lie on both sides of the shift.
    many_infinite: bool = False  # L has many null vectors that are not locked.
    copies: bool = False  # A count has shown that an earlier block missed copies of a value.
    hints: int = 0  # So many start vectors are near wanted ones, and should be kept apart.
    warm: bool = False  # The solve began from the caller's vectors, so there is little to find.

    @property
    def exact(self) -> bool:
        return self.stability > Stability.CROSS_PRODUCTS

    @property
    def loose_solves_do(self) -> bool:
        """Whether the preconditioner alone can stand in for a projection.

        The forms that use it so pay for every null vector of L that is not locked.
        """
        known = self.projector.calibration
        quick = known.iterations <= MOST_LOOSE_ITERATIONS and known.kappa <= MOST_LOOSE_KAPPA
        return self.fast and quick and not self.many_infinite


@dataclass(frozen=True)
class Materials:
    """What a form is built from."""

    projector: Projector
    basis: Basis
    seed: int = 0
    exact: bool = True  # Products go through A and L.
    tau: float | None = None  # The user's.
    cutoff: float = 0.0  # The cosine beyond which a screen looks.
    shifted: Shifted | None = None


@dataclass(frozen=True)
class Ritz:
    """Ritz values as cosines of {A, γL}, descending, each within `residual` of a true one.

    The newest vector is p(T) times the first since the last restart, where the polynomial p has
    the Ritz values for roots: log |p| at each cutoff is the sum of its row of `log_distance` less
    `log_coupling`.
    """

    c: Array
    residual: Array
    log_distance: Array
    log_coupling: float
    detected: bool = False  # A value lies beyond the cutoff, though no Ritz value shows it.
    weight: Array = field(default_factory=lambda: np.empty(0))  # Under a shift, T's own values.
    # If the form can count: the chance of this run, had a cosine more true values beyond it.
    chance_of_more: Callable[[float], float] | None = None


def log_size(values: Any) -> Array:
    return np.log(np.maximum(np.abs(values), TINY))


def random_projection(
    projector: Projector,
    seed: int,
    stream: int,
    cosine: float = 1.0,
    upper: bool = True,
    error: float = PROVING_ERROR,
) -> Array:
    """Collective. That of a random [g; 0] or [0; g], good for values with that `cosine`.

    Its weights are cᵢ N(0, 1), or sᵢ N(0, 1).
    """
    rows = projector.pencil.A if upper else projector.pencil.L
    if not rows.has_rows:
        # There is no g to be had, but there is a gradient with such weights or larger ones.
        y = rows.random_gradient(seed, stream) * (1.0 if upper else projector.gamma)
        return projector.solve_gradient(y, error * cosine)
    g = rows.random_left(seed, stream)
    tau = max(projector.tau_for(error * cosine / rows.rows**0.5), EPS)
    if upper:
        return projector.solve_upper(g, tau)
    return projector.solve(projector.C.stack(0.0, g), tau)


class Form(ABC):
    """A growing basis, orthogonal to some locked vectors. All but `ritz` are collective."""

    name: str  # In the report and in checkpoints.
    # Each step works on a few Ritz values, and needs the verdict on the step before.
    focused = False
    stable = False  # It works with C itself, so that no other form is more accurate.
    # It saves products: each step is tested, and one sweep takes values of every size.
    frugal = False
    counts_by = 0  # So many random vectors in its block let it count the values as it finds them.
    error = 0.0  # A bound on the error of the last expansion, rounding aside.
    tau = 0.0  # Its τ, if it had one.

    def __init__(self, materials: Materials) -> None:
        self.projector, self.pencil = materials.projector, materials.projector.pencil
        self._Z, self._seed = materials.basis, materials.seed

    @classmethod
    @abstractmethod
    def applies(cls, situation: Situation) -> bool: ...

    @classmethod
    def sizes(cls, situation: Situation, want: int, room: int, fixed: bool) -> tuple[int, int]:
        """Those of the basis and of the first block, for finding so many values."""
        return room, 1

    @classmethod
    def width(cls, situation: Situation, want: int, room: int) -> int:
        """The Ritz values that a step of a `focused` form works on."""
        return 1

    @classmethod
    def search_block(cls, situation: Situation) -> int:
        """The independent random vectors of a search."""
        return 1

    def step_cost(self, want: int, block: int) -> tuple[float, float]:
        """The inner iterations and outer steps that gain as much as a step of Lanczos' method."""
        return float(block**0.5), 1.0

    def cross_error(self) -> float:
        """How far rounding in the cross products may move a cosine."""
        return 0.0

    def leak(self) -> float:
        """The share of the largest unlocked c² by which rounding may move the others."""
        return 0.0

    def rounding(self, locked: Array) -> float:
        """The error that rounding leaves in a projection, once the form has been started."""
        return LEAST_ROUNDINGS * EPS

    def may_stall(self, at_floor: bool) -> bool:
        """Whether a long lack of gain is the form's fault. `at_floor` is that of `cross_error`."""
        return at_floor

    def is_outlasted(self, want: int) -> bool:
        """Whether its steps have cost more than the set-up of the other forms would."""
        return False

    def search_start(self, cosine: float, streams: Streams) -> Array:
        """One random vector whose weights on the values above this cosine are known."""
        return random_projection(self.projector, self._seed, streams(), cosine)[None]

    def random_starts(self, count: int, streams: Streams) -> Array:
        """Random vectors from which to find values."""
        return np.array([self.projector.random_vector(self._seed, streams()) for _ in range(count)])

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of Ritz values."""

    @property
    @abstractmethod
    def invariant(self) -> bool:
        """Further steps gain nothing, as when the basis spans an invariant subspace."""

    @abstractmethod
    def start(self, locked: Array, vectors: Array, room: int) -> float:
        """Begin from `vectors`, and return their norm beside `locked`: 0 if no space is left."""

    @abstractmethod
    def expand(self, error: float, focus: list[int]) -> None:
        """One outer step, which may err by `error`, and may favour the Ritz values in `focus`.

        Stop leaves the basis as it was.
        """

    @abstractmethod
    def ritz(self, cutoffs: Array) -> Ritz:
        """On rank 0 alone, which keeps the vectors for `vectors` and `restart`."""

    @abstractmethod
    def vectors(self, chosen: Array) -> Array:
        """Ritz vectors, in rows."""

    @abstractmethod
    def restart(self, keep: Array) -> None:
        """Shrink the basis to these Ritz vectors."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, saved: Snapshot, room: int) -> None: ...
