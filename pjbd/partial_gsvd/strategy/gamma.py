"""Every decision on γ.

γ acts like a shift at −γ², and belongs at the wanted values or beyond them. It is a power of two,
so that scaling L by it is exact.
"""

from collections.abc import Callable

import numpy as np

from pjbd.inner.metric import start_with_metric
from pjbd.inner.scale import Scale
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.cosines import tangent
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.sweep.records import Moves, Sweep, Tally
from pjbd.pencil.balance import NEAR, leading_ratio, near, power_of_two, ratio_range, typical_ratio

# The first γ over the balanced one. With a good preconditioner overshoot is almost free, and it
# saves a second factorization; many infinite values make it dear.
FIRST_OVERSHOOT, MODEST_OVERSHOOT = 1024, 32
# The values of a difference operator reach about this share of n times the balanced γ. The
# faster forms lose nothing by going there at once, up to where Cholesky's factor still is exact.
OVERSHOOT_A_COLUMN, MOST_OVERSHOOT = 1 / 4, 2**16
# The first γ is no less than the ratio of norms in so many columns. Fewer may be outliers.
LEADING_COLUMNS = 16
# The largest s that the first γ may give to what counts as zero of L.
TRIVIAL_SINE = 1e-3
# γ over a value that it is moved to: when that is known roughly, and when overshoot is free.
OVERSHOOT, FREE_OVERSHOOT = 4.0, 16.0
# Inner iterations for eight digits above which they grow with γ: with a factor or multigrid,
# and with a diagonal.
WEAK, WEAK_DIAGONAL = 60, 2
# Up to this multiple of γ, the process can still converge to a value.
RESOLVABLE = 1e4
# γ is too small if a few values lie beyond this multiple of it, or one far beyond.
CROWDED, FAR_BEYOND = 2.0, 30.0
# Only one Ritz value at a time passes through on its way to c = 1, so this many are a crowd.
CROWD = 3
# γ may be too large if the first cosine is below this, and known to this share of itself.
SMALL_COSINE, ROUGHLY_KNOWN = 0.03, 0.2
# Overshoot costs digits below this cosine, or when rounding takes this share of the tolerance.
LEAST_COSINE, ROUNDING_SHARE = 1e-5, 0.03
# It also brings back a large null space faster, which more spurious Ritz values than this show.
MOST_SPURIOUS = 4
# σ / γ at which a failed check is not γ's fault, and at which a search is quick.
GOOD_FOR_ACCURACY, GOOD_FOR_SEARCH = (0.1, 4.0), (LEAST_COSINE, 8.0)
# Where γ is only a unit, any σ will do whose cosine keeps twelve digits of it.
GOOD_FOR_METRIC = 0.0, 64.0
# Most columns are probed at a γ of their own if it is this far below the balanced one.
UNBALANCED = 100
# Beyond this factor from every column's own ratio, one matrix is lost in the other's rounding.
REACH = 2.0**42
# Where rounding alone leaves a value this error, inner solves that fail are not to blame.
LOST = 1e-6


def is_crowd(c: Array, sweep: Sweep) -> bool:
    """Whether these Ritz values, which seem on their way to c = 1, are rather of finite values.

    Each start vector brings one null vector of L, which is far ahead before others follow.
    """
    return len(c) > sweep.block + CROWD and bool(tangent(c[0]) < FAR_BEYOND)


def better_scale(
    c: Array, residual: Array, spurious: int, resolution: float, sweep: Sweep, moves: Moves
) -> float:
    """The factor by which to move γ, from the Ritz values of finite values."""
    beyond = FREE_OVERSHOOT if moves.free_overshoot else 1.0
    # Each of these intervals holds a finite value, whatever the Ritz values do next.
    enclosed = c + residual < 1 - resolution
    proven = tangent(np.maximum(c - residual, 0))[enclosed]
    too_small = (
        (tangent(c) > CROWDED).sum() >= CROWD
        or (proven > CROWDED).sum() >= min(sweep.want, 2)
        or (proven > FAR_BEYOND).any()
    )
    if too_small:
        return float(np.clip(beyond * tangent(c[0]), 1, moves.highest))
    too_large = c[0] <= SMALL_COSINE and residual[0] <= ROUGHLY_KNOWN * c[0]
    costs_digits = c[0] < LEAST_COSINE or sweep.rounding > ROUNDING_SHARE * sweep.tol * c[0]
    costs_work = spurious > MOST_SPURIOUS or not moves.free_overshoot
    if too_large and (costs_digits or costs_work) and moves.lowest < 1:
        return float(max(beyond**0.5 * c[0], moves.lowest))
    return 1.0


class Gamma:
    """`value` turns a σ or a γ into that of the user's pair, and back. Methods are collective."""

    def __init__(
        self, scale: Scale, options: GsvdOptions, tally: Tally, value: Callable[[float], float]
    ) -> None:
        self.scale, self.fixed, self._projector = scale, scale.fixed, scale.projector
        self._options, self._tally, self._value = options, tally, value
        self._pencil = pencil = scale.projector.pencil
        least, greatest = ratio_range(pencil.A, pencil.L, pencil.balanced)
        self._lowest, self._highest = power_of_two(least / REACH), power_of_two(greatest * REACH)

    def begin_with_metric(self, gamma: float | None = None) -> bool:
        """Whether the work can begin with solves by the cheap matrix alone (inner/metric.py).

        γ is then only the unit of the values, and any move of it ends those solves.
        """
        options, projector = self._options, self._projector
        free = not (self.fixed or options.as_printed or projector.always_lsqr)
        # One that the user names must also serve if these solves are given up: LᵀL's does.
        named = ("cholesky", "amg") if self._pencil.costly is self._pencil.A else ()
        free = free and options.precond_kind in ("auto", *named)
        if free and not projector.metric and start_with_metric(projector, gamma):
            self.scale.note_build()
            self._record()
        return projector.metric is not None

    def begin_at_end(self, fast: bool, many_infinite: bool) -> None:
        """Start beyond the values, unless the inner solves are the worse for it."""
        pencil, balanced = self._pencil, power_of_two(self._pencil.balanced)
        self._projector.selector.release()
        # Further out, the null space of L would show as values.
        most = min(max(TRIVIAL_SINE / pencil.L.zero_share, 1), MOST_OVERSHOOT)
        # A column's ratio is a Rayleigh quotient, so a badly scaled pair shows where its end lies.
        lead = leading_ratio(pencil.A, pencil.L, LEADING_COLUMNS) / balanced
        least = far = balanced * power_of_two(min(lead, most) if lead > NEAR else 1)
        simple = self.fixed or self._options.precond_kind in ("none", "jacobi")
        if not simple and self._projector.selector.normal.parts[1].M.explicit:
            wish = max(OVERSHOOT_A_COLUMN * pencil.A.cols * fast, FIRST_OVERSHOOT)
            overshoot = min(MODEST_OVERSHOOT if many_infinite else wish, most)
            far = max(balanced * power_of_two(overshoot), least)
        self._begin(far)
        if self._present > least and not (self.fixed or self.free_overshoot):
            self._begin(least)
        self._record()

    def begin_between(self, low: float, high: float, wide: bool) -> None:
        """For the values in a range, which is yet to be cut if it is `wide`."""
        gamma = float(np.clip(self._pencil.balanced, low, high)) if wide else (low * high) ** 0.5
        if not self._projector.calibration.complete:
            self._begin(power_of_two(gamma))
        elif not near(gamma, self._projector.gamma):
            self.move(gamma)
        self._record()

    def _begin(self, gamma: float) -> None:
        given = self._options.fixed_scale
        self.scale.begin(gamma if given is None else self._value(given))

    def after_new_start(self, earlier: float) -> float:
        """With another preconditioner: the new first γ, unless the values had led further."""
        return self._present if self._pencil.balanced / 2 <= earlier <= self._present else earlier

    def for_value(self, sigma: float) -> float:
        """For one that is roughly known."""
        return OVERSHOOT * sigma

    def for_search(self, cutoff: float) -> float:
        return self.for_value(cutoff) if self._misplaced(cutoff, GOOD_FOR_SEARCH) else self._present

    def for_retry(self, sigma: float) -> float:
        """For a value that has failed its check."""
        return 2 * sigma if self._misplaced(sigma, GOOD_FOR_ACCURACY) else self._present

    def for_hidden(self, sigma: float) -> float:
        """For a value that looked infinite: from far below, its estimate is unreliable."""
        return self.for_value(float(np.clip(sigma, self._present, RESOLVABLE * self._present)))

    def for_probes(self) -> list[float]:
        """A probe sees deepest where C is best conditioned: for its largest columns, and most."""
        balanced, typical = self._pencil.balanced, typical_ratio(self._pencil.A, self._pencil.L)
        return [balanced, typical] if typical < balanced / UNBALANCED else [balanced]

    @property
    def _present(self) -> float:
        return self._projector.gamma

    def _misplaced(self, sigma: float, ratios: tuple[float, float]) -> bool:
        ratios = GOOD_FOR_METRIC if self._projector.metric else ratios
        return not (self.fixed or ratios[0] < sigma / self._present < ratios[1])

    @property
    def free_overshoot(self) -> bool:
        """The inner work does not grow with γ."""
        weak = WEAK if self._projector.selector.kind in ("cholesky", "amg") else WEAK_DIAGONAL
        return self._projector.calibration.iterations <= weak

    def leeway(self) -> tuple[float, float]:
        """The least and greatest factor by which a sweep may have γ moved."""
        if self.fixed or self._projector.metric:
            return 1.0, 1.0
        return min(self._lowest / self._present, 1.0), max(self._highest / self._present, 1.0)

    def move(self, gamma: float, needed: bool = True) -> None:
        """Go as near to `gamma` as is allowed. If it is `needed`, raise Stop on failure."""
        if self._projector.metric and gamma != self._present:
            self.begin_at_end(fast=False, many_infinite=False)
        self._move(gamma, needed)
        self._record()

    def _move(self, gamma: float, needed: bool) -> None:
        earlier, balanced = self._present, self._pencil.balanced
        if self.fixed or gamma == earlier:
            return
        if needed and gamma > earlier >= self._highest:
            raise Stop(Cause.ROUNDING)
        gamma = power_of_two(float(np.clip(gamma, self._lowest, self._highest)))
        if gamma == earlier:
            return
        if (cause := self.scale.move(gamma, rebuild=True)) is None:
            return
        if needed:
            rounding = EPS * max(gamma / balanced, balanced / gamma)
            if cause is Cause.ROUNDING or rounding > min(self._options.tol, LOST):
                raise Stop(Cause.ROUNDING)
            raise self._projector.failure()
        # The limit closes in on the γ that works.
        halfway = earlier if near(gamma, earlier) else power_of_two((gamma * earlier) ** 0.5)
        if gamma > earlier:
            self._highest = halfway
        else:
            self._lowest = halfway
        self._move(halfway, needed=False)

    def _record(self) -> None:
        tally, gamma = self._tally, float(self._value(self._present))
        if tally.scales[-1:] != [gamma]:
            tally.scales.append(gamma)
        tally.kappa = max(tally.kappa, self._projector.kappa)
