"""What a rule sees of a problem, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from pjbd.parallel.runtime import Array


class Curve(Protocol):
    """Functions of λ, which may be an array, for a b of norm 1."""

    def misfit(self, lam: Any) -> Any:
        """‖Ax − b‖²"""

    def drift(self, lam: Any) -> Any:
        """‖dx / d log λ‖²"""

    def table(self, low: float, high: float) -> dict[str, Array]:
        """The columns "lambda", "residual_norm" and "seminorm" of the report."""


class LinearCurve(Curve, Protocol):
    """That of an x which is linear in b. Its functions are analytic, and take a complex λ too."""

    rows: int

    def penalty(self, lam: Any) -> Any:
        """λ²‖Lx‖²"""

    def curvature(self, lam: Any) -> Any:
        """Of the curve (log ‖Ax − b‖, log ‖Lx‖); positive at a corner like that of an L."""

    def trace(self, lam: Any) -> Any:
        """trace(I − H), where Hb = Ax: the degrees of freedom that are left in the residual."""


@dataclass(frozen=True)
class Choice:
    lam: float
    edge: int = 0  # −1 or 1 if the optimum lies at, or beyond, the lower or upper end.
    found: bool = True  # False if no λ of the range does what the rule asks.
    overruled: "Choice | None" = None  # GCV's own choice, if another was preferred.


@dataclass(frozen=True)
class Span:
    """The range of λ that has been searched."""

    low: float
    high: float
    slow: bool = False  # Slow inner solves have kept it from growing.

    def __str__(self) -> str:
        why = " (further out the inner solves are too slow)" * self.slow
        return f"λ from {self.low:.2g} to {self.high:.2g}{why}"


@dataclass(frozen=True)
class Coverage:
    """How much of the curve a solver can afford to trace."""

    spacing: float  # The ratio of neighbouring values of λ at which it is traced.
    # The ratio by which the range should pass an optimum: inf for all there is, and 0 if the
    # first optimum that is met has to do.
    margin: float = 0.0
    ceiling: float = 0.0  # Beyond this λ, x is all but in the null space of L.


class Rule(ABC):
    needs_trace = False
    # The choice is an optimum, which depends on the curve's slope and not only on its values.
    optimizes = True
    rough = False  # Its λ need be placed only to a few percent, where more is costly.

    @abstractmethod
    def choose(self, curve: Any, span: Span) -> Choice: ...

    def reach(self, coverage: Coverage) -> float:
        """The ratio by which the rule may look past the values of λ that were traced."""
        return 1.0

    def open_sides(self, curve: Any, choice: Choice, traced: Span, coverage: Coverage) -> list[int]:
        """The sides, −1 or 1, on which the range should grow, the most urgent first."""
        sides = [choice.edge] if choice.edge else []
        if self.optimizes:
            sides += [1] * (traced.high < coverage.margin * choice.lam)
            sides += [-1] * (choice.lam < coverage.margin * traced.low)
            sides += [-1, 1] * (not choice.found)
        return sides

    def leeway(self, choice: Choice, coverage: Coverage) -> float:
        """The change of log λ below which the choice is final, if that is not the tolerance."""
        return 0.0

    def table(self, curve: Any, span: Span) -> dict[str, Array]:
        return curve.table(span.low, span.high)

    def notes(self, curve: Any, choice: Choice, span: Span) -> tuple[str, ...]:
        """Doubts about a choice that was found."""
        return ()

    def failure(self, curve: Any, choice: Choice, span: Span) -> str:
        """Why none was found."""
        return f"the rule finds no answer for {span}"
