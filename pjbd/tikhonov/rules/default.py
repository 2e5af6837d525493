"""The default: of GCV's x and the most stable one above it, that with the smaller drift."""

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.gcv import CrossValidation, rival
from pjbd.tikhonov.rules.grid import SAME_LAMBDA, log_grid
from pjbd.tikhonov.rules.quasi_optimality import instability
from pjbd.tikhonov.rules.rule import Choice, Coverage, LinearCurve, Span

# A stable x is a broad minimum, and is not placed more closely than this.
STABLE_LEEWAY = 1e-3
# The rest is for a solver that can afford only the first optimum. A few percent of λ are then not
# worth a round.
ECONOMICAL_LEEWAY = 0.1
# A curve that is traced at fewer values of λ shows minima that are not there.
LEAST_TRACED = 3
# With so many degrees of freedom between the two choices, x does not move by fits and starts,
# and a drift that has risen will not fall again.
MANY_MODES = 100


class Default(CrossValidation):
    rough = True

    def choose(self, curve: LinearCurve, span: Span) -> Choice:
        gcv = super().choose(curve, span)
        other, better = rival(curve, gcv.lam, span) or (0.0, False)
        return Choice(other, overruled=gcv) if better else gcv

    def leeway(self, choice: Choice, coverage: Coverage) -> float:
        return STABLE_LEEWAY * bool(choice.overruled) if coverage.margin else ECONOMICAL_LEEWAY

    def open_sides(
        self, curve: LinearCurve, choice: Choice, traced: Span, coverage: Coverage
    ) -> list[int]:
        gcv, sides = choice.overruled or choice, []
        if not coverage.margin:
            least = coverage.spacing ** (LEAST_TRACED - 1) / SAME_LAMBDA
            sides += [-1] * (traced.high < least * traced.low)
            if curve.trace(choice.lam) - curve.trace(gcv.lam) > MANY_MODES:
                gcv = choice  # It does not matter how much further down its minimum lies.
        # If x is most stable at the top of the range, it may be more so above.
        lam = np.exp(log_grid(min(choice.lam, traced.high / SAME_LAMBDA), traced.high))
        if traced.high < coverage.ceiling and instability(curve, lam).argmin() == len(lam) - 1:
            sides.append(1)
        return sides + super().open_sides(curve, gcv, traced, coverage)

    def table(self, curve: LinearCurve, span: Span) -> dict[str, Array]:
        table = super().table(curve, span)
        return table | {"drift": abs(curve.drift(table["lambda"])) ** 0.5}

    def notes(self, curve: LinearCurve, choice: Choice, span: Span) -> tuple[str, ...]:
        if not (gcv := choice.overruled):
            return super().notes(curve, choice, span)
        return (
            f"GCV would take λ = {gcv.lam:.2g}{' or less' * (gcv.edge < 0)}, where x seems to hold "
            f"more noise, as happens by chance or when the noise is not white. λ = "
            f"{choice.lam:.3g} was taken, where x changes least; --rule gcv keeps GCV's",
        )
