"""How a driver reports progress, is stopped, and is resumed, knowing nothing of files."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any, Literal

from pjbd.parallel.runtime import Array

# Vectors are laid out like the columns of the pair, the rows of A, or the rows of L.
Space = Literal["n", "m", "p"]


class Cause(str, Enum):
    """Why a solve, or a part of one, goes no further. Checkpoints store the values."""

    INTERRUPTED = "interrupted"  # A time limit or a signal.
    STEPS = "steps"  # The cap on outer steps.
    INNER = "slow"  # The inner solves do not converge.
    ROUNDING = "rounding"  # What is wanted lies below rounding.
    STALLED = "stalled"  # More steps gain nothing.
    SCALE = "scale"  # A given γ cannot resolve what is wanted.
    UNDECIDED = "undecided"  # Further values cannot be told from trivial ones.


# After these, no other way is tried.
FINAL_CAUSES = (Cause.INTERRUPTED, Cause.STEPS)


class Stop(Exception):
    """The solve ends here, on all ranks, without a full answer."""

    def __init__(self, cause: Cause, detail: str = "") -> None:
        super().__init__(detail or cause.value)
        self.cause, self.detail = cause, detail


@dataclass(frozen=True)
class Progress:
    steps: int
    inner_iterations: int
    fraction: float  # A rough share of the work done, from 0 to 1.
    text: str
    found: int = 0  # The values at hand.


class Wish(IntEnum):
    """What a control would do at a tick. The larger includes the smaller."""

    NONE = 0
    CHECKPOINT = 1
    STOP = 2


@dataclass(frozen=True)
class Snapshot:
    """A driver's whole state, in terms that do not depend on the number of ranks."""

    values: dict[str, Any]  # JSON types, inf and NaN included; the same on all ranks.
    small: dict[str, Array]  # The same on all ranks.
    vectors: dict[str, tuple[Space, Array]]  # Shape (count, local length); count may be 0.


class Control:
    """The default lets a solve run silently to its end."""

    warnings: tuple[str, ...] = ()
    steps_beside = 0  # If this is for a share of a solve, those that the rest of it has taken.

    def restore(self) -> Snapshot | None:
        """Collective. The state to go on from, laid out like the caller's A and L."""
        return None

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        """Collective, between outer steps. True, on all ranks, asks the driver to stop."""
        return False

    def glance(self, progress: Progress) -> Wish:
        """Not collective: this rank's view, for ranks that do not step together."""
        return Wish.NONE

    def announce(self, message: str) -> None:
        """Tell the user something before the work that it is about."""

    def warn(self, message: str) -> None:
        """The same for a much slower method that takes over. The result keeps it as a note."""
        if message not in self.warnings:
            self.warnings = (*self.warnings, message)
            self.announce(message)

    def describe(self, activity: str) -> None:
        """Show what is being done between the outer steps."""

    def halted(self) -> bool:
        """Collective, within a step or the set-up. True, on all ranks, asks to give that up.

        The driver then calls `tick` with the state of its last whole step, if it has one.
        """
        return False

    def poll(self) -> None:
        """Collective. Raise Stop if `halted`."""
        if self.halted():
            raise Stop(Cause.INTERRUPTED)


class Delegate(Control):
    """It leaves messages and stops within a step to another control."""

    def __init__(self, control: Control) -> None:
        self._control, self.warnings = control, control.warnings

    def announce(self, message: str) -> None:
        self._control.announce(message)

    def warn(self, message: str) -> None:
        self._control.warn(message)
        self.warnings = self._control.warnings

    def describe(self, activity: str) -> None:
        self._control.describe(activity)

    def halted(self) -> bool:
        return self._control.halted()

    def poll(self) -> None:
        self._control.poll()


class Relay(Delegate):
    """A solver's side of another control, which stores vectors in a layout of its own."""

    def __init__(
        self,
        control: Control,
        inward: Callable[[Snapshot], Snapshot],
        outward: Callable[[Snapshot], Snapshot],
    ) -> None:
        super().__init__(control)
        self._inward, self._outward = inward, outward

    def restore(self) -> Snapshot | None:
        saved = self._control.restore()
        return saved and self._inward(saved)

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        return self._control.tick(progress, lambda: self._outward(snapshot()))

    def glance(self, progress: Progress) -> Wish:
        return self._control.glance(progress)
