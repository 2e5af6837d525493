"""A partial GSVD: the loop over its phases, and the only writer of its state."""

from dataclasses import replace
from time import perf_counter

from pjbd.errors import InputError
from pjbd.inner.projector import Projector, power_of_two
from pjbd.inner.scale import Scale
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control, Progress, Snapshot, Stop
from pjbd.parallel.runtime import Mat, comm_of
from pjbd.partial_gsvd import phases, shift, stored
from pjbd.partial_gsvd.converge import Converge, Sweeper
from pjbd.partial_gsvd.found import Found
from pjbd.partial_gsvd.options import GsvdOptions, default_max_steps
from pjbd.partial_gsvd.phases import Certify, Classify, Complete, ListTrivial, Phase, Probe, Work
from pjbd.partial_gsvd.report import build_result
from pjbd.partial_gsvd.result import GsvdResult
from pjbd.partial_gsvd.selection import Selection, select
from pjbd.partial_gsvd.state import Goal, State, Tally


def solve(A: Mat, L: Mat, options: GsvdOptions, control: Control) -> GsvdResult:
    """Collective. Raises InputError; any other failure is told by the result's status."""
    started, n, selection = perf_counter(), A.getSize()[1], select(options)
    if options.k > n:
        raise InputError(f"k = {options.k} exceeds the number of columns, n = {n}")
    names = "".join(selection.oriented("A", "L"))
    projector = Projector(*selection.oriented(A, L), options.precond, names, control)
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
        self.max_steps = options.max_steps or default_max_steps(options.k, projector.A.cols)
        self._saved = control.restore()
        self.state, tally = State(), Tally()
        if self._saved:
            self._saved = stored.migrated(self._saved)
            self.state, tally = stored.records(self._saved)
        self.state = replace(
            self.state,
            least_infinite=max(
                projector.dimension - projector.L.rank_bound, self.state.least_infinite
            ),
            least_zero=max(projector.dimension - projector.A.rank_bound, self.state.least_zero),
        )
        found, scale = Found(projector), Scale(projector, options.fixed_scale is not None)
        sweeper = Sweeper(scale, found, options, tally)
        self.work = Work(projector, found, sweeper, selection, options)
        self._told = False  # The control knows of the stop.

    def run(self) -> Stop | None:
        """None if the phases have come to their end."""
        work, stop = self.work, None
        try:
            phase: Phase | None = self._first_phase()
            self.prepared = perf_counter()
            while phase is not None:
                self.state, phase = self._advance(phase)
        except Stop as reason:
            stop = reason
            if stop.cause is Cause.INTERRUPTED and not self._told and not self._saved:
                self._tick()
            work.found.add(work.sweeper.best_vectors())
            if work.projector.calibration.complete:
                work.found.certify(work.options.tol, sharpen=False)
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
        elif work.options.precond in ("none", "jacobi") or not projector.L.explicit:
            sweeper.first_scale(power_of_two(projector.balanced), 1)
        else:
            many = self.state.least_infinite > phases.MOST_INFINITE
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
