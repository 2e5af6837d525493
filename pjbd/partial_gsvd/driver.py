"""The work on one region: the loop over its sweeps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pjbd.inner.scale import Scale
from pjbd.inner.shifted import Shifted
from pjbd.jbd.forms.form import Goal
from pjbd.parallel.control import FINAL_CAUSES, Cause, Progress, Snapshot, Stop
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.found import Found
from pjbd.partial_gsvd.certify.proof import Proof
from pjbd.partial_gsvd.checkpoint import stored
from pjbd.partial_gsvd.options import TIGHTEST_TOL
from pjbd.partial_gsvd.parts import Parts
from pjbd.partial_gsvd.plan.plan import Plan
from pjbd.partial_gsvd.regions.region import Phase, Replan, Step
from pjbd.partial_gsvd.report.report import Report, build_report
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.strategy.gamma import Gamma
from pjbd.partial_gsvd.strategy.hints import best_hints
from pjbd.partial_gsvd.strategy.outcomes import after_sweep, certify
from pjbd.partial_gsvd.strategy.requests import find
from pjbd.partial_gsvd.strategy.strategy import MOST_SWEEPS, NO_PROGRESS, Strategy
from pjbd.partial_gsvd.sweep.records import Request, Tally
from pjbd.partial_gsvd.sweep.sweeper import Sweeper

# A region's budget of steps is looked at every so many.
BUDGET_STEPS = 50


class Driver:
    """For the first region of the plan. Methods are collective."""

    def __init__(
        self, scale: Scale, shifted: Shifted, plan: Plan, parts: Parts, tally: Tally
    ) -> None:
        projector, pencil, region = scale.projector, scale.projector.pencil, plan.queue[0]
        options = replace(plan.options, tol=max(region.tol_share * plan.options.tol, TIGHTEST_TOL))
        found = Found(projector, options.tol, region.order, region.interior)
        proof = Proof((pencil.A.rank_bound, pencil.L.rank_bound))
        gamma = Gamma(scale, options, tally, region.value)
        self.run = Run(
            region, options, parts, projector, shifted, found, proof, gamma, Strategy(), tally
        )
        self.plan, self.sweeper = plan, Sweeper(self.run)
        self._hints: Array | None = None
        self._needs_checkpoint = True
        self._known, self._key = -1, 0.0  # The most that has been proven, and the best list.

    def solve(
        self, saved: Snapshot | None, hints: Array | None, on_begun: Callable[[], None]
    ) -> Report | Replan:
        self._hints = None if saved else hints
        try:
            return self._solve(saved, on_begun)
        except Stop as stop:
            # The products are too slow for what is at hand to be measured after an interruption.
            if self._needs_checkpoint:
                self._tick()
            self.run.found.clear()
            self.sweeper.finish()
            return build_report(self.run, stop)

    def _solve(self, saved: Snapshot | None, on_begun: Callable[[], None]) -> Report | Replan:
        run, stop, step = self.run, None, None
        try:
            run.projector.selector.demand = run.region.demand(run)
            step = self._loop(self._resume(saved) if saved else run.region.begin, on_begun)
        except Stop as reason:
            stop = reason
            if stop.cause is Cause.INTERRUPTED and self._needs_checkpoint:
                self._tick()
            self._needs_checkpoint = False
            run.found.add(self.sweeper.best_vectors())
            if run.projector.calibration.complete:
                run.found.certify(sharpen=False)
        self.sweeper.finish()
        return step or build_report(run, stop)

    def _loop(self, phase: Phase, on_begun: Callable[[], None]) -> Replan | None:
        while True:
            try:
                step = phase(self.run)
            except Stop as stop:
                if stop.cause is Cause.INTERRUPTED:
                    raise
                if stop.cause is Cause.STALLED:
                    self.sweeper.abandon()
                hinted, self.run.strategy.hinted = self.run.strategy.hinted, False
                if hinted and stop.cause not in FINAL_CAUSES:
                    self.sweeper.abandon()
                    phase = self.run.region.next_step
                else:
                    phase = self.run.region.recover(self.run, stop)
                continue
            on_begun()
            if not isinstance(step, Request):
                return step
            phase = partial(self._sweep, step)

    def _sweep(self, request: Request, run: Run) -> Step:
        if self.sweeper.sweep is None:
            self._demand_progress()
            if self._hints is not None and request.goal is Goal.FIND:
                request = replace(request, start=best_hints(run, request, self._hints))
                self._hints, run.strategy.hinted, run.strategy.warm = None, True, True
            self.sweeper.begin(request)
        sweep, verdict = self.sweeper.converge(self._pause)
        return after_sweep(run, self.sweeper, sweep, verdict) or run.region.next_step(run)

    def _demand_progress(self) -> None:
        """A strategy that proves nothing new within its budget has stalled."""
        run, found = self.run, self.run.found
        certified = int((found.error <= run.options.tol).sum())
        known = len(found) + certified + len(found.infinite) + len(run.proof.enclosures)
        # A full list still gains when a missed value takes a place in it.
        key = float(run.region.rank_key(found.sigma[: run.places]).sum())
        if known > self._known or (
            known == self._known and key < self._key - run.options.tol * abs(key)
        ):
            self._known, self._key, run.strategy.idle = known, key, 0
        elif run.strategy.idle >= MOST_SWEEPS:
            run.strategy.idle = 0
            raise Stop(Cause.STALLED, NO_PROGRESS)
        run.strategy.idle += 1

    def _resume(self, saved: Snapshot) -> Phase:
        run, sweeper = self.run, self.sweeper
        if saved.values["gamma"] is None:
            return run.region.begin
        self._needs_checkpoint = False  # Until it is loaded, the stored one is the better.
        stored.load_run(saved, run, sweeper)
        self._needs_checkpoint = True
        if sweeper.sweep or len(sweeper.rough):
            return partial(self._sweep, find(run, max(len(sweeper.rough), 1), sweeper.rough))
        if len(run.found):
            return lambda run: certify(run) or run.region.next_step(run)
        return run.region.begin

    def _pause(self) -> None:
        """Between two outer steps."""
        if self._tick():
            self._needs_checkpoint = False
            raise Stop(Cause.INTERRUPTED)
        run, steps = self.run, self.run.tally.steps
        if steps + run.projector.control.steps_beside >= run.options.step_cap(run.pencil.A.cols):
            raise Stop(Cause.STEPS)
        # The budget takes predictions, which a short run need not wait for.
        if steps and not steps % BUDGET_STEPS and steps > run.region.step_budget(run):
            raise Stop(Cause.STALLED, NO_PROGRESS)

    def _tick(self) -> bool:
        run, sweeper = self.run, self.sweeper
        found = min(len(run.found), run.places)
        text, share = self.plan.progress(found, sweeper.progress)
        if sweeper.sweep and sweeper.sweep.goal is not Goal.FIND and len(run.found):
            text = "looking for missed copies"
        found += self.plan.listed
        progress = Progress(run.tally.steps, sweeper.iterations, share, text, found)
        return run.projector.control.tick(progress, partial(stored.pack, self.plan, run, sweeper))
