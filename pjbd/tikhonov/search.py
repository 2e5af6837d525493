"""The search for λ and x together: widen the range of λ, or refine x at the best λ so far."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pjbd.inner.solve import InnerFailure
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov import freedom, rules, safeguard
from pjbd.tikhonov.options import GUARDED
from pjbd.tikhonov.reading import CROSS_VALIDATING, Reading
from pjbd.tikhonov.rules import Choice
from pjbd.tikhonov.side import Side
from pjbd.tikhonov.subspace import Subspace
from pjbd.tikhonov.workspace import Workspace

# The range of λ, about the γ that balances A and L. Beyond it one of them is nearly rounding.
LAMBDA_LIMITS = {-1: 1e-10, 1: 1e10}
# Two values of λ within this ratio are one, reached by different roundings.
SAME_LAMBDA = 1.01
# Nor does the range grow to where C is worse conditioned than this, or than twice its last value.
WORST_CONDITION, CONDITION_GROWTH = 1e10, 2.0
# Once Ax − b or Lx has cancelled to this share of its terms, the curves are made of rounding.
CANCELLED = 1e-9
# For an operator of lower precision, those two limits stay this far from its noise.
NOISE_MARGIN = 100
# The range stops growing on a side where one round takes more inner iterations than this.
SLOW_ROUND = 3000
# The next three are for exact solves, and for iterative ones, whose cost grows as γ moves outward.
# The ratio of one γ to the next:
GAMMA_SPACING = {True: 10.0, False: 3.0}
# How far a large problem's range reaches past its optimum:
RANGE_MARGIN = {True: 100.0, False: 2.0}
# How far λ may be from γ. A new factor must save several steps; otherwise a move is nearly free.
GAMMA_SLACK = {True: 2.0, False: 1.05}
# Rounds without progress before the preconditioner is rebuilt, and again before giving up.
IDLE_ROUNDS = 5
# A round makes progress if it lowers the least error so far to this share.
PROGRESS_SHARE = 0.9
# The share of the tolerance that the estimates must meet.
SAFETY = 0.7
# The default rule holds λ once it moves less than this: a rest is a broad minimum, and where
# solves are dear, a few percent of λ are not worth a round.
HOLDING_CHANGE = {True: 1e-3, False: 0.1}
# Where solves are dear, it knows the functionals to these shares: to see which way GCV falls,
# and to place its minimum to a few percent.
SURVEY_SKETCH, FINAL_SKETCH = 3e-3, 1e-4
# Its steps toward a smaller λ, whose cost grows in proportion, and its view past the last.
THRIFTY_SPACING, THRIFTY_REACH = 1.6, 1.3
# The curves of fewer surveys show minima that are not there.
LEAST_SURVEYS = 3
# With so many degrees of freedom between a rest and GCV's λ, x does not move by fits and
# starts, and a drift that has risen will not fall again.
MANY_MODES = 100
# No rest is sought beyond this multiple of the balance, where x is all but in L's null space.
HIGHEST_REST = 100.0


@dataclass
class State:
    """All but the subspaces. Pairs are for the lower and the upper side."""

    ends: list[float] = field(default_factory=list)
    closed: list[Cause | None] = field(default_factory=lambda: [None, None])  # Why an end stays.
    lam: float = 0.0
    changes: list[float] = field(default_factory=list)  # Of log λ in the last rounds.
    error: float = np.inf  # Of x.
    doubt: float = 0.0  # The relative error of the curve at `lam`; λ may rest at a false optimum.
    best: float = np.inf
    idle: int = 0
    held: Choice | None = None  # The final choice, while x is still being refined.

    def stored(self) -> dict[str, Any]:
        held = [self.held, self.held and self.held.overruled]
        return {
            "ends": list(self.ends),
            "closed": [cause.value if cause else "" for cause in self.closed],
            "lam": self.lam,
            "changes": list(self.changes),
            "error": self.error,
            "doubt": self.doubt,
            "best": self.best,
            "idle": self.idle,
            "held": [{"lambda": each.lam, "edge": each.edge} for each in held if each],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "State":
        held = None
        for each in reversed(stored.get("held", [])):
            held = Choice(each["lambda"], each["edge"], overruled=held)
        return cls(
            ends=list(stored["ends"]),
            closed=[Cause(value) if value else None for value in stored["closed"]],
            lam=stored["lam"],
            changes=list(stored["changes"]),
            error=stored["error"],
            doubt=stored["doubt"],
            best=stored["best"],
            idle=stored["idle"],
            held=held,
        )


class Search:
    """`goal` is λ for the rule "fixed", and the residual's norm for "discrepancy".

    Methods are collective.
    """

    def __init__(self, work: Workspace, side: Side, rule: str, goal: float, tol: float) -> None:
        self.work, self.projector, self.comm = work, work.projector, work.comm
        self.prior, self.rule, self.goal, self.tol = side.prior, rule, goal, tol
        self.state = State()
        self.space = Subspace(self.projector, side.b)
        self.spaces = [self.space]
        self._exact = work.exact_freedom if rule in CROSS_VALIDATING and work.small else None
        if rule in CROSS_VALIDATING and not work.small:
            probe = freedom.probe(self.projector, work.measured, work.rows)
            self.spaces.append(Subspace(self.projector, probe))
        self.choice = Choice(goal)
        self.ended = False
        self.cause: Cause | None = None  # Why it ended short of the tolerance.
        self._verified: Array | None = None

    @property
    def surveyed(self) -> bool:
        """Whether there are curves to read."""
        return self.rule != "fixed" and all(space.size for space in self.spaces)

    @property
    def _thrifty(self) -> bool:
        """Where every solve is dear, the default rule looks no further than it must."""
        return self.rule == GUARDED and not (self.work.small or self.work.refiner.direct)

    def advance(self) -> None:
        """One round."""
        state, gamma = self.state, self.work.refiner.gamma
        if self.rule != "fixed" and not self.surveyed:
            if self._thrifty and gamma > self.projector.pencil.balanced:
                self.work.move(self.projector.pencil.balanced)  # Nearer to λ, as a rule.
                gamma = self.work.refiner.gamma
            state.ends = [gamma] * 2
            self._survey(gamma)
            return
        self.choice = self.choose()
        if side := self._open_side():
            self._widen(side)
        elif not self.choice.found and Cause.INNER in state.closed:
            self.ended = True
        else:
            self._polish(self.choice.lam)

    def reading(self) -> Reading:
        """Not collective."""
        free = self._exact
        if len(self.spaces) > 1:
            free = freedom.estimated_freedom(self.spaces[1].spectrum)
        rows = self.work.rows
        return Reading(self.rule, self.space.spectrum, free, rows, self.goal, *self.range())

    def choose(self) -> Choice:
        if not self.surveyed:
            return Choice(self.goal if self.rule == "fixed" else self.work.refiner.gamma)
        return self.state.held or on_root(self.comm, lambda: self.reading().choose())

    def range(self) -> tuple[float, float]:
        """A root is worth following a little past the values of γ that were tried."""
        direct, reach = self.work.refiner.direct, 1.0
        if self.rule == "discrepancy":
            reach = GAMMA_SPACING[direct]
        elif self._thrifty:
            reach = THRIFTY_REACH
        (low, high), (no_lower, no_higher) = self.state.ends, self.state.closed
        return low / (1 if no_lower else reach), high * (1 if no_higher else reach)

    def _open_side(self) -> int:
        """The side on which the range must grow, or 0."""
        choice, state = self.choice, self.state
        if self.rule == "fixed" or state.held:
            return 0
        if self._thrifty and self.space.size < LEAST_SURVEYS and not state.closed[0]:
            return -1
        if choice.overruled and not (self._thrifty and on_root(self.comm, self._is_conclusive)):
            choice = choice.overruled
        sides = [choice.edge] if choice.edge else []
        if self.rule != "discrepancy" and not self._thrifty:
            margin, (low, high) = RANGE_MARGIN[self.work.refiner.direct], state.ends
            sides += [1] * (high < margin * choice.lam) + [-1] * (choice.lam < margin * low)
            sides += [-1, 1] * (self.work.small or not choice.found)
        if self.rule == GUARDED and not self.work.small and on_root(self.comm, self._rests_above):
            sides.insert(0, 1)
        return next((side for side in sides if not state.closed[side > 0]), 0)

    def _is_conclusive(self) -> bool:
        """Not collective. Whether GCV is unsound, wherever further down its minimum lies."""
        free, gcv = self.reading().freedom, self.choice.overruled
        assert free and gcv
        return bool(self.work.rows * (free(self.choice.lam) - free(gcv.lam)) > MANY_MODES)

    def _rests_above(self) -> bool:
        """Not collective. Whether x is calmest at the top of the range, and may rest above it."""
        low, high = min(self.choice.lam, self.state.ends[1] / SAME_LAMBDA), self.state.ends[1]
        unrest = safeguard.unrest(self.space.spectrum, np.exp(rules.log_grid(low, high)))
        return (
            unrest.argmin() == len(unrest) - 1
            and high < HIGHEST_REST * self.projector.pencil.balanced
        )

    def _widen(self, side: int) -> None:
        state, projector, end = self.state, self.projector, side > 0
        spacing = THRIFTY_SPACING if self._thrifty else GAMMA_SPACING[self.work.refiner.direct]
        gamma = state.ends[end] * spacing**side
        beyond = (gamma / projector.pencil.balanced / LAMBDA_LIMITS[side]) ** side > SAME_LAMBDA
        limit = min(WORST_CONDITION, 1 / (NOISE_MARGIN * projector.pencil.noise))
        worst = max(limit, CONDITION_GROWTH * self.space.condition(state.ends[end]))
        rounding = beyond or self.space.condition(gamma) > worst
        state.closed[end] = Cause.ROUNDING if rounding else self.work.move(gamma)
        if state.closed[end]:
            return
        before = projector.iterations
        try:
            self._survey(gamma)
        except InnerFailure:
            state.closed[end] = Cause.INNER
            return
        if self.rule != "discrepancy" and self._cancelled(gamma, end):
            state.closed[end] = Cause.ROUNDING
            return
        state.ends[end] = gamma
        if projector.iterations - before > SLOW_ROUND:
            state.closed[end] = Cause.INNER

    def _cancelled(self, lam: float, upper_end: bool) -> bool:
        x, matrix = (
            self.solution(lam),
            self.projector.pencil.L if upper_end else self.projector.pencil.A,
        )
        share = max(CANCELLED, NOISE_MARGIN * matrix.eps)
        return self.space.norms(x)[upper_end] < share * norm(self.comm, matrix.column_norms * x)

    def _survey(self, lam: float) -> None:
        self.state.changes, self.state.best, self.state.error = [], np.inf, np.inf
        self.state.idle = self.work.refiner.setbacks = 0
        for space in self.spaces:
            if self._thrifty:
                self.work.refiner.sketch(space, lam, SURVEY_SKETCH)
            else:
                self.work.refiner.refine(space, lam)

    def _polish(self, lam: float) -> None:
        state, work = self.state, self.work
        if state.ends:
            state.ends = [min(state.ends[0], lam), max(state.ends[1], lam)]
        slack, stuck = GAMMA_SLACK[work.refiner.direct], state.idle == IDLE_ROUNDS
        if stuck or (not state.idle and not 1 / slack < work.refiner.gamma / lam < slack):
            work.move(lam, rebuild=stuck)
        change = self._change(lam)
        if not state.held and self._may_hold(change):
            state.held, state.doubt, change = self.choice, 0.0, 0.0
            state.best, state.idle = np.inf, 0
        change = max(change, state.doubt)
        work.refiner.setbacks = max(state.idle - 1, 0)
        enough = 0.0
        if change <= SAFETY * self.tol:
            enough = SAFETY * self.tol * norm(self.comm, self.prior + self.solution(lam))
        x, estimate = work.refiner.refine(self.space, lam, enough=enough)
        size = norm(self.comm, self.prior + x)
        state.error = estimate / size if size else np.inf if estimate else 0.0
        if (worst := max(state.error, change)) <= SAFETY * self.tol:
            self.ended, self._verified = True, x
            return
        if self._thrifty and not state.held:
            work.refiner.sketch(self.spaces[1], lam, FINAL_SKETCH)
        elif self.rule not in ("fixed", "discrepancy") and not state.held:
            self._polish_curve(lam)
        better = worst < PROGRESS_SHARE * state.best or state.best == np.inf
        state.idle, state.best = 0 if better else state.idle + 1, min(state.best, worst)
        if state.idle > 2 * IDLE_ROUNDS:
            self.ended, self.cause = True, Cause.STALLED

    def _may_hold(self, change: float) -> bool:
        """A choice that wavers between GCV and a rest is held too: either will do."""
        state = self.state
        if self.rule != GUARDED or not state.changes[1:]:
            return False
        broad = self._thrifty or self.choice.overruled is not None
        calm = max(change, state.doubt) <= HOLDING_CHANGE[not self._thrifty]
        return broad and (calm or state.idle >= IDLE_ROUNDS - 1)

    def _polish_curve(self, lam: float) -> None:
        """These optima depend on how x changes with λ, and on the probe."""
        refiner = self.work.refiner

        def doubt(space: Subspace) -> float:
            residual, seminorm = space.norms(space.minimizer(lam))
            scale = min(residual, lam * seminorm) if self.rule == "lcurve" else residual
            # The curves' errors are of second order in those of x.
            return float(np.square(np.divide(refiner.energy, scale)))

        doubts = [doubt(self.space)]
        refiner.refine(self.space, lam, derivative=True)
        doubts.append(doubt(self.space))
        for space in self.spaces[1:]:
            refiner.refine(space, lam)
            doubts.append(doubt(space))
        self.state.doubt = max(doubts) if self.choice.found and not self.choice.edge else 0.0

    def _change(self, lam: float) -> float:
        """An estimate of λ's relative error, from how it has moved."""
        state, gamma = self.state, self.work.refiner.gamma
        moved = abs(np.log(lam / state.lam)) if state.lam and state.changes else np.inf
        state.lam, state.changes = lam, [*state.changes[-1:], float(moved)]
        if self.rule == "fixed" or state.held or self.choice.edge or not self.choice.found:
            return 0.0
        recent = moved if self.rule == "discrepancy" or self._thrifty else max(state.changes)
        # Steps shrink slowly when γ is far off, so each is a small part of what remains.
        return recent * max(gamma / lam, lam / gamma)

    def solution(self, lam: float) -> Array:
        return self.space.minimizer(lam) if self._verified is None else self._verified

    def curve(self) -> dict[str, Array]:
        """The rule's curve over the range searched."""
        return on_root(self.comm, lambda: self.reading().curve()) if self.surveyed else {}

    def describe(self) -> tuple[float, str]:
        """A rough share of the work done, and a line for the progress display."""
        state = self.state
        if not state.changes:
            return 0.0, f"surveying lambda = {self.work.refiner.gamma:.3g}"
        fraction = np.log(np.clip(state.best, self.tol, 1)) / np.log(self.tol)
        return float(fraction), f"lambda {state.lam:.5g}, error {state.error:.1e}"

    def snapshot(self) -> Snapshot:
        """The spaces only grow, so it stays valid."""
        vectors: dict[str, Any] = {
            f"space_{i}": ("n", space.stored) for i, space in enumerate(self.spaces)
        }
        return Snapshot({"search": self.state.stored()}, {}, vectors)

    def restore(self, saved: Snapshot) -> None:
        self.state = State.restored(saved.values["search"])
        for i, space in enumerate(self.spaces):
            space.load(saved.vectors[f"space_{i}"][1])
