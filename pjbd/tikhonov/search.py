"""The search for λ and x together: widen the range of λ, or refine x at the best λ so far."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Cause, Snapshot
from pjbd.parallel.runtime import Array, Comm
from pjbd.tikhonov.right_hand_side import Answer
from pjbd.tikhonov.rules.rule import Choice, Coverage, Curve, Rule, Span

T = TypeVar("T")

# After so many rounds without progress a solver tries its last resort, and after as many again
# the search gives up.
IDLE_ROUNDS = 5
# A round makes progress if it lowers the least error so far to this share.
PROGRESS_SHARE = 0.9
# The error of a stalled search, over the least of its estimates, which flatters it.
STALLED_MARGIN = 2.0


@dataclass
class State:
    """All but the solver's own. Pairs are for the lower and the upper side."""

    ends: list[float] = field(default_factory=list)  # Of the range that has been traced.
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
        return vars(self) | {
            "ends": list(self.ends),
            "closed": [cause.value if cause else "" for cause in self.closed],
            "held": [{"lambda": each.lam, "edge": each.edge} for each in held if each],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "State":
        held = None
        for each in reversed(stored.get("held", [])):
            held = Choice(each["lambda"], each["edge"], overruled=held)
        closed = [Cause(value) if value else None for value in stored["closed"]]
        return replace(cls(**stored), ends=list(stored["ends"]), closed=closed, held=held)


class Solver(ABC):
    """Finds x for one right-hand side, and traces its curve. Methods are collective."""

    aim: float  # The error at which it is done.
    busy = False  # The last call has not finished its solve, and is to be repeated.
    failure = ""  # Why it cannot go on.

    @abstractmethod
    def begin(self, state: State) -> None:
        """Trace a first part of the curve, and set `state.ends` once that is done."""

    @abstractmethod
    def curve(self) -> Curve:
        """Only rank 0 may evaluate it."""

    @abstractmethod
    def coverage(self, lam: float) -> Coverage:
        """About the present choice `lam`."""

    def widen(self, state: State, end: bool, lam: float) -> None:
        """Trace the curve out to `lam` and move that end of the range there, or else close it."""
        state.closed[end] = Cause.ROUNDING

    @abstractmethod
    def refine(self, state: State, choice: Choice, settled: bool) -> float:
        """Improve x at the chosen λ, which may not have `settled` yet. Returns its error."""

    def sharpen(self, state: State, choice: Choice) -> None:
        """Improve the curve about an optimum, and set `state.doubt`."""
        state.doubt = 0.0

    def lag(self, lam: float) -> float:
        """The ratio of λ's error to its last move; 0 if the error of x covers that of λ."""
        return 0.0

    def misfit(self, lam: float) -> Array:
        """This rank's entries of b − Ax at the last λ refined. Only an x linear in b has them."""
        raise NotImplementedError

    def advice(self, error: float) -> str:
        """For a search that has stalled at this error."""
        return "loosen --tol"

    @abstractmethod
    def answer(self, state: State, lam: float) -> Answer: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]: ...

    def snapshot(self) -> Snapshot:
        """It must outlast a round that is cut short."""
        return Snapshot({}, {}, {})


class Search:
    """`rule` is a number if λ is given. Methods are collective."""

    def __init__(
        self, comm: Comm, solver: Solver, rule: Rule | float, state: State | None = None
    ) -> None:
        self.comm, self.solver, self.state = comm, solver, state or State()
        self.rule = rule if isinstance(rule, Rule) else None
        self.choice = Choice(self.state.lam if isinstance(rule, Rule) else rule)
        self.ended = self.stalled = False
        # The least error of x since the range last grew, and the choice that had it.
        self._surest: tuple[float, Choice] | None = None

    def advance(self) -> None:
        """One round."""
        state, solver = self.state, self.solver
        if self.rule and not state.ends:
            solver.begin(state)
        elif side := self._choose():
            end, spacing = side > 0, solver.coverage(self.choice.lam).spacing
            state.changes, state.best, state.error, state.idle = [], np.inf, np.inf, 0
            self._surest = None
            solver.widen(state, end, state.ends[end] * spacing**side)
        elif not self.choice.found and set(state.closed) - {None, Cause.ROUNDING}:
            self.ended = True  # An accurate x would be costly here, and of no use.
        else:
            self._refine()
        self.ended |= bool(solver.failure)

    def finish(self) -> None:
        while not self.ended:
            self.advance()

    def go_on(self, rule: Rule) -> None:
        """By another rule, on the curve that has been traced."""
        self.rule, self.ended, self._surest = rule, False, None
        self.state = State(self.state.ends, self.state.closed, self.choice.lam)

    def read(self, look: Callable[[Rule, Any, Span], T]) -> T:
        """What `look` makes of the rule, the curve and the range, on rank 0."""
        rule, curve, state = self.rule, self.solver.curve(), self.state
        assert rule is not None
        reach = rule.reach(self.solver.coverage(self.choice.lam or state.ends[0]))
        low, high = (1 if cause else reach for cause in state.closed)
        span = Span(state.ends[0] / low, state.ends[1] * high, Cause.INNER in state.closed)
        return on_root(self.comm, lambda: look(rule, curve, span))

    def _choose(self) -> int:
        """Apply the rule. Returns the side on which the range must grow, or 0."""
        state = self.state
        if state.held or not self.rule:
            self.choice = state.held or self.choice
            return 0
        self.choice = choice = self.read(lambda rule, curve, span: rule.choose(curve, span))
        traced, coverage = Span(state.ends[0], state.ends[1]), self.solver.coverage(choice.lam)
        sides = self.read(lambda rule, curve, _: rule.open_sides(curve, choice, traced, coverage))
        return next((side for side in sides if not state.closed[side > 0]), 0)

    def _refine(self) -> None:
        state, solver = self.state, self.solver
        change = max(self._change(), state.doubt)
        if held := self._to_hold(change):
            self.choice = state.held = held
            state.lam, state.doubt, change = held.lam, 0.0, 0.0
            state.best, state.idle = np.inf, 0
        lam = self.choice.lam
        state.error = solver.refine(state, self.choice, change <= solver.aim)
        if solver.busy:
            return
        if not self._surest or state.error < self._surest[0]:
            self._surest = state.error, self.choice
        if state.ends:
            state.ends = [min(state.ends[0], lam), max(state.ends[1], lam)]
        if (worst := max(state.error, change)) <= solver.aim:
            self.ended = True
            return
        if self.rule and self.rule.optimizes and not state.held:
            solver.sharpen(state, self.choice)
        better = worst < PROGRESS_SHARE * state.best or state.best == np.inf
        state.idle, state.best = 0 if better else state.idle + 1, min(state.best, worst)
        self.ended = self.stalled = state.idle > 2 * IDLE_ROUNDS

    def _change(self) -> float:
        """An estimate of λ's relative error, from how it has moved."""
        state, choice, lag = self.state, self.choice, self.solver.lag(self.choice.lam)
        moved = abs(np.log(choice.lam / state.lam)) if state.lam and state.changes else np.inf
        state.lam, state.changes = choice.lam, [*state.changes[-1:], float(moved)]
        if not (self.rule and lag) or state.held or choice.edge or not choice.found:
            return 0.0
        # An optimum may pause for a round, while x improves and the slope of the curve does not.
        careful = self.rule.optimizes and self.solver.coverage(choice.lam).margin
        return lag * (max(state.changes) if careful else moved)

    def _to_hold(self, change: float) -> Choice | None:
        """The final choice, if there is one.

        Of those that waver, it is the one whose x was most accurate. The latest may lie where a
        restarted subspace has lost the curve.
        """
        state = self.state
        if not self.rule or state.held or not state.changes[1:]:
            return None
        leeway = self.rule.leeway(self.choice, self.solver.coverage(self.choice.lam))
        if not leeway:
            return None
        if change <= leeway:
            return self.choice
        if state.idle < IDLE_ROUNDS - 1:
            return None
        return self._surest[1] if self._surest else self.choice

    def describe(self) -> tuple[float, str]:
        """A rough share of the work done, and a line for the progress display."""
        state, aim = self.state, self.solver.aim
        if not state.changes:
            return 0.0, "tracing lambda" + f" from {min(state.ends, default=0):.3g}" * any(
                state.ends
            )
        fraction = np.log(np.clip(min(state.best, state.error), aim, 1)) / np.log(aim)
        return float(fraction), f"lambda {state.lam:.5g}, error {state.error:.1e}"

    def snapshot(self) -> Snapshot:
        own = self.solver.snapshot()
        return replace(own, values=own.values | {"search": self.state.stored()})

    def settings(self) -> dict[str, Any]:
        return self.solver.settings()

    def notes(self) -> tuple[str, ...]:
        return self.read(lambda rule, curve, span: rule.notes(curve, self.choice, span))

    def answer(self) -> Answer:
        """The best so far, in the solver's units, even after a Stop."""
        traced, table = bool(self.rule and self.state.ends), dict[str, Array]()
        if traced and not self.ended:
            self._choose()
        choice, failure = self.choice, self.solver.failure
        if traced:
            table = self.read(lambda rule, curve, span: rule.table(curve, span))
        if self.ended and not choice.found and not failure:
            failure = self.read(lambda rule, curve, span: rule.failure(curve, choice, span))
        elif self.stalled:
            error = STALLED_MARGIN * self.state.best
            what = "x and λ settle" if self.rule else "x settles"
            failure = f"{what} only to about {error:.1e}: {self.solver.advice(error)}"
        return replace(
            self.solver.answer(self.state, choice.lam),
            curve={name: column.tolist() for name, column in table.items()},
            overruled=choice.overruled is not None,
            failure=failure,
            notes=self.notes() if traced and self.ended and choice.found else (),
        )
