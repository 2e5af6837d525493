"""The first γ of a projector, at which its common null space is settled."""

from pjbd.errors import InputError
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.projector import Projector
from pjbd.parallel.control import Cause, Stop
from pjbd.pencil.balance import balance_on, near, power_of_two

# Values of γ at which C may be singular in a direction that only one matrix loses.
REBALANCINGS = 3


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
