"""Tikhonov's quasi-optimality: the drift ‖dx / d log λ‖ estimates the error of x, for any noise.

The drift also vanishes as λ goes to 0 or to infinity. So the candidates are the local minima of
drift × residual, where x is said to be *stable*.
"""

from typing import Any

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.grid import SAME_LAMBDA, local_minima, log_grid
from pjbd.tikhonov.rules.rule import Choice, Coverage, Curve, Rule, Span

# The bound moves the best λ by less than this factor. A local minimum shows only if the curve is
# traced a little further.
NEAR, WINDOW = 10.0, 10 ** (4 / 3)


def instability(curve: Curve, lam: Any) -> Any:
    """(drift × residual)²"""
    return curve.drift(lam) * curve.misfit(lam)


class NearUnbounded(Rule):
    """Under a bound: the most stable x near `unbounded`, the default's λ without the bound.

    GCV itself will not do, since its trace jumps whenever an entry meets the bound.
    """

    optimizes = False

    def __init__(self, unbounded: float) -> None:
        self.unbounded, self.window = unbounded, Span(unbounded / WINDOW, unbounded * WINDOW)

    def choose(self, curve: Curve, span: Span) -> Choice:
        lam = np.exp(log_grid(span.low, span.high))
        values = instability(curve, lam)
        stable = local_minima(values)
        stable = stable[abs(np.log(lam[stable] / self.unbounded)) < np.log(NEAR)]
        if not stable.size:
            return Choice(self.unbounded)
        return Choice(float(lam[stable[values[stable].argmin()]]), overruled=Choice(self.unbounded))

    def open_sides(
        self, curve: Curve, choice: Choice, traced: Span, coverage: Coverage
    ) -> list[int]:
        """The search starts at the top of the window."""
        return [-1] * (traced.low > SAME_LAMBDA * self.window.low)

    def table(self, curve: Curve, span: Span) -> dict[str, Array]:
        table = super().table(curve, span)
        return table | {"drift": curve.drift(table["lambda"]) ** 0.5}
