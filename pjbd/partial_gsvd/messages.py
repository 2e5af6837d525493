"""In words: why a solve fell short and what to try, and what else the user should know."""

import numpy as np

from pjbd.inner.calibration import EPS
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.phases import Work
from pjbd.partial_gsvd.state import State

# A vector with a larger error than this says nothing about what precision allows.
UNCONVERGED = 1e-2
# A value with a larger error than this has no digit.
NO_DIGIT = 0.1
# A margin on the τ that is advised.
TAU_MARGIN = 10


def cause_of(work: Work, stop: Stop | None, error: Array, rounding: Array) -> str:
    options, tally = work.options, work.sweeper.tally
    tol, end = options.tol, options.which
    cause = stop.cause if stop else None
    worst = error.max(initial=0.0)
    free_scale = ", or leave --scale to auto" * (options.scale != "auto")
    if cause is Cause.INTERRUPTED:
        return f"stopped at step {tally.steps}, before the values were confirmed"
    if cause in (Cause.STEPS, Cause.SCALE):
        rounding = rounding[error < UNCONVERGED]
    if cause is Cause.ROUNDING or rounding.max(initial=0.0) > NO_DIGIT:
        return (
            f"the {end} values are below rounding: on their vectors "
            f"{'L' if end == 'largest' else 'A'} is as small as its own rounding errors, so "
            "double precision cannot determine them or tell them from trivial ones"
        )
    if rounding.max(initial=0.0) > tol / 2:
        return (
            f"tol = {tol:g} is beyond double precision for these values: rounding in A and L "
            f"alone leaves a relative error of up to {rounding.max():.1e}. "
            f"Try --tol {_next_decade(max(worst, rounding.max()))}"
        )
    if cause is Cause.STEPS:
        advice = "Raise --max-steps or --basis-size" + free_scale
        if len(error) >= options.k and worst <= tol:
            return (
                f"the limit of {tally.steps} steps cut short the search for missed copies. {advice}"
            )
        return f"the limit of {tally.steps} steps was reached. {advice}"
    if stop is not None and cause is Cause.INNER:
        other = (
            "cholesky" if isinstance(options.precond, str) and options.precond == "auto" else "auto"
        )
        return f"{stop.detail}. Try --precond {other}, or another scale"
    if cause is Cause.SCALE:
        return (
            "a finite value lies too far beyond the scale to be told from a trivial one. "
            "Leave --scale to auto (with a supplied preconditioner, set it near the wanted values)"
        )
    if cause is Cause.UNDECIDED:
        return (
            f"{len(error)} values were found; any others are too close to rounding to be told "
            "from trivial ones. Ask for no more than these" + free_scale
        )
    if worst > NO_DIGIT and options.tau == "auto":
        return "some values cannot be separated from trivial ones. Try another --seed" + free_scale
    if worst <= tol:
        return "the values meet tol, but a search for missed copies could not be completed"
    if options.tau != "auto":
        return (
            f"tau = {options.tau:g} allows an accuracy of about {worst:.1e} here (κ = "
            f"{tally.kappa:.3g}), short of tol = {tol:g}. "
            f"Use --tau {max(tally.tau * tol / worst / TAU_MARGIN, EPS):.0e} or less, "
            "or leave it to auto"
        )
    return (
        f"the accuracy stalls at {worst:.1e}, short of tol = {tol:g}: [A; γL] is too "
        f"ill-conditioned for more in double precision. Try --tol {_next_decade(worst)}"
        + free_scale
    )


def _next_decade(error: float) -> str:
    return f"{10.0 ** np.ceil(np.log10(min(2 * error, NO_DIGIT))):g}"


def notes_on(work: Work, state: State, count: int, complete: bool) -> list[str]:
    options, projector = work.options, work.projector
    sides = work.selection.oriented(("infinite", "L"), ("zero", "A"))
    near = max(state.least_infinite, len(work.found.infinite), int(state.met_infinite))
    far = max(state.least_zero, len(work.found.zero))
    notes = []
    for least, (kind, matrix) in zip((near, far), sides, strict=True):
        if least and not options.include_trivial:
            notes.append(
                f"at least {least} {kind} value{' is' if least == 1 else 's are'} left out as "
                f"trivial (null space of {matrix}); see --include-trivial"
            )
    if complete and count < options.k:
        what = "values" if options.include_trivial else "finite nonzero values"
        note = f"the number of {what} is {count}, fewer than k = {options.k}"
        notes.append(note + f" (c·s below {state.floor:.0e} counts as trivial)" * bool(state.floor))
    if unused := projector.A.cols - projector.dimension:
        notes.append(
            f"A and L have a common null space: {unused} of the columns are zero in both. "
            "The pair was solved on the other columns"
        )
    return notes
