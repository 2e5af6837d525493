"""The solver for l1, tv and the bound x ≥ 0: one minimization for each λ, started from the last."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.convex.barrier import Barrier
from pjbd.tikhonov.convex.curve import SampledCurve
from pjbd.tikhonov.convex.minimizer import Minimizer
from pjbd.tikhonov.convex.newton import Newton
from pjbd.tikhonov.convex.objective import Objective
from pjbd.tikhonov.convex.penalty import Groups
from pjbd.tikhonov.convex.splitting import Preconditioning, Splitting
from pjbd.tikhonov.l2.refiners import Refiners
from pjbd.tikhonov.right_hand_side import Answer, RightHandSide
from pjbd.tikhonov.rules.rule import Choice, Coverage
from pjbd.tikhonov.search import Solver, State

# A solve on the way to a discrepancy is as accurate as its residual is near, and at least this.
LOOSEST_TRIAL = 0.05
# One that traces the drift, which is some percent of x, is this accurate.
TRACING_ACCURACY = 1e-3
# λ changes by at most a decade, so that the last x is a useful start. The drift needs three values
# of λ a decade.
ROOT_SPACING, DRIFT_SPACING = 10.0, 10 ** (1 / 3)
# A solve has stalled after so many rounds without a new least error, if that is also most of them.
STALLED_ROUNDS, STALLED_SHARE = 50, 0.7
# Lx has cancelled to this share of its terms when a larger λ can change x no further.
SATURATED = 1e-3
# A discrepancy is given up so many decades from the first guess, or at the first of these two if
# the last decade has covered less than that share of the way.
FLAT_DECADES, LAST_DECADE, FLAT_SHARE = 3, 8, 0.01


class ConvexSetup:
    """What the right-hand sides share. Each part is made, collectively, when it is first needed."""

    def __init__(self, refiners: Refiners) -> None:
        self.problem, self._refiners = refiners.problem, refiners

    @cached_property
    def groups(self) -> Groups | None:
        problem, penalty = self.problem, self.problem.options.penalty
        return None if penalty == "l2" else Groups(problem.pencil, penalty, problem.parts)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.problem, self.groups)

    @cached_property
    def _preconditioning(self) -> Preconditioning:
        trial = self._refiners.trial
        needed = not (trial and trial.plain) and self.problem.options.precond_kind != "none"
        return self.problem.pencil.adopt(Preconditioning(self.problem, needed))

    def minimizer(self, objective: Objective, saved: Snapshot | None) -> Minimizer:
        """Newton's method where its steps are affordable. A checkpoint keeps its method."""
        if not (saved and "free" in saved.vectors) and self._newton.affordable:
            return Barrier(self.problem, self._newton, objective)
        return Splitting(self.problem, self._preconditioning, objective)


class ConvexSolver(Solver):
    """`first` is the λ from which the drift is traced downward, if it is wanted."""

    def __init__(
        self, setup: ConvexSetup, rhs: RightHandSide, first: float | None, saved: Snapshot | None
    ) -> None:
        self.problem, self.comm, self.rhs = setup.problem, setup.problem.comm, rhs
        self.objective, self._drifts = Objective(self.problem, setup.groups, rhs), bool(first)
        self._first = self.objective.lam = first or self.problem.options.lambda_ or self._guess()
        self.minimizer = setup.minimizer(self.objective, saved)
        self.aim = self.minimizer.sharpness
        self._samples: list[list[float]] = []
        self._moves: list[float] = []
        self._errors: list[float] = []  # After each round at this λ.
        self._last: Array | None = None  # The x of the last sample.
        if saved:
            values = saved.values
            self.objective.lam, self._samples = values["lambda"], values["tried"]
            self._errors, self._moves = values["errors"], values.get("moves", [])
            if "last" in saved.vectors:
                self._last = np.array(saved.vectors["last"][1][0])
            self.minimizer.restore(saved)

    def search_state(self, saved: Snapshot) -> State:
        if "search" in saved.values:
            return State.restored(saved.values["search"])
        # The second release had a root-finder of its own, whose samples are all that is needed.
        tried = [sample[0] for sample in self._samples]
        return State(ends=[min(tried), max(tried)] if tried else [])

    def _guess(self) -> float:
        """The λ at which the penalty just holds back the noise in one entry of x."""
        balanced, rhs = self.problem.pencil.balanced, self.rhs
        if self.objective.groups is None:
            return balanced * rhs.goal**0.5
        return (2 * rhs.unit * rhs.goal / self.problem.rows**0.5 * balanced) ** 0.5

    def _miss(self, residual: float) -> float:
        return float(np.log(residual / self.rhs.goal)) if self.rhs.noise else 0.0

    def _round(self, lam: float, accuracy: float) -> float:
        """Work at this λ. Once no longer `busy`, returns how far x is from the one wanted."""
        objective, minimizer = self.objective, self.minimizer
        if lam != objective.lam:
            earlier, objective.lam, self._errors = objective.weight, lam, []
            minimizer.reweighted(objective.weight / earlier)
        minimizer.advance()
        self.problem.budget.steps += 1
        self._errors.append(minimizer.optimality.error)
        miss = abs(self._miss(minimizer.optimality.residual))
        self.busy = not minimizer.within(max(min(miss, LOOSEST_TRIAL), accuracy))
        if not self.busy:
            self._add_sample()
            return max(miss, accuracy)
        idle = len(self._errors) - 1 - int(np.argmin(self._errors))
        if idle > max(STALLED_ROUNDS, STALLED_SHARE * len(self._errors)):
            self.failure = (
                f"the optimality conditions hold only to {min(self._errors):.1e} at λ = "
                f"{lam:.3g}: loosen --tol, or take a less extreme λ"
            )
        return minimizer.optimality.error

    def _add_sample(self) -> None:
        x, residual = self.minimizer.x, self.minimizer.optimality.residual
        seminorm = norm(self.comm, self.problem.L.apply(x))
        self._samples.append([self.objective.lam, residual, seminorm])

    def _trace(self, lam: float) -> bool:
        """Whether the curve has been traced there."""
        self._round(lam, max(self.aim, TRACING_ACCURACY * self._drifts))
        if self._drifts and not self.busy:
            if self._last is not None:
                self._moves.append(norm(self.comm, self.minimizer.x - self._last))
            self._last = self.minimizer.x.copy()
        return not self.busy

    def begin(self, state: State) -> None:
        if self._trace(self.objective.lam):
            state.ends = [self.objective.lam] * 2

    def curve(self) -> SampledCurve:
        return SampledCurve(self._samples, self._moves)

    def coverage(self, lam: float) -> Coverage:
        return Coverage(DRIFT_SPACING if self._drifts else ROOT_SPACING)

    def widen(self, state: State, end: bool, lam: float) -> None:
        if self.rhs.noise and not self.busy and self._out_of_reach(state.ends[end], end):
            state.closed[end] = Cause.UNDECIDED
        elif self._trace(lam):
            state.ends[end] = lam

    def _out_of_reach(self, lam: float, upward: bool) -> bool:
        """Whether no λ beyond this one is likely to reach the discrepancy."""
        side = 1 if upward else -1
        outer, inner = self.curve().misfit(lam * ROOT_SPACING ** np.array([0, -side])) ** 0.5
        flat = abs(np.log(outer / inner)) < FLAT_SHARE * abs(self._miss(outer))
        terms = norm(self.comm, self.problem.L.column_norms * self.minimizer.x)
        saturated = upward and self._samples[-1][2] <= SATURATED * terms
        decades = round(side * np.log10(lam / self._first))
        verdict = decades >= (FLAT_DECADES if flat else LAST_DECADE) or flat and saturated
        return self.comm.bcast(bool(verdict))

    def refine(self, state: State, choice: Choice, settled: bool) -> float:
        return self._round(choice.lam, self.aim)

    def answer(self, state: State, lam: float) -> Answer:
        return Answer(self.minimizer.x, self.objective.lam, error=self.minimizer.optimality.error)

    def settings(self) -> dict[str, Any]:
        return self.minimizer.settings()

    def snapshot(self) -> Snapshot:
        state = self.minimizer.snapshot()
        values = {
            "lambda": self.objective.lam,
            "tried": list(self._samples),
            "moves": list(self._moves),
            "errors": list(self._errors),
        }
        if self._last is not None:
            state.vectors["last"] = "n", self._last[None]
        return replace(state, values=state.values | values)
