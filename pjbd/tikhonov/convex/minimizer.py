"""What a method for a convex objective offers."""

from typing import Any, Protocol

from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.convex.objective import Optimality


class Minimizer(Protocol):
    """Methods are collective, but for `within`."""

    x: Array  # Feasible, and the point that `optimality` describes.
    optimality: Optimality
    sharpness: float  # The accuracy at which it is done.

    def advance(self) -> None: ...

    def within(self, accuracy: float) -> bool: ...

    def reweighted(self, ratio: float) -> None:
        """The objective's weight has been multiplied by `ratio`."""

    def settings(self) -> dict[str, Any]: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, saved: Snapshot) -> None: ...
