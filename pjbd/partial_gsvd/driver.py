"""One run of the phases: their loop, and the only writer of the state."""

from collections.abc import Callable
from dataclasses import replace

from pjbd.inner.scale import Scale
from pjbd.inner.shifted import Shifted
from pjbd.parallel.control import Cause, Progress, Snapshot, Stop
from pjbd.partial_gsvd import ends, interior, phases, stored
from pjbd.partial_gsvd.converge import Converge, Sweeper
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.gamma import Gamma
from pjbd.partial_gsvd.options import TIGHTEST_TOL, GsvdOptions
from pjbd.partial_gsvd.plan import Plan
from pjbd.partial_gsvd.report import Report, build_report
from pjbd.partial_gsvd.state import Goal, State, Tally
from pjbd.partial_gsvd.work import (
    Begin,
    Certify,
    Classify,
    Complete,
    ListTrivial,
    Outcome,
    Phase,
    Probe,
    Replan,
    Work,
)


class Driver:
    """For the first selection of the plan. Methods are collective."""

    def __init__(
        self, scale: Scale, shifted: Shifted, plan: Plan, options: GsvdOptions, tally: Tally
    ) -> None:
        projector, selection = scale.projector, plan.queue[0]
        options = replace(options, tol=max(selection.tol_share * options.tol, TIGHTEST_TOL))
        self.plan, self.control = plan, projector.control
        self.state = State((projector.pencil.A.rank_bound, projector.pencil.L.rank_bound))
        found = Found(projector, selection, options.tol)
        sweeper = Sweeper(Gamma(scale, options.tol), shifted, found, selection, options, tally)
        self.work = Work(projector, found, sweeper, selection, options)
        self._saved_for_stop = False

    def run(self, saved: Snapshot | None, on_begun: Callable[[], None]) -> Report | Replan:
        work, stop = self.work, None
        phase: Phase | Replan | None = None
        try:
            phase = self._resume(saved) if saved else Begin()
            while phase is not None and not isinstance(phase, Replan):
                try:
                    self.state, phase = self._advance(phase)
                except Stop as reason:
                    self.state, phase = self._recover(reason)
                on_begun()
        except Stop as reason:
            stop, resuming = reason, phase is None
            if stop.cause is Cause.INTERRUPTED and not (self._saved_for_stop or resuming):
                self._tick()
            work.found.add(work.sweeper.best_vectors())
            if work.projector.calibration.complete:
                work.found.certify(sharpen=False)
        work.sweeper.finish()
        return phase if isinstance(phase, Replan) else build_report(work, self.state, stop)

    def _advance(self, phase: Phase) -> Outcome:
        work, state = self.work, self.state
        region = interior if work.selection.inside else ends
        match phase:
            case Begin():
                return region.begin(work, state)
            case Converge():
                return phases.converge(work, state, phase, self._pause)
            case Classify():
                return phases.classify(work, state, phase)
            case Certify():
                return phases.certify(work, state, phase)
            case Complete():
                return region.complete(work, state, phase)
            case Probe():
                return ends.probe(work, state)
            case ListTrivial():
                return ends.list_trivial(work, state)

    def _recover(self, stop: Stop) -> Outcome:
        """The way on after a Stop, which is raised again if there is none."""
        if stop.cause is Cause.STALLED:
            self.work.sweeper.abandon()
        if self.work.selection.inside:
            return self.state, interior.from_an_end(self.work, self.state, stop)
        return ends.recover(self.work, self.state, stop)

    def _resume(self, saved: Snapshot) -> Phase:
        work, sweeper = self.work, self.work.sweeper
        if (gamma := saved.values["gamma"]) is None:
            return Begin()
        sweeper.gamma.scale.resume(gamma)
        self.state = stored.load_run(saved, self.state, work.found, sweeper)
        if sweeper.sweep is None and not len(sweeper.rough):
            return Certify() if len(work.found) else Begin()
        return Converge(Goal.FIND, gamma, max(len(sweeper.rough), 1), sweeper.rough)

    def _pause(self) -> None:
        """Between two outer steps."""
        if self._tick():
            self._saved_for_stop = True
            raise Stop(Cause.INTERRUPTED)
        if self.work.sweeper.tally.steps >= self.work.options.step_cap(
            self.work.projector.pencil.A.cols
        ):
            raise Stop(Cause.STEPS)

    def _tick(self) -> bool:
        work, sweeper, plan = self.work, self.work.sweeper, self.plan
        count, total, share = len(work.found), work.selection.k, sweeper.progress
        if work.selection.window:
            count, total = count + plan.listed, plan.counted or 0
            share = min(count / total, 1.0) if total else 0.0
        text = f"{count} of {total} found" if total else f"{count} found"
        if sweeper.sweep is not None and sweeper.sweep.goal is not Goal.FIND and len(work.found):
            text = "looking for missed copies"
        progress = Progress(sweeper.tally.steps, sweeper.iterations, share, text)
        return self.control.tick(progress, lambda: stored.pack(plan, self.state, work))
