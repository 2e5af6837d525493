"""The first γ of a projector, at which its common null space is settled; and the way back from
that space to vectors of least norm."""

from collections.abc import Callable

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.projector import Projector
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.pencil.balance import balance_on, near, power_of_two

# Values of γ at which C may be singular in a direction that only one matrix loses.
REBALANCINGS = 3
# The error of the solves that shorten a vector: near rounding, yet within LSQR's reach.
SHORTENING_ERROR = 1e-13


def start_projector(
    projector: Projector, gamma: float, fixed: bool, need_kappa: bool = True
) -> None:
    """Collective. The first `set_scale`.

    A γ far from balance can make a regular pair look singular; unless `fixed`, it gives way.
    """
    if not projector.pencil.dimension:
        raise InputError("A and L are both zero")
    # Far from balance, one matrix is lost in what counts as zero of the other.
    # Exact cross products are rarely singular, so for them that is worth a try at `gamma` first.
    if not (pencil := projector.pencil).null.known and pencil.coarse:
        at_balance = pencil.inexact or pencil.null.present or not need_kappa
        _settle(projector, power_of_two(pencil.balanced) if at_balance else gamma, need_kappa)
    if projector.pencil.null.implicit and not fixed:
        gamma = power_of_two(projector.pencil.balanced)
    if not (projector.calibration.complete and projector.gamma == gamma):
        _settle(projector, gamma, need_kappa, fixed)
    if fixed and projector.gamma != gamma:
        try:
            projector.set_scale(gamma, need_kappa)
        except Singular:
            raise InputError("--scale makes [A; γL] singular to rounding; leave it out") from None


def start_regular(projector: Projector, gamma: float, need_kappa: bool) -> None:
    """Collective. The same for the process as printed, which needs C of full column rank."""
    try:
        start_projector(projector, gamma, True, need_kappa)
    except Stop as stop:
        if stop.cause is not Cause.ROUNDING:
            raise
        raise InputError("[A; γL] is singular to rounding for every γ") from None
    if projector.pencil.null.present:
        raise InputError(
            "A and L have a common null space (some x ≠ 0 has Ax = 0 and Lx = 0 to rounding), on "
            "which the bare process is not defined. Remove the dependent columns, or add rows to L"
        )


def _settle(projector: Projector, gamma: float, need_kappa: bool, fixed: bool = False) -> None:
    for _ in range(REBALANCINGS + 1):
        try:
            projector.set_scale(gamma, need_kappa)
            projector.pencil.null.known = True
            return
        except InnerFailure:
            if fixed or near(gamma, projector.pencil.balanced):
                raise
        except Singular as failure:
            if near(gamma, projector.pencil.balanced):
                projector.pencil.balanced = balance_on(
                    projector.pencil.A,
                    projector.pencil.L,
                    failure.vector,
                    projector.pencil.balanced,
                )
        gamma = power_of_two(projector.pencil.balanced)
    raise Stop(Cause.ROUNDING)


def _shortening_error(projector: Projector) -> float:
    return max(SHORTENING_ERROR, projector.pencil.A.zero_share, projector.pencil.L.zero_share)


def shortening_solves(projector: Projector) -> Callable[[Array], Array]:
    """Collective. Set it up anew, for the function that gives the shortest vector with x's images.

    LSQR's solution is the shortest in the norm of its preconditioner. Raises Stop if none works.
    """
    try:
        projector.set_scale(power_of_two(projector.pencil.balanced), euclidean=True)
    except Singular:
        raise projector.failure() from None
    tau = max(projector.tau_for(_shortening_error(projector)), EPS)
    return lambda x: projector.solve(projector.C.apply(x), tau)


def least_norm(projector: Projector, X: Array) -> Array:
    """Collective. The rows of X without their parts in the common null space.

    If that is not listed, the projector is set up anew, which may raise Stop.
    """
    if not (projector.pencil.null.present and len(X)):
        return X
    if projector.pencil.null.implicit:
        shorten = shortening_solves(projector)
        return np.array([shorten(x) for x in X])
    C, short, error = projector.C, np.zeros_like(X), _shortening_error(projector)
    shortest = projector.pencil.null.shortest()
    for x, y in zip(X, short, strict=True):
        y[:] = shortest(x)
        # With columns of unequal size, that has cost digits of the image.
        if C.has_rows:
            y += shortest(projector.solve(C.apply(x) - C.apply(y), projector.tau_for(error**0.5)))
        else:  # The length of that image is lost in rounding, so no τ could be met.
            y += shortest(projector.solve_normal(C.apply_gram(x - y)[None], error**0.5)[0])
    return short
