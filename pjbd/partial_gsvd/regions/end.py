"""The k values at an end of the spectrum, where trivial values lie beside the wanted ones."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from pjbd.inner.preconditioning.choice import Demand
from pjbd.jbd.forms.form import MOST_LOOSE_ITERATIONS, Goal, Stability
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import NEGLIGIBLE
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import real_values
from pjbd.partial_gsvd.certify.null_spaces import FAINT_ROWS
from pjbd.partial_gsvd.cosines import cosine
from pjbd.partial_gsvd.options import DEFAULT_K, GsvdOptions
from pjbd.partial_gsvd.regions.exhaustion import all_found, list_trivial, probe
from pjbd.partial_gsvd.regions.region import Phase, Range, Region, Step
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.strategy.clusters import none_missing
from pjbd.partial_gsvd.strategy.outcomes import certify
from pjbd.partial_gsvd.strategy.requests import find, search
from pjbd.partial_gsvd.strategy.search import MOST_STALLS, plan_screen, search_cutoff
from pjbd.partial_gsvd.sweep.records import Request
from pjbd.partial_gsvd.sweep.ritz_shifted import RANGE
from pjbd.partial_gsvd.sweep.sweeper import NO_START

# The faster forms need about an inner solve for each value, and these for the search.
SEARCH_SOLVES = 4


@dataclass(frozen=True)
class End(Region):
    name, leading = "end", True

    def rank_key(self, sigma: Array) -> Array:
        return -sigma

    def places(self, sigma: Array, infinite: int) -> int:
        return self.k - infinite * self.with_trivial

    def trivial_places(self, n: int) -> int:
        return self.k * self.with_trivial

    def sweep_tol(self, options: GsvdOptions) -> float:
        alone = self.leading and options.which != "both"
        return options.tol if alone else super().sweep_tol(options)

    def demand(self, run: Run) -> Demand:
        if not run.fast:
            return Demand()
        # Beside a diagonal AᵀA, a weak preconditioner leads to a form that has no solves.
        loose = inf if run.pencil.A.has_diagonal_gram else MOST_LOOSE_ITERATIONS
        return Demand(max(self.k, DEFAULT_K) + SEARCH_SOLVES, cross=True, loose_iterations=loose)

    def begin(self, run: Run) -> Step:
        if not (run.parts.frugal and run.gamma.begin_with_metric()):
            run.begin_at_end()
        metric = run.projector.metric
        if len(run.found.infinite):
            return self.next_step(run)
        if metric and metric.dominant:
            for x in metric.null:
                run.found.lock_trivial(x, infinite=True)
                run.proof.has_infinite = True
        elif run.fast or metric:
            _lock_constant(run)
        return self.next_step(run)

    def next_step(self, run: Run) -> Step:
        if all_found(run):
            list_trivial(run)
            return None
        if self._is_short(run) and not run.strategy.cut_short:
            if run.strategy.stalls:
                return self._probe(run)
            return self._find(run)
        cutoffs = self._cutoffs(run)
        return cutoffs and self._search(run, *cutoffs)

    def _find(self, run: Run) -> Step:
        return find(run, self.missing(run))

    def _probe(self, run: Run) -> Step:
        return probe(run) or self.next_step(run)

    def _is_short(self, run: Run) -> bool:
        return len(run.found) < run.places

    def _cutoffs(self, run: Run) -> Range | None:
        """The σ beyond which nothing may be missing, with slack and without; None if hopeless."""
        measures, tol = run.found.measures(), run.options.tol
        places = real_values(measures, run.places, tol)
        cutoff = search_cutoff(measures, places, tol, run.strategy.stalls)
        return None if cutoff is None else (cutoff, min(cutoff, float(measures.sigma[places - 1])))

    def _search(self, run: Run, cutoff: float, strict: float) -> Request | None:
        """The cheapest way to show that nothing is missing beyond `cutoff`, or even `strict`."""
        strategy, gamma = run.strategy, run.projector.gamma
        want = max(self.k, self.missing(run))
        if covered := run.proof.covered(run.found.measures(), cutoff * (1 + NEGLIGIBLE)):
            if covered[1] == inf:
                return None
            if covered[1] == strategy.shift and none_missing(run, covered[1], strategy.ceiling):
                return self._search(run, cutoff, strict)
            beyond = search(run, 1, covered[1:], run.gamma.for_search(covered[1]))
            return replace(beyond, unshifted=True)
        if strategy.shift and RANGE * cutoff < strategy.shift:
            strategy.drop_shift(for_good=False)
        if strategy.shift and cutoff >= strategy.shift:
            return replace(search(run, want, (cutoff,)), unshifted=True)
        shifted, stalls = bool(strategy.shift), strategy.stalls
        full = search(run, want, (cutoff,), gamma if shifted else run.gamma.for_search(cutoff))
        fast = run.fast and not (run.many_infinite or shifted)
        if (detected := strategy.detected) is not None:
            return find(run, 1, detected, full.gamma) if fast and len(detected) else full
        trailing = strategy.trailing if full.gamma == gamma else None
        if trailing and run.options.tau == "auto" and not (fast and stalls):
            # Across a gap, the cutoff needs no slack.
            screen = plan_screen(cosine(strict, gamma), trailing, run.options.tol, strategy.warm)
            if screen:
                return replace(full, goal=Goal.SCREEN, cutoffs=(strict,), screen=screen)
        if (fast and stalls <= 1) or not len(run.found):
            return replace(full, goal=Goal.SCREEN)
        return full

    def recover(self, run: Run, stop: Stop) -> Phase:
        """A faster form that breaks down hands over to the recurrence.

        Where rounding stops the list short, the values above can still be made sure of.
        """
        strategy = run.strategy
        strategy.trailing = strategy.detected = None
        if run.projector.metric and stop.cause in (Cause.INNER, Cause.STALLED):
            run.begin_at_end()
            return lambda run: certify(run) or self.next_step(run)
        faster = strategy.shift or strategy.stability < Stability.RECURRENCE
        if stop.cause is Cause.STALLED and faster:
            strategy.stability = Stability.RECURRENCE
            strategy.drop_shift()
            return self.next_step
        if stop.detail == NO_START and strategy.stalls <= MOST_STALLS and not strategy.cut_short:
            strategy.stalls += 1
            return self._probe
        real = real_values(run.found.measures(clean=False), run.places, run.options.tol)
        by_rounding = stop.cause in (Cause.ROUNDING, Cause.UNDECIDED) and stop.detail != FAINT_ROWS
        if not by_rounding or strategy.cut_short or not 0 < real < run.places + self.spare:
            raise stop
        strategy.cut_short, strategy.stalls = stop.cause, 0
        return lambda run: certify(run) or self.next_step(run)

    def covered(self, run: Run) -> Range | None:
        if self.leading and run.places <= 0:
            return inf, inf  # Null vectors of L fill the list.
        covered = run.proof.covered(run.found.measures(clean=False), inf)
        # The count beyond a shift says nothing of a list that lies well below it.
        shift, top = run.strategy.shift, self._top(run) * (1 + run.options.tol)
        return None if covered and covered[0] == shift and top < covered[0] else covered

    def _top(self, run: Run) -> float:
        """A proof that begins beyond this value says nothing of the list."""
        return run.found.sigma.max(initial=0)

    def listed(self, values: Array, error: Array, covered: Range | None) -> tuple[Array, Array]:
        return np.arange(len(values))[: self.k], self.value(values)


def _lock_constant(run: Run) -> None:
    """Differences vanish on constants. One product here saves converging to that vector."""
    A, L, null = run.pencil.A, run.pencil.L, run.pencil.null
    x = null.used.astype(A.dtype)
    if L.null_defect(x) > 1 or null.present:
        return
    if not L.faint_rows_see(x, np.ones(len(x))):
        run.found.lock_trivial(x / A.length(A.apply(x)), infinite=True)
        run.proof.has_infinite = True
