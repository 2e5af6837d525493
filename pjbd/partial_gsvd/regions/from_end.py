"""Reaching a target or a window without a shift, past all the values between it and an end."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from pjbd.inner.shifted import Shifted
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS, TINY
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import NOISY
from pjbd.partial_gsvd.options import default_basis_size
from pjbd.partial_gsvd.regions.end import End
from pjbd.partial_gsvd.regions.region import (
    MIDDLE,
    MOST_PASSED,
    Phase,
    Range,
    Region,
    Replan,
    Step,
    distances,
)
from pjbd.partial_gsvd.regions.slices import MOST_AT_ONCE
from pjbd.partial_gsvd.run import Run, allows_shifts
from pjbd.partial_gsvd.strategy.requests import find
from pjbd.pencil.balance import balance

# An end is followed this far past a window's edge, which may be a value itself.
OVERLAP = 1.37e-6
# A shift with its counts costs about so many times what one at an end does.
INTERIOR_OVER_END = 3
# A tentative run passes no more values than these, however dear a shift would be.
MOST_TENTATIVE = 500
# On the way, a sweep is after at most so many values more than are found, and at most so many.
FIRST_BATCH, LARGEST_BATCH = 10, 40
# An end is tried first if a shift costs so many first batches, so that little is lost by it.
DEAR_BATCHES = 4
# The values of a solid mesh multiply with this power of the frequency.
MOST_POWER = 3
# Passing a value far from balance costs so many times as much, as it takes the recurrence.
DEARER = 2
# Values that rounding moves by this much are next to its noise, and take many sweeps to pass.
NEAR_NOISE = NOISY / 100

INTO_NOISE = "the interval reaches values that are below rounding"


@dataclass(frozen=True)
class FromEnd(End):
    last_resort: bool = False  # If this fails, the other end is not tried.

    leading = False

    @property
    @abstractmethod
    def bound(self) -> float:
        """Every value of the solved pair beyond this one is needed, and k more."""

    def places(self, sigma: Array, infinite: int) -> int:
        return int((sigma > self.bound).sum()) + self.k

    def begin(self, run: Run) -> Step:
        step = super().begin(run)
        return self._turn_back(run, anyway=False) or step

    def next_step(self, run: Run) -> Step:
        noisy = len(run.found) and run.found.measures().sensitivity.max() > NEAR_NOISE
        return (self._turn_back(run, anyway=True) if noisy else None) or super().next_step(run)

    def _turn_back(self, run: Run, anyway: bool) -> Replan | None:
        """To the other end, if that has less to pass, or `anyway` if that is not too much.

        Far from balance this end looks near, but most values of a smooth kernel crowd there.
        """
        # The window was cut by the balance of the other pair, which need not be the reciprocal.
        balanced = min(run.pencil.balanced, 1 / balance(run.pencil.L, run.pencil.A))
        other, far = self.other_way(), MIDDLE * balanced
        if not (other and self.bound > far / 2 and _may_count(run)):
            return None
        run.shifted.move(far)
        here, there = run.to_pass() or (0, inf)
        most = MOST_PASSED if anyway else min(DEARER * here, MOST_PASSED)
        return Replan((other,)) if there < most else None

    def missing(self, run: Run) -> int:
        arrived = np.any(run.found.sigma <= self.bound)
        batch = 0 if arrived else min(FIRST_BATCH + len(run.found), LARGEST_BATCH)
        return max(super().missing(run), batch)

    def _find(self, run: Run) -> Step:
        if np.any(run.found.sigma <= self.bound):
            return find(run, self.missing(run))
        if self.tentative and self._is_too_far(run):
            return Replan(())
        return find(run, self.missing(run), cutoffs=(self.bound,))

    def _is_too_far(self, run: Run) -> bool:
        """Whether shifts would be faster for the values that are to be expected."""
        if len(run.found) < FIRST_BATCH or not _may_count(run):
            return False
        dear = shifts_are_dear(run.shifted)  # That is likely a solid mesh.
        most = min(run.shifted.cost_in_values(), MOST_TENTATIVE) if dear else MOST_AT_ONCE
        return expected_count(run.found.sigma, self.bound, solid=dear) > most

    def step_budget(self, run: Run) -> float:
        if not (self.tentative and allows_shifts(run.projector, run.options)):
            return inf
        return INTERIOR_OVER_END * run.shifted.cost_in_steps(default_basis_size(LARGEST_BATCH // 2))

    def recover(self, run: Run, stop: Stop) -> Phase:
        if self.tentative and stop.cause is Cause.STALLED and run.shifted.factorable:
            return lambda run: Replan(())
        return super().recover(run, stop)

    def other_way(self) -> Region | None:
        return (
            None if self.last_resort else replace(self, swapped=not self.swapped, last_resort=True)
        )


@dataclass(frozen=True)
class TargetFromEnd(FromEnd):
    target: float = 0.0

    name = "target from an end"

    @property
    def bound(self) -> float:
        return float(self.value(self.target))

    def listed(self, values: Array, error: Array, covered: Range | None) -> tuple[Array, Array]:
        keys = distances(self.value(values), self.target)
        return np.argsort(keys, kind="stable")[: self.k], keys


@dataclass(frozen=True)
class WindowFromEnd(FromEnd):
    window: Range = (0.0, inf)
    counted: bool = False  # Its values have been counted as a part of a larger window's.

    name, spare = "window from an end", 1

    @property
    def bound(self) -> float:
        return float(self.value(self.window[self.swapped])) * (1 - OVERLAP)

    def trivial_places(self, n: int) -> int:
        return n * (self.with_trivial and self.value(self.window[not self.swapped]) == inf)

    def has_moved(self, before: Array, after: Array, share: Array) -> bool:
        return False  # Every value is listed, so only a longer list is a gain.

    def other_way(self) -> Region | None:
        return None if self.window[0] == 0 or self.window[1] == inf else super().other_way()

    def _is_short(self, run: Run) -> bool:
        """A screen says whether values are left in the window, unless its edge is too far down."""
        found, visible = run.found, self.bound > run.strategy.depth * run.pencil.balanced
        if run.proof.covered(found.measures(), self.bound) or np.any(found.sigma <= self.bound):
            return False
        return run.strategy.detected is not None or (len(found) > 0 and not visible)

    def next_step(self, run: Run) -> Step:
        self.stop_if_hopeless(run)
        return super().next_step(run)

    def stop_if_hopeless(self, run: Run) -> None:
        """Values that are mostly rounding would take each other's places for ever."""
        found, (low, high) = run.found.measures(), self.window
        noise = self.value(found.sigma[found.rounding >= max(NOISY, run.options.tol)])
        if ((noise >= low) & (noise <= high)).any():
            raise Stop(Cause.ROUNDING, INTO_NOISE)

    def recover(self, run: Run, stop: Stop) -> Phase:
        if stop.detail == INTO_NOISE:
            raise stop
        return super().recover(run, stop)

    def _cutoffs(self, run: Run) -> Range | None:
        return self.bound, self.bound

    def _top(self, run: Run) -> float:
        return max(super()._top(run), self.bound)  # The window may hold no finite value.

    def listed(self, values: Array, error: Array, covered: Range | None) -> tuple[Array, Array]:
        (low, high), sigma, reach = self.window, self.value(values), 1 + error + OVERLAP / 2
        within = (sigma * reach >= low) & (sigma / reach <= high)
        return np.flatnonzero(within), sigma[:0]


def shifts_are_dear(shifted: Shifted) -> bool:
    """Collective. Whether a factorization costs so much that the nearer end is worth a try."""
    pencil = shifted.projector.pencil
    stored = pencil.A.explicit and pencil.L.explicit and shifted.projector.selector.may_factor
    return bool(stored and shifted.cost_in_values() > DEAR_BATCHES * FIRST_BATCH)


def expected_count(sigma: Array, bound: float, solid: bool = False) -> float:
    """The values beyond `bound`, from the first three or more, which descend.

    By Weyl's law, their number grows like a power of the distance from the first one in 1 / σ.
    The first values of a `solid` mesh multiply more slowly than its later ones, so there the count
    is at least what the full power of the frequency gives.
    """
    frequencies = 1 / np.append(sigma, max(bound, TINY))
    half, distance = (len(sigma) + 1) // 2, frequencies - frequencies[0]
    middle, last, edge = np.maximum(distance[[half - 1, -2, -1]], EPS / sigma[0])
    power = np.log(len(sigma) / half) / max(np.log(last / middle), EPS)
    with np.errstate(over="ignore"):
        least = (frequencies[-1] / frequencies[-2]) ** MOST_POWER if solid else 0
        return float(len(sigma) * max((edge / last) ** min(power, MOST_POWER), least))


def _may_count(run: Run) -> bool:
    """A count needs the entries, which an operator must not cost more than it has so far."""
    pair = run.pencil.A, run.pencil.L
    at_hand = all(M.products_for_entries() <= M.products.plain for M in pair)
    return at_hand and allows_shifts(run.projector, run.options)
