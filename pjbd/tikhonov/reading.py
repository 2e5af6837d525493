"""A rule, read off the spectrum of one right-hand side. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.tikhonov import rules, safeguard
from pjbd.tikhonov.freedom import Freedom
from pjbd.tikhonov.options import GUARDED
from pjbd.tikhonov.rules import Choice
from pjbd.tikhonov.spectrum import Spectrum

CROSS_VALIDATING = ("gcv", GUARDED)


@dataclass(frozen=True)
class Reading:
    """For a unit b, and λ from `low` to `high`. `goal` is the discrepancy principle's residual."""

    rule: str
    spectrum: Spectrum
    freedom: Freedom | None  # Only GCV needs it.
    rows: int
    goal: float
    low: float
    high: float

    def choose(self) -> Choice:
        if self.rule == "discrepancy":
            return rules.by_discrepancy(self.spectrum, self.goal, self.low, self.high)
        if self.rule == "lcurve":
            return rules.by_corner(self.spectrum, self.low, self.high)
        assert self.freedom
        gcv = rules.by_gcv(self.spectrum, self.freedom, self.rows, self.low, self.high)
        safer = self.safer_than(gcv.lam) if self.rule == GUARDED else None
        return gcv if safer is None else Choice(safer, overruled=gcv)

    def safer_than(self, gcv: float) -> float | None:
        assert self.freedom
        return safeguard.safer(self.spectrum, self.freedom, self.rows, gcv, self.low, self.high)

    def curve(self) -> dict[str, Array]:
        spectrum, lam = self.spectrum, np.exp(rules.log_grid(self.low, self.high))
        curve = {
            "lambda": lam,
            "residual_norm": abs(spectrum.misfit(lam)) ** 0.5,
            "seminorm": spectrum.penalty(lam) ** 0.5 / lam,
        }
        if self.freedom:
            curve["gcv"] = rules.gcv_function(spectrum, self.freedom)(lam) / self.rows**2
        if self.rule == GUARDED:
            curve["drift"] = abs(spectrum.drift(lam)) ** 0.5
        if self.rule == "lcurve":
            curve["curvature"] = spectrum.curvature(lam)
        return curve
