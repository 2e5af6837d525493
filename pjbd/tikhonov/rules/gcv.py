"""Generalized cross-validation, and when a larger λ gives a more stable x than its minimum.

GCV judges Ax, and trusts the noise to be white. Where it is not, and now and then by chance, GCV
lets amplified noise into x. The drift judges x itself, and so can tell.
"""

from functools import partial
from typing import Any

import numpy as np

from pjbd.parallel.runtime import Array
from pjbd.tikhonov.rules.grid import FLAT, SAME_LAMBDA, local_minima, log_grid, minimize, refined
from pjbd.tikhonov.rules.quasi_optimality import instability
from pjbd.tikhonov.rules.rule import Choice, Coverage, LinearCurve, Rule, Span

# Fitting one more component of pure noise changes GCV by a share of about (2 − χ²) / m.
CHANCE = 20.0
# A rival this far above the minimum's λ gives quite another x.
FAR_RIVAL = 30.0
# The data call for a smaller λ if what it fits is this many times the noise, per degree of
# freedom. Chance gives that about once in a thousand.
SIGNIFICANT = 10.0
# The degrees of freedom, next in line to be fitted, whose mean shows the level of coloured noise.
NOISE_SAMPLE = 8.0
# Such a smaller λ may raise the drift by this factor. Noise raises it by far more.
MOST_DRIFT = 3.0
# The drift is a rough estimate of the error, so GCV's must exceed its rival's by this factor.
CLEARLY = 1.5
# With less than this share of the degrees of freedom left, GCV has met no white noise at all.
INTERPOLATING = 0.1
# What is then taken for noise must be a small share of the misfit at an infinite λ.
MOST_NOISE = 0.03
# Each value below λ leaves more than this in the trace. With less there is none, and x is within
# that share of the one that interpolates b.
LAST_VALUE = 0.5
# This multiple of the largest λ stands for infinity.
INFINITE = 1e6


def gcv_function(curve: LinearCurve, lam: Any) -> Any:
    return curve.misfit(lam) / curve.trace(lam) ** 2


def rival(curve: LinearCurve, gcv: float, span: Span) -> tuple[float, bool] | None:
    """The λ above `gcv` at which x is most stable, and whether it is the better of the two."""
    grid = log_grid(span.low, span.high)
    lam, at_gcv = np.exp(grid), int(abs(grid - np.log(gcv)).argmin())
    drift, misfit, trace = abs(curve.drift(lam)) ** 0.5, curve.misfit(lam), curve.trace(lam)
    values, least = drift**2 * misfit, misfit + curve.penalty(lam)

    def called_for(smaller: int, larger: int) -> bool:
        """An F test on the least value of the functional, whose mean is `trace` × the noise."""
        further = max(int(np.searchsorted(trace, trace[smaller] - NOISE_SAMPLE)) - 1, 0)
        noise = misfit[smaller] / trace[smaller]
        if (sample := trace[smaller] - trace[further]) >= 1:
            noise = max(noise, (least[smaller] - least[further]) / sample)
        gain = (least[larger] - least[smaller]) / (trace[larger] - trace[smaller])
        return trace[smaller] > NOISE_SAMPLE and gain > SIGNIFICANT * noise

    stable = local_minima(values)
    stable = stable[stable > at_gcv]
    # An x that interpolates b has stopped drifting, whatever its error.
    if interpolates := trace[at_gcv] < INTERPOLATING * curve.rows:
        stable = stable[misfit[stable] < MOST_NOISE * curve.misfit(INFINITE * span.high)]
    if not stable.size:
        return None
    # A plain residual favours an x that has fitted the noise, so it is taken as in GCV. Where GCV
    # itself favours that x, the drift decides alone.
    scores = drift if interpolates else values / trace**2
    chosen = best = stable[scores[stable].argmin()]
    # x is also stable in a gap between two singular values, though the next may carry signal.
    for smaller in (*stable[stable < best][::-1], at_gcv):
        if drift[smaller] > MOST_DRIFT * drift[best] or not called_for(smaller, chosen):
            break
        chosen = smaller
    if chosen == at_gcv:
        return None
    better = interpolates or CLEARLY * drift[chosen] < drift[at_gcv]
    return float(np.exp(refined(partial(instability, curve), grid, chosen))), bool(better)


class CrossValidation(Rule):
    needs_trace = True

    def choose(self, curve: LinearCurve, span: Span) -> Choice:
        # One degree of freedom changes the function by about 1/m.
        return minimize(partial(gcv_function, curve), span, FLAT / curve.rows)

    def open_sides(
        self, curve: LinearCurve, choice: Choice, traced: Span, coverage: Coverage
    ) -> list[int]:
        """A range that is costly to trace ends where it has passed all values of the pair."""
        sides = super().open_sides(curve, choice, traced, coverage)
        left = FLAT if choice.edge < 0 else LAST_VALUE
        passed = coverage.margin < np.inf and curve.trace(traced.low) < left
        return [side for side in sides if side > 0 or not passed]

    def table(self, curve: LinearCurve, span: Span) -> dict[str, Array]:
        table = super().table(curve, span)
        return table | {"gcv": gcv_function(curve, table["lambda"])}

    def notes(self, curve: LinearCurve, choice: Choice, span: Span) -> tuple[str, ...]:
        notes = (_edge(choice, span),) if choice.edge else _flat(curve, span, choice.lam)
        other, better = rival(curve, choice.lam, span) or (0.0, False)
        if better:
            notes += (
                f"GCV's λ looks too small, and x mostly amplified noise: without --rule, "
                f"about λ = {other:.2g} is taken",
            )
        elif other > FAR_RIVAL * choice.lam:
            notes += (
                f"two rules disagree. GCV's λ = {choice.lam:.3g} keeps fine detail as signal; if "
                f"that is correlated noise, λ = {other:.2g}, where x changes least, is better",
            )
        return notes


def _edge(choice: Choice, span: Span) -> str:
    if choice.edge > 0 and choice.lam <= SAME_LAMBDA * span.low:
        return f"GCV is flat from edge to edge, for {span}: it cannot choose λ"
    end, meaning = (
        ("lower", "need no regularization")
        if choice.edge < 0
        else ("upper", "hold little but noise")
    )
    return (
        f"the minimum of GCV lies at the {end} edge of the range, {span}: "
        f"the data may {meaning}, or GCV has failed on them"
    )


def _flat(curve: LinearCurve, span: Span, chosen: float) -> tuple[str, ...]:
    lam = np.exp(log_grid(span.low, span.high))
    values = gcv_function(curve, lam)
    furthest = lam[values <= np.nanmin(values) * (1 + CHANCE / curve.rows)].max(initial=0)
    if furthest < FAR_RIVAL * chosen:
        return ()
    return (
        f"GCV is nearly as low up to λ = {furthest:.2g}, so its minimum may be chance and x too "
        "rough: if so, give --noise-level or use --rule lcurve",
    )
