"""What rounding does to the products of the found vectors. The functions are collective."""

import numpy as np

from pjbd.parallel.agree import dot, norm, total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along
from pjbd.partial_gsvd.certify.error_bounds import ATTAINABLE
from pjbd.partial_gsvd.certify.triplets import Triplets

# Roundings in a norm and a quotient.
FIXED_ROUNDINGS = 4
# Rounding below this share of the tolerance is not worth bounding entry by entry.
NEGLIGIBLE_SHARE = 0.02
# The relative gap that is assumed for the second-order effect of rounding.
ASSUMED_GAP = 0.05
# The share of the tolerance that the solve for a sharper bound may add.
SHARPENING_SHARE = 0.05


def noise_of(found: Triplets) -> Array:
    """The relative error that rounding, in the entries or the products, leaves in Ax and Lx."""
    sums = sum(M.sum_roundings for M, _, _ in found.sides)
    return 2 * EPS * (FIXED_ROUNDINGS + sums) + np.add(*_product_errors(found))


def _product_errors(found: Triplets) -> list[Array]:
    sides = zip(found.sides, found.cancellation(), strict=True)
    return [2 * M.eps * ratio**M.rounding_power for (M, _, _), ratio in sides]


def sensitivities(found: Triplets, tol: float) -> list[Array]:
    """What that does to σ, for A and L: to first order, only its part along u and v counts."""
    parts = []
    for (M, left, size), bound in zip(found.sides, _product_errors(found), strict=True):
        sharper = M.explicit and M.has_rows
        for i in np.flatnonzero(bound > NEGLIGIBLE_SHARE * tol) if sharper else ():
            terms = M.apply_absolute(found.X[i]) / size[i]
            parallel = 2 * EPS * dot(found.comm, np.abs(left[i]), terms)
            bound[i] = min(bound[i], parallel + bound[i] ** 2 / ASSUMED_GAP)
        parts.append(bound + EPS * (FIXED_ROUNDINGS + 2 * M.sum_roundings))
    return parts


def clean_left_vectors(found: Triplets, chosen: Array, noise: Array, tol: float) -> None:
    """Where Ax or Lx is mostly cancellation, its rounding alone spoils the residual.

    The part of [s u; −c v] in range(C) is then taken off that side, if it is within rounding.
    """
    projector, C = found.projector, found.projector.C
    (c, s), upper = found.cosines(projector.gamma), np.greater(*found.cancellation())
    for i in chosen:
        left, rows, weight = (found.U, C.top, s[i]) if upper[i] else (found.V, C.bottom, -c[i])
        tau = max(projector.tau_for(SHARPENING_SHARE * tol * abs(weight)), EPS)
        z = projector.solve(C.stack(s[i] * found.U[i], -c[i] * found.V[i]), tau)
        change = C.apply(z)[rows] / weight
        if norm(found.comm, change) <= ATTAINABLE * noise[i]:
            left[i] -= change
    for left in (found.U, found.V):
        # One step towards orthonormal rows, in which the noisier of two moves most.
        excess = total(found.comm, along(left, left)) - np.eye(len(left))
        excess *= abs(excess) <= ATTAINABLE * np.add.outer(noise, noise)
        left -= excess * noise[:, None] ** 2 / np.add.outer(noise**2, noise**2) @ left
