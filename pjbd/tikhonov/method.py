"""The stages of one right-hand side: a search for λ, or an iteration, perhaps after a pilot.

The pilot is a rough search for the l2 solution. It tells the iteration its γ and the noise, and
the default rule under a bound where to look.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pjbd.parallel.control import Snapshot
from pjbd.tikhonov.convex.solver import ConvexSetup, ConvexSolver
from pjbd.tikhonov.l2.iteration import ABOVE_LAMBDA, Iteration
from pjbd.tikhonov.l2.projected import CANCELLED, ProjectedSolver
from pjbd.tikhonov.l2.refiners import Refiners
from pjbd.tikhonov.options import DEFAULT, TikhonovOptions
from pjbd.tikhonov.right_hand_side import Answer, RightHandSide
from pjbd.tikhonov.rules.below_spikes import BelowSpikes
from pjbd.tikhonov.rules.default import Default
from pjbd.tikhonov.rules.discrepancy import DISCREPANCY_FACTOR, Discrepancy
from pjbd.tikhonov.rules.gcv import CrossValidation
from pjbd.tikhonov.rules.lcurve import Corner
from pjbd.tikhonov.rules.quasi_optimality import NearUnbounded
from pjbd.tikhonov.rules.rule import LinearCurve, Rule, Span
from pjbd.tikhonov.search import Search, State
from pjbd.tikhonov.spikes import reconsider

# The pilot's λ need not be accurate.
PILOT_TOL = 1e-2


def rule_for(options: TikhonovOptions, rhs: RightHandSide) -> Rule | float:
    """That of the first search."""
    if options.lambda_ is not None:
        return options.lambda_
    if options.knows_noise:
        return Discrepancy(rhs.goal, rhs.unit)
    return {DEFAULT: Default(), "lcurve": Corner()}.get(options.chosen_rule, CrossValidation())


class Method:
    """Everything is collective. After a Stop, `answer` still works."""

    def __init__(
        self, refiners: Refiners, convex: ConvexSetup, rhs: RightHandSide, saved: Snapshot | None
    ) -> None:
        self.refiners, self.convex, self.rhs = refiners, convex, rhs
        self.problem, options = refiners.problem, refiners.problem.options
        values = saved.values if saved else {}
        rule, self._iterates = rule_for(options, rhs), options.rule == "iteration"
        self._notes: tuple[str, ...] = tuple(values.get("pilot_notes", ()))
        piloting = self._iterates or options.nonneg and options.chosen_rule == DEFAULT
        rhs.noise = values.get("noise", rhs.noise)
        self.stage: Search | Iteration
        self._pilot: Search | None = None
        self._unbounded: float | None = None  # The pilot's λ, in a search under a bound.
        # The default's search until it ends; and the rule by which it may then go on.
        self._first: Search | None = None
        self._second: BelowSpikes | None = None
        if "unbounded" in values or piloting and not rhs.fitted:
            self._search_near(values.get("unbounded", self.problem.pencil.balanced), saved)
            return
        if not (options.quadratic or piloting):
            self._search_convex(rule, None, saved)
            return
        refiners.start(rhs, saved)
        if "norms" in values or self._iterates and options.knows_noise and options.scale != "auto":
            self.stage = Iteration(refiners, rhs, saved)
            return
        tol = PILOT_TOL if piloting else options.tolerance
        if "spikes" in values:
            rule = self._second = BelowSpikes.restored(values["spikes"])
        solver = ProjectedSolver(refiners, rhs, rule, tol, saved)
        # The second release could stop between the first solves of its two subspaces.
        begun = saved and all(space.size for space in solver.spaces)
        state = State.restored(values["search"]) if begun else None
        self.stage = Search(self.problem.comm, solver, rule, state)
        self._pilot = self.stage if piloting else None
        self._first = None if self._second else self.stage

    def _search_near(self, unbounded: float, saved: Snapshot | None) -> None:
        rule, self._unbounded = NearUnbounded(unbounded), unbounded
        self._search_convex(rule, rule.window.high, saved)

    def _search_convex(self, rule: Rule | float, top: float | None, saved: Snapshot | None) -> None:
        solver = ConvexSolver(self.convex, self.rhs, top, saved)
        state = solver.search_state(saved) if saved else None
        self.stage = Search(self.problem.comm, solver, rule, state)

    def advance(self) -> bool:
        """One round; True if it was the last."""
        self.stage.advance()
        if (first := self._first) and first.ended:
            self._first, self._second = None, reconsider(self.problem, self.rhs, first)
        if (pilot := self._pilot) and pilot.ended and pilot.choice.found:
            self._leave_pilot(pilot)
        return self.stage.ended

    def _leave_pilot(self, pilot: Search) -> None:
        lam, rhs = pilot.choice.lam, self.rhs

        def from_gcv(_: Rule, curve: LinearCurve, span: Span) -> tuple[float, float]:
            # The residual holds the noise of all but the degrees of freedom that were fitted.
            noise = max(float(curve.rows * curve.misfit(lam) / curve.trace(lam)) ** 0.5, CANCELLED)
            return Discrepancy(DISCREPANCY_FACTOR * noise).choose(curve, span).lam, noise

        # Of the pilot's notes, only that on an edge bears on what follows.
        self._notes = pilot.notes()[:1] if pilot.choice.edge else ()
        if not self._iterates:
            self._search_near(lam, None)
        else:
            if not rhs.noise:
                lam, noise = pilot.read(from_gcv)
                rhs.noise = rhs.unit * noise
            self.refiners.move(ABOVE_LAMBDA * lam)
            self.stage = Iteration(self.refiners, rhs, None)
        self._pilot = None

    def snapshot(self) -> Snapshot:
        state = self.stage.snapshot()
        values: dict[str, Any] = {"noise": self.rhs.noise, "pilot_notes": list(self._notes)}
        if self._unbounded is not None:
            values["unbounded"] = self._unbounded
        elif self._second:
            values["spikes"] = self._second.stored()
        return replace(state, values=state.values | values)

    def answer(self) -> Answer:
        found = self.stage.answer()
        if self._pilot and self.rhs.nonneg:
            found = replace(found, x=np.maximum(found.x, -self.rhs.prior))
        return self.rhs.in_user_units(replace(found, notes=self._notes + found.notes))
