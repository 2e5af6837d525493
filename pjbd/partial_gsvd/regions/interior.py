"""Regions inside the spectrum, where a shift finds values and inertia counts them.

What they cannot do is handed to a run from the nearer end.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

from pjbd.inner.preconditioning.choice import Demand
from pjbd.parallel.control import FINAL_CAUSES, Cause, Stop
from pjbd.parallel.groups.halves import first_share
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import USABLE
from pjbd.partial_gsvd.certify.proof import Enclosure, Ground
from pjbd.partial_gsvd.division import may_divide
from pjbd.partial_gsvd.regions import slices
from pjbd.partial_gsvd.regions.from_end import TargetFromEnd, WindowFromEnd
from pjbd.partial_gsvd.regions.region import (
    MOST_PASSED,
    Phase,
    Range,
    Region,
    Replan,
    Step,
    distances,
)
from pjbd.partial_gsvd.run import Run, allows_shifts
from pjbd.partial_gsvd.strategy.requests import find, search
from pjbd.partial_gsvd.strategy.search import COPY_SHARE, MOST_STALLS
from pjbd.partial_gsvd.sweep.ritz_shifted import RANGE

# The shift lies this far from the middle, which may be a value itself.
OFF_CENTRE = 1.37e-6
# An edge keeps this many times the errors of the cross products and of the values away from them.
EDGE_MARGIN = 4
# Limits of that, as shares of the edge. No count is tried for values with larger errors.
LEAST_MARGIN, WIDEST_MARGIN = 1e-10, 1e-3
# Beside a factor of the shifted pair, the inner solver only bounds errors.
CERTIFYING = Demand(solves=2, least=10, cross=True)

FEW = "the shifted process finds no further value near the shift"


@dataclass(frozen=True)
class Interior(Region):
    interior = True

    @property
    @abstractmethod
    def middle(self) -> float: ...

    @abstractmethod
    def from_an_end(self, smallest: bool) -> Region:
        """The same values, without shifts."""

    @abstractmethod
    def _edges(self, run: Run, margin: float) -> tuple[Range, Range]:
        """Those for a count and for a search, given the share that they keep from the values."""

    def rank_key(self, sigma: Array) -> Array:
        return np.abs(sigma - self.middle)

    def centre(self, shift: float) -> float:
        return self.middle

    def demand(self, run: Run) -> Demand:
        return CERTIFYING if run.shifted.factorable else Demand()

    def _shift(self, run: Run, low: float, high: float) -> bool:
        """Set γ and the shift; False if a run from an end must do."""
        run.gamma.begin_between(low, high, high > slices.WIDEST * low)
        run.strategy.shift, run.strategy.may_shift = self.middle * (1 + OFF_CENTRE), False
        # Among so few values a shift gains nothing, unless it can count them.
        most = _most_passed(run)
        few = most < self.k or (most <= slices.MOST_AT_ONCE and not run.shifted.factorable)
        return allows_shifts(run.projector, run.options) and not few

    def next_step(self, run: Run) -> Step:
        found, stalls = run.found, run.strategy.stalls
        measures = found.measures()
        errors = (measures.first_order + measures.rounding)[: run.places]
        if stalls > MOST_STALLS or (len(found) < self.k and stalls):
            raise Stop(Cause.STALLED, FEW)
        inaccurate = np.maximum(errors, measures.residual[: run.places]) > run.options.tol
        if inaccurate.any() and _most_passed(run) <= MOST_PASSED:
            return self._hand_over(run)
        if len(found) < self.k:
            return find(run, min(self.k - len(found), slices.MOST_AT_ONCE))

        margin = EDGE_MARGIN * (errors + measures.blur[: run.places]).max(initial=0)
        edges, searched = self._edges(run, min(margin, WIDEST_MARGIN))
        covered = self.covered(run)
        if edges[0] < self.middle / RANGE:
            return Replan((self.from_an_end(smallest=True),))
        if covered and self._suffices(covered, searched):
            return None
        if not stalls and margin < WIDEST_MARGIN and (count := _count(run, *edges)) is not None:
            run.proof.add(enclosure := Enclosure(*edges, count, Ground.INERTIA))
            if enclosure.is_filled(measures):
                return None
            missing = count - int(((found.sigma > edges[0]) & (found.sigma < edges[1])).sum())
            if missing > 0:
                want = min(missing, self.k or missing, slices.MOST_AT_ONCE)
                return find(run, want, cutoffs=edges)
        return search(run, min(self.k or slices.MOST_AT_ONCE, slices.MOST_AT_ONCE), searched)

    def _suffices(self, covered: Range, searched: Range) -> bool:
        return covered[0] <= searched[0] and covered[1] >= searched[1]

    def covered(self, run: Run) -> Range | None:
        return run.proof.covered(run.found.measures(clean=False), self.middle)

    def recover(self, run: Run, stop: Stop) -> Phase:
        if stop.cause in FINAL_CAUSES or (
            stop.cause is Cause.STALLED and _most_passed(run) > MOST_PASSED
        ):
            raise stop
        run.projector.control.warn(
            f"{stop.detail or 'a shift has failed'}, so the values are approached from an end of "
            "the spectrum, which can be much slower"
        )
        return self._hand_over

    def _hand_over(self, run: Run) -> Replan:
        """To the nearer end."""
        counts = run.to_pass()
        smallest = counts[1] < counts[0] if counts else self.middle < run.pencil.balanced
        return Replan((self.from_an_end(smallest),))


@dataclass(frozen=True)
class Target(Interior):
    """The k values nearest to a target."""

    target: float = 0.0

    name = "target"

    @property
    def middle(self) -> float:
        return self.target

    def from_an_end(self, smallest: bool) -> Region:
        return TargetFromEnd(self.k, smallest, self.with_trivial, target=self.target)

    def places(self, sigma: Array, infinite: int) -> int:
        return self.k

    def begin(self, run: Run) -> Step:
        if not self._shift(run, self.target, self.target):
            return self._hand_over(run)
        run.shifted.move(run.strategy.shift or 0.0)
        above, (infinite, zero) = run.shifted.estimate, run.least_trivial()
        if above is not None and not infinite < above < run.pencil.dimension - zero:
            return Replan((self.from_an_end(smallest=above > infinite),))
        return self.next_step(run)

    def _edges(self, run: Run, margin: float) -> tuple[Range, Range]:
        last = float(run.found.sigma[self.k - 1])
        distance = abs(last - self.target)
        low, high = self.target - distance, self.target + distance
        if low <= 0:
            return (low, high), (low, high)
        margin = max(margin, _margin(run, low), _margin(run, high))
        # A value as far from the target as the last one must be counted, on whichever side it is.
        wider = low * (1 - 2 * margin), high * (1 + 2 * margin)
        slack = min(self._slack(run) * last, distance)
        return slices.clear_edges(*wider, run.found.sigma, margin), (low + slack, high - slack)

    def _slack(self, run: Run) -> float:
        """A value within this share of the last one need not be searched for."""
        measures, tol = run.found.measures(clean=False), self.sweep_tol(run.options)
        keys = self.rank_key(measures.sigma[: self.k])
        last = keys >= keys[-1] - tol * measures.sigma[: self.k]
        unused = run.options.tol - (measures.first_order + measures.rounding)[: self.k][last].max()
        return min(COPY_SHARE * tol, USABLE * unused if unused > 0 else inf)

    def covered(self, run: Run) -> Range | None:
        # An empty range needs no proof, and serves values that are within the slack of the target.
        sigma = run.found.sigma[: self.k]
        at_target = len(sigma) == self.k and all(self.rank_key(sigma) <= self._slack(run) * sigma)
        return super().covered(run) or ((self.target, self.target) if at_target else None)

    def _suffices(self, covered: Range, searched: Range) -> bool:
        return covered[0] == covered[1] or super()._suffices(covered, searched)

    def listed(self, values: Array, error: Array, covered: Range | None) -> tuple[Array, Array]:
        return np.arange(len(values))[: self.k], distances(values, self.target)


@dataclass(frozen=True)
class Slice(Interior):
    """All values in a window."""

    window: Range = (0.0, 0.0)
    counted: bool = False  # They have been counted as a part of a larger window's.
    crowded: bool = False  # A shift at the middle of that window could not tell them from others.

    name, spare = "slice", 1

    @property
    def middle(self) -> float:
        return sum(self.window) / 2

    def from_an_end(self, smallest: bool) -> Region:
        return WindowFromEnd(
            0, smallest, self.with_trivial, window=self.window, counted=self.counted
        )

    def places(self, sigma: Array, infinite: int) -> int:
        return len(sigma)

    def has_moved(self, before: Array, after: Array, share: Array) -> bool:
        return False  # Every value is listed, so only a longer list is a gain.

    def begin(self, run: Run) -> Step:
        """Count the values: there may be none, or so many that the window has to be cut."""
        low, high = self.window
        if not self._shift(run, low, high):
            return self._hand_over(run)
        if not self.counted:
            low, high = low * (1 - _margin(run, low)), high * (1 + _margin(run, high))
        count = _count(run, low, high)
        if not self.counted and count is not None:
            return Replan((replace(self, window=(low, high), counted=True),) * bool(count), count)
        if cut := self._fair_cut(run, count or 0):
            return Replan(self._halves(cut), divided=True)
        if self.crowded and count and (cut := slices.cut_in_crowd(low, high, partial(_count, run))):
            return Replan(self._halves(cut))
        if cut := slices.cut(low, high, count):
            if count is not None and count <= slices.MOST_AT_ONCE:
                # It is only too wide for one shift. From an end that it reaches, one run serves.
                above, (infinite, zero) = run.shifted.count_above(high) or 0, run.least_trivial()
                if above == infinite or above + count == run.pencil.dimension - zero:
                    return Replan((self.from_an_end(smallest=above > infinite),))
            return Replan(self._halves(cut))
        return self.next_step(run)

    def recover(self, run: Run, stop: Stop) -> Phase:
        if stop.cause is Cause.STALLED and self.counted and not self.crowded:
            return lambda run: Replan((replace(self, crowded=True),))
        return super().recover(run, stop)

    def _halves(self, cut: float) -> tuple[Region, ...]:
        low, high = self.window
        return tuple(replace(self, window=half) for half in ((cut, high), (low, cut)))

    def _fair_cut(self, run: Run, count: int) -> float | None:
        """One that gives each half of the ranks its share of the values, if that pays."""
        # With a k, the values below the first k may never be computed.
        if count <= slices.MOST_AT_ONCE or run.options.k:
            return None
        if not may_divide(run.projector, run.options, run.parts, count, slices=True):
            return None
        high, share = self.window[1], first_share(run.projector.comm)
        return slices.fair_cut(*self.window, count, share, lambda cut: _count(run, cut, high))

    def _edges(self, run: Run, margin: float) -> tuple[Range, Range]:
        margins = [_margin(run, edge) for edge in self.window]
        low, high = slices.clear_edges(*self.window, run.found.sigma, margin)
        # A sure count needs no more room, and among dense values an edge would never find it.
        if not self.counted or _count(run, low, high) is None:
            low, high = slices.clear_edges(*self.window, run.found.sigma, max(margin, *margins))
        return (low, high), (low * (1 - margins[0]), high * (1 + margins[1]))

    def listed(self, values: Array, error: Array, covered: Range | None) -> tuple[Array, Array]:
        low, high = covered or np.array(self.window) * [1 - WIDEST_MARGIN, 1 + WIDEST_MARGIN]
        return np.flatnonzero((values >= low) & (values <= high)), values[:0]


def _margin(run: Run, edge: float) -> float:
    """The share of an edge within which a value may keep a count there from being sure."""
    return min(EDGE_MARGIN * max(run.projector.count_drift(edge), LEAST_MARGIN), WIDEST_MARGIN)


def _count(run: Run, low: float, high: float) -> int | None:
    """The values between the edges, by inertia; None unless that is sure."""
    if not run.shifted.factorable or (above := run.shifted.count_above(high)) is None:
        return None
    within = run.shifted.count_above(low)
    return None if within is None else within - above


def _most_passed(run: Run) -> int:
    """A bound on the values that a run from the nearer end would pass."""
    above, (infinite, zero) = run.shifted.estimate, run.least_trivial()
    finite = min(*run.proof.ranks, run.pencil.dimension - infinite - zero)
    return (
        finite
        if above is None
        else min(above - infinite, run.pencil.dimension - zero - above, finite)
    )
