"""In words: why a solve fell short, and what to try."""

import numpy as np

from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.certify.error_bounds import NO_DIGIT, NOISY
from pjbd.partial_gsvd.regions.from_end import INTO_NOISE
from pjbd.partial_gsvd.report.advice import looser_tol, on_lost_rows, rank_tol_for
from pjbd.partial_gsvd.run import Run
from pjbd.partial_gsvd.strategy.strategy import NO_PROGRESS

# A vector with a larger error than this says nothing about what precision allows.
UNCONVERGED = 1e-2
# A margin on the τ that is advised.
TAU_MARGIN = 10
# Inaccurate values this far beyond the accurate ones are taken for noise in the data.
NOISE_GAP = 1e5
# A search among copies ends once the tolerance is so many times the one at which it failed.
SEARCH_MARGIN = 30


def cause_of(run: Run, stop: Stop | None, error: Array, rounding: Array, meets: Array) -> str:
    """Collective. `error` and `rounding` are those of the finite values; `meets` flags all."""
    options, tally = run.options, run.tally
    tol, cause, worst = options.tol, stop.cause if stop else None, error.max(initial=0.0)
    free_scale = ", or leave out --scale" * (options.scale != "auto")
    if cause is Cause.INTERRUPTED:
        return f"stopped at step {tally.steps}, before the values were confirmed"
    if stop is not None and stop.detail == INTO_NOISE:
        return f"{INTO_NOISE}. {_narrower_interval(run)}"
    if cause in (Cause.STEPS, Cause.SCALE):
        rounding = rounding[error < UNCONVERGED]
    if message := _beyond_precision(run, stop, worst, rounding.max(initial=0.0), meets):
        return message
    if cause is Cause.STEPS:
        advice = "Raise --max-steps or --basis-size" + free_scale
        limit = f"the limit of {tally.steps + run.projector.control.steps_beside} steps"
        if len(error) >= run.region.k and worst <= tol:
            return f"{limit} cut short the search for missed copies. {advice}"
        return f"{limit} was reached. {advice}"
    if stop is not None and stop.detail == NO_PROGRESS:
        return f"{NO_PROGRESS}, in every form of the process. {_last_resort(run)}"
    if stop is not None and cause is Cause.STALLED:
        return f"{stop.detail}. Give the matrices' entries, or ask for values nearer to an end"
    if stop is not None and cause is Cause.INNER:
        return f"{stop.detail}. {_other_inner_solves(run)}"
    if cause is Cause.SCALE:
        return (
            "a finite value lies too far beyond the scale to be told from a trivial one. "
            "Leave out --scale (with a supplied preconditioner, set it near the wanted values)"
        )
    if cause is Cause.UNDECIDED:
        return (
            f"{len(error)} values were found; any others are too close to rounding to be told "
            "from trivial ones" + free_scale
        )
    if worst > NO_DIGIT and options.tau == "auto":
        return f"some values cannot be separated from trivial ones. {_last_resort(run)}"
    if worst <= tol:
        return (
            "the values meet --tol, but rounding keeps the search for missed copies from ending. "
            + looser_tol(SEARCH_MARGIN * tol)
        )
    if options.tau != "auto":
        return (
            f"tau = {options.tau:g} allows an accuracy of about {worst:.1e} here (κ = "
            f"{tally.kappa:.3g}), short of --tol {tol:g}. "
            f"Use --tau {max(tally.tau * tol / worst / TAU_MARGIN, EPS):.0e} or less, "
            "or leave it out"
        )
    return (
        f"the accuracy stalls at {worst:.1e}, short of --tol {tol:g}: [A; γL] is too "
        f"ill-conditioned for more. {looser_tol(worst)}" + free_scale
    )


def _narrower_interval(run: Run) -> str:
    """Towards an end, the rounding in a value grows about as the value does."""
    assert run.options.interval
    found, (low, high) = run.found.measures(clean=False), run.options.interval
    clear = (found.sigma * run.options.tol / found.sensitivity)[found.sensitivity >= NOISY].min()
    edge = float(f"{run.region.value(clear):.2g}")
    low, high = (edge, high) if run.region.swapped else (low, edge)
    if low >= high:
        return "No part of it stands clear of them"
    return f"Try --interval {low:.15g} {high:.15g}"


def _other_inner_solves(run: Run) -> str:
    if run.options.precond_kind != "auto":
        return "Try --precond auto, or another --scale"
    if run.projector.selector.kind != "cholesky":
        return "Try --precond cholesky, or another --scale"
    return _last_resort(run)


def _last_resort(run: Run) -> str:
    if advice := on_lost_rows((run.pencil.A, run.pencil.L)):
        return f"Some rows are lost in the rounding of others. {advice}"
    free_scale = ", or leave out --scale" * (run.options.scale != "auto")
    return f"Try --seed {run.options.seed + 1}{free_scale}"


def _beyond_precision(
    run: Run, stop: Stop | None, worst: float, rounding: float, meets: Array
) -> str:
    """The message, if precision is to blame."""
    tol, sigma, L = run.options.tol, run.found.sigma, run.pencil.L
    by_rounding = stop is not None and stop.cause in (Cause.ROUNDING, Cause.UNDECIDED)
    good = int(np.cumprod(meets).sum())
    after = good - len(run.found.infinite) * run.region.with_trivial
    drops = 0 < after < len(sigma) and sigma[after - 1] > NOISE_GAP * sigma[after]
    # Where both matrices cancel, the columns are nearly dependent, and no smaller k mends that.
    left = 1 / run.found.cancellation().min(axis=0).max(initial=1)
    # Twice the precision may have removed the rounding term, and left the vectors as poor.
    stuck = rounding > tol / 2 or (stop is None and worst > tol and run.options.tau == "auto")
    if left < EPS / tol and stuck and run.pencil.noise == EPS:
        return (
            f"--tol {tol:g} is beyond double precision for these values, as the columns are nearly "
            f"dependent. Try --rank-tol {rank_tol_for(left, tol):g}, which leaves out the "
            "directions on which both matrices cancel"
        )
    if (
        after > 0
        and run.region.leading
        and (by_rounding or rounding > max(NOISY, tol) or (drops and rounding > tol / 2))
    ):
        return (
            f"only the first {good} of the values stand clear of the rounding in A and L; the "
            f"others run into that noise. Use -k {good}"
        )
    if stop is not None and stop.cause is Cause.ROUNDING and stop.detail:
        return "a value rests on rows so much fainter than the others that rounding hides it. " + (
            on_lost_rows((run.pencil.A, L)) or "Rescale the faint rows, or remove them"
        )
    if (stop is not None and stop.cause is Cause.ROUNDING) or rounding > max(NO_DIGIT, tol):
        return (
            f"the wanted values are below rounding: on their vectors {L.name} is as small as its "
            "own rounding errors, so they cannot be determined or told from trivial ones"
        )
    noisy = [M for M in (run.pencil.A, L) if M.eps > EPS]
    if rounding <= tol / 2 and not (noisy and stop is None):
        return ""
    if worst > NO_DIGIT and not noisy:  # Then rounding is not what is wrong with the worst.
        return ""
    advice = looser_tol(max(worst, rounding))
    if good > 0 and run.region.leading:
        advice += f", or -k {good}" if advice.startswith("Try") else f". Use -k {good}"
    if noisy:
        M = max(noisy, key=lambda M: M.eps)
        return (
            f"--tol {tol:g} is beyond the precision of {M.name}, whose products are off by "
            f"{M.eps / 2:.0e}, and leave these values an error of up to {worst:.1e}. {advice}"
        )
    return (
        f"--tol {tol:g} is beyond double precision for these values: rounding in A and L alone "
        f"leaves a relative error of up to {rounding:.1e}. {advice}"
    )
