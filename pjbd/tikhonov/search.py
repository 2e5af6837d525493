"""The search for λ and x together: widen the range of λ, or refine x at the best λ so far."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pjbd.inner.solve import InnerFailure
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array
from pjbd.tikhonov import freedom, rules
from pjbd.tikhonov.refinement import Refiner
from pjbd.tikhonov.rules import Choice
from pjbd.tikhonov.subspace import Subspace

# The range of λ, about the γ that balances A and L. Beyond it one of them is nearly rounding.
LIMITS = {-1: 1e-10, 1: 1e10}
# Nor does the range grow to where C is worse conditioned than this.
WORST_CONDITION = 1e10
# Once Ax − b or Lx has cancelled to this share of its terms, the curves are made of rounding.
CANCELLED = 1e-9
# The range stops growing on a side where one round takes more inner iterations than this.
SLOW = 3000
# The ratio of one γ to the next, and how far a large problem's range reaches past its optimum:
# with exact solves, and with iterative ones, whose cost grows as γ moves outward.
SPACING, MARGIN = {True: 10.0, False: 3.0}, {True: 100.0, False: 2.0}
# Rounds without progress before the preconditioner is rebuilt, and again before giving up.
PATIENCE = 5
# The share of the tolerance that the estimates must meet.
SAFETY = 0.7


@dataclass
class State:
    """All but the subspaces, in JSON types. Pairs are for the lower and the upper side."""

    ends: list[float] = field(default_factory=list)
    closed: list[str] = field(default_factory=lambda: ["", ""])  # Why an end can move no further.
    lam: float = 0.0
    changes: list[float] = field(default_factory=list)  # Of log λ in the last rounds.
    error: float = np.inf  # Of x.
    doubt: float = 0.0  # The relative error of the curve at `lam`; λ may rest at a false optimum.
    best: float = np.inf
    idle: int = 0


class Search:
    """`goal` is λ for the rule "fixed", and the residual's norm for "discrepancy".

    b has norm 1, and `prior` is in the same units. Methods are collective.
    """

    def __init__(
        self, refiner: Refiner, b: Array, prior: Array, rule: str, goal: float, tol: float
    ) -> None:
        self.refiner, self.scaling, self.projector = refiner, refiner.scaling, refiner.projector
        self.comm, self.prior, self.rule, self.goal = self.projector.comm, prior, rule, goal
        self.tol, self.state = tol, State()
        self.small = freedom.is_small(self.projector)
        self.space = Subspace(self.projector, b)
        self.spaces = [self.space]
        if rule == "gcv" and self.small:
            self._exact = freedom.exact_freedom(self.projector)
        elif rule == "gcv":
            self.spaces.append(Subspace(self.projector, freedom.probe(self.projector)))
        self.choice = Choice(goal)
        self.outcome = ""  # At the end "settled", or "stalled".
        self._verified: Array | None = None

    def advance(self) -> None:
        """One round."""
        state = self.state
        if self.rule != "fixed" and not self.space.size:
            state.ends = [self.projector.gamma] * 2
            self._survey(self.projector.gamma)
            return
        self.choice = self.choose()
        if side := self._open_side():
            self._widen(side)
        elif not self.choice.found and "slow" in state.closed:
            self.outcome = "settled"
        else:
            self._polish(self.choice.lam)

    def freedom(self) -> freedom.Freedom:
        """Not collective."""
        if self.small:
            return self._exact
        return freedom.estimated_freedom(self.spaces[1].spectrum)

    def choose(self) -> Choice:
        if self.rule == "fixed" or not all(space.size for space in self.spaces):
            return Choice(self.goal if self.rule == "fixed" else self.projector.gamma)
        return on_root(self.comm, self._apply_rule)

    def _apply_rule(self) -> Choice:
        spectrum, (low, high) = self.space.spectrum, self.range()
        if self.rule == "discrepancy":
            return rules.by_discrepancy(spectrum, self.goal, low, high)
        if self.rule == "lcurve":
            return rules.by_corner(spectrum, low, high)
        return rules.by_gcv(spectrum, self.freedom(), self.projector.A.rows, low, high)

    def range(self) -> tuple[float, float]:
        """A root is worth following a little past the values of γ that were tried."""
        reach = SPACING[self.scaling.direct] if self.rule == "discrepancy" else 1.0
        (low, high), (no_lower, no_higher) = self.state.ends, self.state.closed
        return low / (1 if no_lower else reach), high * (1 if no_higher else reach)

    def _open_side(self) -> int:
        """The side on which the range must grow, or 0."""
        choice, state = self.choice, self.state
        if self.rule == "fixed":
            return 0
        sides = [choice.edge] if choice.edge else []
        if self.rule != "discrepancy":
            margin, (low, high) = MARGIN[self.scaling.direct], state.ends
            sides += [1] * (high < margin * choice.lam) + [-1] * (choice.lam < margin * low)
            sides += [-1, 1] * (self.small or not choice.found)
        return next((side for side in sides if not state.closed[side > 0]), 0)

    def _widen(self, side: int) -> None:
        state, projector, end = self.state, self.projector, side > 0
        gamma = state.ends[end] * SPACING[self.scaling.direct] ** side
        beyond = (gamma / projector.balanced / LIMITS[side]) ** side > 1.01
        worst = max(WORST_CONDITION, 2 * self.space.condition(state.ends[end]))
        rounding = beyond or self.space.condition(gamma) > worst
        state.closed[end] = "rounding" if rounding else self.scaling.move(gamma) or ""
        if state.closed[end]:
            return
        before = projector.iterations
        try:
            self._survey(gamma)
        except InnerFailure:
            state.closed[end] = "slow"
            return
        if self.rule != "discrepancy" and self._cancelled(gamma, end):
            state.closed[end] = "rounding"
            return
        state.ends[end] = gamma
        if projector.iterations - before > SLOW:
            state.closed[end] = "slow"

    def _cancelled(self, lam: float, upper_end: bool) -> bool:
        x, matrix = self.solution(lam), self.projector.L if upper_end else self.projector.A
        return self.space.norms(x)[upper_end] < CANCELLED * norm(self.comm, matrix.column_norms * x)

    def _survey(self, lam: float) -> None:
        self.state.changes, self.state.best, self.state.error = [], np.inf, np.inf
        self.state.idle = self.refiner.setbacks = 0
        for space in self.spaces:
            self.refiner.refine(space, lam)

    def _polish(self, lam: float) -> None:
        state, scaling, gamma = self.state, self.scaling, self.projector.gamma
        if state.ends:
            state.ends = [min(state.ends[0], lam), max(state.ends[1], lam)]
        # A new factorization must save several steps; otherwise a move is nearly free.
        slack = 2.0 if scaling.direct else 1.05
        if state.idle == PATIENCE or (not state.idle and not 1 / slack < gamma / lam < slack):
            scaling.move(lam, rebuild=state.idle == PATIENCE)
        change = max(self._change(lam), state.doubt)
        self.refiner.setbacks = max(state.idle - 1, 0)
        enough = 0.0
        if change <= SAFETY * self.tol:
            enough = SAFETY * self.tol * norm(self.comm, self.prior + self.solution(lam))
        x, estimate = self.refiner.refine(self.space, lam, enough=enough)
        size = norm(self.comm, self.prior + x)
        state.error = estimate / size if size else np.inf if estimate else 0.0
        if (worst := max(state.error, change)) <= SAFETY * self.tol:
            self.outcome, self._verified = "settled", x
            return
        if self.rule in ("gcv", "lcurve"):
            self._polish_curve(lam)
        state.idle = 0 if worst < 0.9 * state.best or state.best == np.inf else state.idle + 1
        state.best = min(state.best, worst)
        if state.idle > 2 * PATIENCE:
            self.outcome = "stalled"

    def _polish_curve(self, lam: float) -> None:
        """These optima depend on how x changes with λ, and on the probe."""
        refiner = self.refiner

        def doubt(space: Subspace) -> float:
            residual, seminorm = space.norms(space.combine(space.solution(lam)[0]))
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
        state, gamma = self.state, self.projector.gamma
        moved = abs(np.log(lam / state.lam)) if state.lam and state.changes else np.inf
        state.lam, state.changes = lam, [*state.changes[-1:], float(moved)]
        if self.rule == "fixed" or self.choice.edge or not self.choice.found:
            return 0.0
        # Steps shrink slowly when γ is far off, so each is a small part of what remains.
        recent = state.changes[-1] if self.rule == "discrepancy" else max(state.changes)
        return recent * max(gamma / lam, lam / gamma)

    def solution(self, lam: float) -> Array:
        if self._verified is not None:
            return self._verified
        return self.space.combine(self.space.solution(lam)[0])

    def curve(self) -> dict[str, Array]:
        """The rule's curve over the range searched, for a unit b."""
        if self.rule == "fixed" or not all(space.size for space in self.spaces):
            return {}

        def trace() -> dict[str, Array]:
            spectrum = self.space.spectrum
            lam = np.exp(rules.log_grid(*self.range()))
            curve = {
                "lambda": lam,
                "residual_norm": spectrum.misfit(lam) ** 0.5,
                "seminorm": spectrum.penalty(lam) ** 0.5 / lam,
            }
            if self.rule == "gcv":
                curve["gcv"] = rules.gcv_function(spectrum, self.freedom())(lam)
                curve["gcv"] /= self.projector.A.rows**2
            elif self.rule == "lcurve":
                curve["curvature"] = spectrum.curvature(lam)
            return curve

        return on_root(self.comm, trace)

    def describe(self) -> tuple[float, str]:
        """A rough share of the work done, and a line for the progress display."""
        state = self.state
        if not state.changes:
            return 0.0, f"surveying lambda = {self.projector.gamma:.3g}"
        fraction = np.log(np.clip(state.best, self.tol, 1)) / np.log(self.tol)
        return float(fraction), f"lambda {state.lam:.5g}, error {state.error:.1e}"

    def snapshot(self) -> Snapshot:
        vectors: dict[str, Any] = {
            f"space_{i}": ("n", space.stored) for i, space in enumerate(self.spaces)
        }
        return Snapshot({"search": asdict(self.state)}, {}, vectors)

    def restore(self, saved: Snapshot) -> None:
        self.state = State(**saved.values["search"])
        for i, space in enumerate(self.spaces):
            space.load(saved.vectors[f"space_{i}"][1])
