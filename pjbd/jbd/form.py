"""What a driver needs of the process, in whichever form it runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array

# Stands for zero under a logarithm or a division.
TINY = 1e-300
# Roundings in a projection, however well conditioned C is.
LEAST_ROUNDINGS = 4
# Fresh vectors take their streams from here on, clear of those that the drivers use.
FRESH_STREAMS = 1 << 40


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
    sighted: bool = False  # A value lies beyond the cutoff, though no Ritz value shows it.
    weight: Array = field(default_factory=lambda: np.empty(0))  # Under a shift, T's own values.


def log_size(values: Any) -> Array:
    return np.log(np.maximum(np.abs(values), TINY))


class Form(ABC):
    """A growing basis, orthogonal to some locked vectors. All but `ritz` are collective."""

    name: str
    focused = False  # Each step needs the verdict on the one before.
    error = 0.0  # A bound on the error of the last expansion, rounding aside.
    tau = 0.0  # Its τ, if it had one.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of Ritz values."""

    @property
    @abstractmethod
    def invariant(self) -> bool:
        """The basis spans an invariant subspace, or nearly."""

    @abstractmethod
    def start(self, locked: Array, vectors: Array, room: int) -> float:
        """Begin from `vectors`, and return their norm beside `locked`: 0 if no space is left."""

    @abstractmethod
    def expand(self, error: float, focus: int) -> None:
        """One outer step, which may err by `error`, and may favour the Ritz value `focus`.

        Stop leaves the basis as it was.
        """

    @abstractmethod
    def ritz(self, cutoffs: Array) -> Ritz:
        """On rank 0 alone, which keeps the vectors for `vectors` and `restart`."""

    @abstractmethod
    def vectors(self, chosen: Array) -> Array:
        """Ritz vectors, in rows."""

    @abstractmethod
    def restart(self, keep: Array) -> None: ...

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, saved: Snapshot, room: int) -> None: ...
