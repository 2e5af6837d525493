"""A partial GSVD: the loop over its phases, and the only writer of its state."""

from dataclasses import replace
from time import perf_counter

from pjbd.inner.projector import Projector
from pjbd.inner.scale import Scale
from pjbd.parallel.balance import power_of_two
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control, Progress, Snapshot, Stop
from pjbd.parallel.runtime import Mat, comm_of
from pjbd.partial_gsvd import phases, shift, stored
from pjbd.partial_gsvd.converge import Converge, Sweeper
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.options import GsvdOptions
from pjbd.partial_gsvd.phases import Certify, Classify, Complete, ListTrivial, Phase, Probe, Work
from pjbd.partial_gsvd.report import build_result
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.selection import Selection, select
from pjbd.partial_gsvd.state import Goal, State, Tally


def solve(A: Mat, L: Mat, options: GsvdOptions, control: Control) -> GsvdResult:
    """Collective. Raises InputError; any other failure is told by the result's status."""
    started, options = perf_counter(), options.for_columns(A.getSize()[1])
    selection = select(options)
    names = "".join(selection.oriented("A", "L"))
    projector = Projector(
        *selection.oriented(A, L), options.precond, names, control, options.rank_tol
    )
    with destroying(projector, projector.comm):
        driver = Driver(projector, selection, options, control)
        stop = driver.run()
        result = build_result(driver.work, driver.state, stop)
    setup = comm_of(A).bcast((driver.prepared or perf_counter()) - started)
    return replace(result, seconds={"setup": setup})


class Driver:
    """Methods are collective."""

    def __init__(
        self, projector: Projector, selection: Selection, options: GsvdOptions, control: Control
    ) -> None:
        self.control, self.prepared = control, 0.0
        self.max_steps = options.step_cap(projector.A.cols)
        self._saved = control.restore()
        ranks = projector.A.rank_bound, projector.L.rank_bound
        self.state, tally = State(ranks), Tally()
        if self._saved:
            self._saved = stored.migrated(self._saved)
            state, tally = stored.records(self._saved)
            self.state = replace(state, ranks=min(ranks, state.ranks))
        found, scale = (
            Found(projector, options.tol),
            Scale(projector, options.fixed_scale is not None),
        )
        sweeper = Sweeper(scale, found, selection, options, tally)
        self.work = Work(projector, found, sweeper, selection, options)
        self._told = False  # The control knows of the stop.

    def run(self) -> Stop | None:
        """None if the phases have come to their end."""
        work, stop = self.work, None
        try:
            phase: Phase | None = self._first_phase()
            self.prepared = perf_counter()
            while phase is not None:
                try:
                    self.state, phase = self._advance(phase)
                except Stop as reason:
                    self.state, phase = phases.settle_for_fewer(work, self.state, reason)
        except Stop as reason:
            stop = reason
            if stop.cause is Cause.INTERRUPTED and not self._told and not self._saved:
                self._tick()
            work.found.add(work.sweeper.best_vectors())
            if work.projector.calibration.complete:
                work.found.certify(sharpen=False)
        work.sweeper.form.release()
        return stop

    def _advance(self, phase: Phase) -> phases.Outcome:
        work, state = self.work, self.state
        match phase:
            case Converge():
                return phases.converge(work, state, phase, self._pause)
            case Classify():
                return phases.classify(work, state, phase)
            case Certify():
                return phases.certify(work, state, phase)
            case Complete():
                return phases.complete(work, state, phase)
            case Probe():
                return phases.probe(work, state, phase)
            case ListTrivial():
                return phases.list_trivial(work, state, phase)

    def _first_phase(self) -> Phase:
        work, projector, sweeper = self.work, self.work.projector, self.work.sweeper
        if self._saved and sweeper.tally.scales:
            sweeper.scale.resume(sweeper.tally.scales[-1])
            stored.load(self._saved, work.found, sweeper)
            self._saved = None
            if sweeper.sweep is None and not len(sweeper.rough):
                return Certify()
            return Converge(Goal.FIND, projector.gamma, sweeper.rough)
        self._saved = None
        if (given := work.options.fixed_scale) is not None:
            sweeper.first_scale(work.selection.value(given), 1)
        elif work.options.precond in ("none", "jacobi") or not projector.factorable:
            sweeper.first_scale(power_of_two(projector.balanced), 1)
        else:
            many = phases.least_trivial(work, self.state)[0] > phases.MOST_INFINITE
            overshoot = shift.MODEST_OVERSHOOT if many else shift.FIRST_OVERSHOOT
            sweeper.first_scale(power_of_two(projector.balanced), overshoot)
        return Complete()

    def _pause(self) -> None:
        """Between two outer steps."""
        if self._tick():
            self._told = True
            raise Stop(Cause.INTERRUPTED)
        if self.work.sweeper.tally.steps >= self.max_steps:
            raise Stop(Cause.STEPS)

    def _tick(self) -> bool:
        work, sweeper = self.work, self.work.sweeper
        searching = sweeper.sweep is not None and sweeper.sweep.goal is not Goal.FIND
        found = f"{len(work.found)} of {work.selection.k} found"
        text = "looking for missed copies" if searching else found
        progress = Progress(sweeper.tally.steps, sweeper.iterations, sweeper.progress, text)
        return self.control.tick(progress, self._snapshot)

    def _snapshot(self) -> Snapshot:
        return stored.pack(self.state, self.work.found, self.work.sweeper, self.work.selection)
