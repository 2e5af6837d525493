"""The default's second thoughts, when a few entries hold most of the residual of its first choice.

GCV cannot predict the data beside a sharp edge, and takes that for noise. The other entries show
how large the noise is, so the discrepancy principle gives a smaller λ. If the spikes are outliers,
x then follows them, and has the larger drift.
"""

from dataclasses import asdict
from typing import Any

from pjbd.tikhonov.rules.default import Default
from pjbd.tikhonov.rules.discrepancy import Discrepancy
from pjbd.tikhonov.rules.grid import SAME_LAMBDA
from pjbd.tikhonov.rules.rule import Choice, Coverage, LinearCurve, Span

SPIKES = "a few entries hold most of the residual"
# Data with no noise have no least λ. This far down, a millionth of the smoothing is left.
FURTHEST = 1e3


class BelowSpikes(Default):
    """`noise` is the norm of the noise, for a b of norm 1."""

    def __init__(self, first: Choice, noise: float) -> None:
        self.first, self.noise, self._least = first, noise, first.lam / FURTHEST

    def stored(self) -> dict[str, Any]:
        return {"first": asdict(self.first), "noise": self.noise}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "BelowSpikes":
        first = stored["first"]
        overruled = first["overruled"] and Choice(**first["overruled"])
        return cls(Choice(**first | {"overruled": overruled}), stored["noise"])

    def choose(self, curve: LinearCurve, span: Span) -> Choice:
        first = self.first
        below = Span(min(max(span.low, self._least), first.lam), first.lam)
        lower = Discrepancy(self.noise).choose(curve, below)
        if SAME_LAMBDA * lower.lam < first.lam and curve.drift(lower.lam) < curve.drift(first.lam):
            return Choice(lower.lam, lower.edge, overruled=first)
        return first

    def open_sides(
        self, curve: LinearCurve, choice: Choice, traced: Span, coverage: Coverage
    ) -> list[int]:
        at_edge = choice.lam < self.first.lam and choice.edge < 0
        return [-1] * (at_edge and traced.low > SAME_LAMBDA * self._least)

    def notes(self, curve: LinearCurve, choice: Choice, span: Span) -> tuple[str, ...]:
        if choice.lam == self.first.lam:
            return super().notes(curve, self.first, span)
        return (
            f"at λ = {self.first.lam:.2g} {SPIKES}, as when edges are smoothed away. "
            f"λ = {choice.lam:.3g} was taken, which suits the noise in the other entries and keeps "
            "the edges; if the few are outliers, give the larger one as --lambda",
        )
