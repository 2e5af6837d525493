"""Hansen's L-curve criterion: the greatest curvature of (log ‖Ax − b‖, log ‖Lx‖)."""

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.grid import FLAT, local_minima, log_grid, minimize
from pjbd.tikhonov.rules.rule import Choice, LinearCurve, Rule, Span

# A bend with a radius above ten e-folds of the norms is no corner.
LEAST_CURVATURE = 0.1
# A second corner is mentioned if it has this share of the first one's curvature,
BLUNTEST = 0.05
# and lies this many decades away: no filter factor rises faster.
CORNER_WIDTH = 0.5


class Corner(Rule):
    def choose(self, curve: LinearCurve, span: Span) -> Choice:
        best = minimize(lambda lam: -curve.curvature(lam), span, FLAT)
        sharp = curve.curvature(np.float64(best.lam)) >= LEAST_CURVATURE
        return Choice(best.lam, best.edge, bool(sharp) and not best.edge)

    def table(self, curve: LinearCurve, span: Span) -> dict[str, Array]:
        table = super().table(curve, span)
        return table | {"curvature": curve.curvature(table["lambda"])}

    def notes(self, curve: LinearCurve, choice: Choice, span: Span) -> tuple[str, ...]:
        lam = np.exp(log_grid(span.low, span.high))
        bend = curve.curvature(lam)
        peaks = local_minima(-bend)
        peaks = peaks[abs(np.log10(lam[peaks] / choice.lam)) > CORNER_WIDTH]
        peaks = peaks[bend[peaks] >= max(LEAST_CURVATURE, bend.max() * BLUNTEST)]
        if not peaks.size:
            return ()
        other = lam[peaks[bend[peaks].argmax()]]
        return (f"the L-curve has a second, blunter corner at λ = {other:.2g}: compare the two",)

    def failure(self, curve: LinearCurve, choice: Choice, span: Span) -> str:
        return f"the L-curve has no corner for {span}: use another --rule"
