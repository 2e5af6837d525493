"""In words: why a regularization is not to be trusted, or what else the user should know."""

import numpy as np

from pjbd.parallel.control import Cause
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.reading import Reading
from pjbd.tikhonov.rules import LEAST_CURVATURE, Choice, dips
from pjbd.tikhonov.search import SAME_LAMBDA, Search

# Fitting one more component of pure noise changes GCV by a share of about (2 − χ²) / m.
CHANCE = 20.0
# A rival this far above the minimum's λ gives quite another x.
FAR_RIVAL = 30.0
# A second corner is mentioned if it has this share of the first one's curvature,
BLUNTEST = 0.05
# and lies this many decades away: no filter factor rises faster.
CORNER_WIDTH = 0.5
# The error of a stalled search, over the least of its estimates, which flatters it.
STALLED_MARGIN = 2.0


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


def span(low: float, high: float, slow: bool = False) -> str:
    return f"λ from {low:.2g} to {high:.2g}" + " (further out the inner solves are too slow)" * slow


def failure(search: Search, unit: float) -> str:
    """Collective. For a search that has ended: why it has failed, or ""."""
    choice, closed = search.choice, search.state.closed
    if choice.found:
        return _stalled(search) if search.cause else ""
    searched = span(*search.range(), Cause.INNER in closed)
    if search.rule == "lcurve":
        return f"the L-curve has no corner for {searched}: use another --rule"
    residual = unit * search.space.norms(search.solution(choice.lam))[0]
    slow = closed[choice.edge > 0] is Cause.INNER
    return unreachable(unit * search.goal, residual, searched, slow)


def notes(
    reading: Reading, choice: Choice, curve: dict[str, Array], slow: bool = False
) -> tuple[str, ...]:
    """Not collective."""
    if reading.rule == "discrepancy" or not choice.found:
        return ()
    if reading.rule == "lcurve":
        return _other_corner(curve, choice.lam)
    if gcv := choice.overruled:
        return (
            f"GCV would take λ = {gcv.lam:.2g}{' or less' * (gcv.edge < 0)}, where x is mostly "
            f"amplified noise, as happens by chance or when the noise is not white. λ = "
            f"{choice.lam:.3g} was taken, where x changes least; --rule gcv keeps GCV's",
        )
    searched = span(reading.low, reading.high, slow)
    found = _edge(reading, choice, searched) if choice.edge else _flat(reading, choice, curve)
    if reading.rule == "gcv" and (safer := reading.safer_than(choice.lam)):
        found += (
            f"GCV's λ looks too small, and x mostly amplified noise: without --rule, "
            f"about λ = {safer:.2g} is taken",
        )
    return found


def _edge(reading: Reading, choice: Choice, searched: str) -> tuple[str, ...]:
    if choice.edge > 0 and choice.lam <= SAME_LAMBDA * reading.low:
        return (f"GCV is flat from edge to edge, for {searched}: it cannot choose λ",)
    end, meaning = (
        ("lower", "need no regularization")
        if choice.edge < 0
        else ("upper", "hold little but noise")
    )
    return (
        f"the minimum of GCV lies at the {end} edge of the range, {searched}: "
        f"the data may {meaning}, or GCV has failed on them",
    )


def _flat(reading: Reading, choice: Choice, curve: dict[str, Array]) -> tuple[str, ...]:
    level = np.nanmin(curve["gcv"]) * (1 + CHANCE / reading.rows)
    rival = curve["lambda"][curve["gcv"] <= level].max(initial=0)
    if rival < FAR_RIVAL * choice.lam:
        return ()
    return (
        f"GCV is nearly as low up to λ = {rival:.2g}, so its minimum may be chance and x too "
        "rough: if so, give --noise-level or use --rule lcurve",
    )


def _other_corner(curve: dict[str, Array], chosen: float) -> tuple[str, ...]:
    lam, bend = curve["lambda"], curve["curvature"]
    peaks = dips(-bend)
    peaks = peaks[abs(np.log10(lam[peaks] / chosen)) > CORNER_WIDTH]
    peaks = peaks[bend[peaks] >= max(LEAST_CURVATURE, bend.max() * BLUNTEST)]
    if not peaks.size:
        return ()
    other = lam[peaks[bend[peaks].argmax()]]
    return (f"the L-curve has a second, blunter corner at λ = {other:.2g}: compare the two",)


def _stalled(search: Search) -> str:
    options = search.work.options
    given = [f"--{name}" for name in ("tau", "scale") if getattr(options, name) != "auto"]
    advice = (
        f"leave {' and '.join(given)} to auto, or loosen --tol"
        if given
        else "rounding allows no more on this problem; loosen --tol"
    )
    A, L = search.projector.pencil.A, search.projector.pencil.L
    if search.projector.pencil.noise > EPS:
        allowed = 10.0 ** np.ceil(np.log10(STALLED_MARGIN * search.state.best))
        coarser = A if A.eps > L.eps else L
        advice = f"the precision of {coarser.name} allows no more; try --tol {allowed:g}"
    what = "x settles" if search.rule == "fixed" else "x and λ settle"
    return f"{what} only to about {STALLED_MARGIN * search.state.best:.1e}: {advice}"
