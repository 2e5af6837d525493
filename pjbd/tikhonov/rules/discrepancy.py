"""Morozov's discrepancy principle: the residual is as large as the noise."""

import numpy as np
from scipy.optimize import brentq

from pjbd.tikhonov.rules.grid import FLAT, log_grid, where_flat
from pjbd.tikhonov.rules.rule import Choice, Coverage, Curve, Rule, Span

# The residual aimed at, over the noise's norm: a little above, as x fits some of the noise.
DISCREPANCY_FACTOR = 1.01


class Discrepancy(Rule):
    """`goal` is the residual for a b of norm 1, and `unit` the norm of the user's."""

    optimizes = False

    def __init__(self, goal: float, unit: float = 1.0) -> None:
        self.goal, self.unit = goal, unit

    def choose(self, curve: Curve, span: Span) -> Choice:
        grid, square = log_grid(span.low, span.high), self.goal**2
        misfit = curve.misfit(np.exp(grid))
        if misfit[0] < square < misfit[-1]:
            # One more point on each side, lest rounding put the root outside.
            above = int(np.argmax(misfit > square))
            bracket = grid[max(above - 2, 0)], grid[min(above + 1, len(grid) - 1)]
            root = brentq(lambda t: curve.misfit(np.exp(t)) / square - 1, *bracket)
            return Choice(float(np.exp(root)))
        edge = -1 if misfit[0] >= square else 1
        return Choice(where_flat(grid, misfit, edge, FLAT**2), edge, found=False)

    def reach(self, coverage: Coverage) -> float:
        """The residual is monotone, so a root that lies further out is worth following."""
        return coverage.spacing

    def failure(self, curve: Curve, choice: Choice, span: Span) -> str:
        residual = abs(curve.misfit(choice.lam)) ** 0.5
        return unreachable(self.unit * self.goal, self.unit * residual, str(span), span.slow)


def unreachable(goal: float, residual: float, searched: str, slow: bool = False) -> str:
    side, advice = (
        ("below", "the noise is larger than stated, or A does not explain b")
        if residual > goal
        else ("above", "an x with Lx = 0 fits that well, so the noise may be overstated")
    )
    if slow:
        advice = "check the size of the noise, or try another --precond"
    return (
        f"the discrepancy {goal:.4g} cannot be reached: for {searched} the residual does not go "
        f"{side} {residual:.4g}; {advice}"
    )
