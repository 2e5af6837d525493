"""min ‖Ax − b‖² + λ²‖L(x − x₀)‖² for one right-hand side: a search, an iteration, or both."""

from dataclasses import replace
from typing import Any

import numpy as np

from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Cause, Snapshot
from pjbd.tikhonov import rules, verdict
from pjbd.tikhonov.iteration import ABOVE_LAMBDA, Iteration
from pjbd.tikhonov.reading import CROSS_VALIDATING
from pjbd.tikhonov.refinement import ProcessRefiner
from pjbd.tikhonov.search import CANCELLED, Search
from pjbd.tikhonov.side import DISCREPANCY_FACTOR, Answer, Side
from pjbd.tikhonov.workspace import Workspace

# The λ that only sets γ for the iteration need not be accurate.
PILOT_TOL = 1e-2


class Quadratic:
    """A `Method` of the driver. Everything is collective."""

    def __init__(self, work: Workspace, side: Side, saved: Snapshot | None) -> None:
        self.work, self.side, options = work, side, work.options
        self._iterating = options.rule == "iteration"
        self._pilot_notes: tuple[str, ...] = ()
        if saved:
            work.start(saved.values["built"])
            work.move(saved.values["gamma"])
            side.noise = saved.values["noise"]
            past_pilot = "norms" in saved.values
        else:
            work.start(options.lambda_)
            past_pilot = self._iterating and bool(side.noise) and options.scale != "auto"
        self.stage: Search | Iteration
        if past_pilot:
            self.stage = self._iteration()
        elif self._iterating:
            rule = "discrepancy" if side.noise else "gcv"
            self.stage = Search(work, side, rule, side.goal, PILOT_TOL)
        else:
            goal = options.lambda_ or side.goal
            self.stage = Search(work, side, options.chosen_rule, goal, options.tolerance)
        if saved:
            self.stage.restore(saved)

    def _iteration(self) -> Iteration:
        refiner = self.work.refiner
        assert isinstance(refiner, ProcessRefiner)
        return Iteration(refiner, self.side.b, self.side.goal, self.work.options.tolerance)

    def advance(self) -> bool:
        stage = self.stage
        stage.advance()
        if stage.ended and self._iterating and isinstance(stage, Search) and stage.choice.found:
            self._leave_pilot(stage)
        return self.stage.ended

    def _leave_pilot(self, pilot: Search) -> None:
        """A rough Tikhonov solution gives γ, and the noise if that is not known."""
        lam, side = pilot.choice.lam, self.side

        def from_gcv() -> tuple[float, float]:
            # The residual holds the noise of all but the degrees of freedom that were fitted.
            reading = pilot.reading()
            assert reading.freedom
            noise = float(reading.spectrum.misfit(lam) / reading.freedom(lam)) ** 0.5
            noise = max(noise, CANCELLED)
            aim = DISCREPANCY_FACTOR * noise
            return rules.by_discrepancy(reading.spectrum, aim, *pilot.range()).lam, noise

        if not side.noise:
            # Of GCV's notes, only that on an edge bears on the noise.
            self._pilot_notes = self._notes(pilot)[: abs(pilot.choice.edge)]
            lam, noise = on_root(self.work.comm, from_gcv)
            side.noise = side.unit * noise
        self.work.move(ABOVE_LAMBDA * lam)
        self.stage = self._iteration()

    def _notes(self, search: Search) -> tuple[str, ...]:
        if not search.surveyed:
            return ()
        slow = Cause.INNER in search.state.closed

        def write() -> tuple[str, ...]:
            reading = search.reading()
            return verdict.notes(reading, search.choice, reading.curve(), slow)

        return on_root(self.work.comm, write)

    def describe(self) -> tuple[float, str]:
        return self.stage.describe()

    def snapshot(self) -> Snapshot:
        state, refiner = self.stage.snapshot(), self.work.refiner
        values = {"built": refiner.built, "gamma": refiner.gamma, "noise": self.side.noise}
        return replace(state, values=state.values | values)

    def settings(self) -> dict[str, Any]:
        settings = self.work.refiner.settings()
        if isinstance(self.stage, Search) and self.stage.rule in CROSS_VALIDATING:
            settings["trace"] = "exact" if self.work.small else "estimated"
        return settings

    def answer(self) -> Answer:
        stage, side = self.stage, self.side
        if isinstance(stage, Iteration):
            change = stage.solution() if stage.space.size else np.zeros_like(side.prior)
            failure = "the discrepancy cannot be reached by any number of steps" * bool(stage.cause)
            return side.answer(change, stage.curve(), failure=failure, notes=self._pilot_notes)
        choice = stage.choice if stage.ended else stage.choose()
        return side.answer(
            stage.solution(choice.lam),
            stage.curve(),
            lam=float(choice.lam),
            error=stage.state.error,
            overruled=choice.overruled is not None,
            failure=verdict.failure(stage, side.unit) if stage.ended else "",
            notes=self._notes(stage) if stage.ended else (),
        )
