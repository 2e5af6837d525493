"""From vectors beside a projector's common null space to those of least norm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.projector import Projector
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.projection import Projection

# The error of the solves that shorten a vector: near rounding, yet within LSQR's reach.
SHORTENING_ERROR = 1e-13
# Columns whose lengths are within this factor leave the null vectors accurate in the 2-norm too.
EVEN = 100


class Shortened(NamedTuple):
    x: Array
    doubtful: bool = False  # A part in the null space may be left.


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


def least_norm(projector: Projector, X: Array) -> Shortened:
    """Collective. The rows of X without their parts in the common null space.

    If that is not listed, the projector is set up anew, which may raise Stop.
    """
    null, C = projector.pencil.null, projector.C
    if not (null.present and len(X)):
        return Shortened(X)
    if null.implicit:
        shorten = shortening_solves(projector)
        return Shortened(np.array([shorten(x) for x in X]))
    error = _shortening_error(projector) ** 0.5

    def with_image_of(x: Array) -> Array:
        """The vector beside the null space that has it."""
        if C.has_rows:
            return projector.solve(C.apply(x), projector.tau_for(error))
        # The length of that image is lost in rounding, so no τ could be met.
        return projector.solve_normal(C.apply_gram(x)[None], error)[0]

    def mend(Z: Array) -> None:
        Z -= projector.solve_normal(np.array([C.apply_gram(z) for z in Z]), error)

    projection = Projection(C.comm, null.vectors, mend if null.unevenness() > EVEN else None)
    Y = projection.remove(X)
    # With columns of unequal size, that has cost digits of the images.
    Y += projection.remove(np.array([with_image_of(lost) for lost in X - Y]))
    return Shortened(Y, projection.doubtful)
