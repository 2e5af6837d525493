"""Certifying a value beyond the rounding of a product in double precision.

Where Ax or Lx is mostly cancellation, rounding the entries of x alone gives it a large residual.
That part lies along the directions that the matrix stretches most, whose values are mostly far
away, so a few solves with CᵀC find it. The correction is kept apart from x, and both go through
products in twice the precision. The bound is then the usual one, for a vector that no double holds.
"""

from dataclasses import dataclass

import numpy as np

from pjbd.inner.krylov.minres import minres
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import norm, total
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along
from pjbd.pencil.operands.doubled import two_product

# Corrections are made while each shrinks the bound by this factor, and at most so many.
LEAST_GAIN, MOST_CORRECTIONS = 0.5, 5
# The relative error of a correction. It may take so many iterations, and those of so many solves.
CORRECTION_ERROR, LEAST_ITERATIONS, SOLVES = 1e-3, 20, 2
# The corrections may change Ax and Lx by this share. A rougher x could converge to the vector of a
# value that is found already, and pass for a copy of it.
MOST_TURN = 0.1


@dataclass(frozen=True)
class Refined:
    """A x = a u and L x = el v, for the corrected x."""

    x: Array  # Rounded, so its products are these only as far as a product of doubles tells.
    a: float
    el: float
    u: Array
    v: Array
    gradient: Array  # Aᵀu − σ Lᵀv.
    error: float  # Some true value lies within this relative distance of a / el.


def refined(projector: Projector, x: Array, enough: float) -> Refined:
    """Collective. It ends at a bound that is small `enough`, or falls no further."""
    A, L, comm, gamma = projector.pencil.A, projector.pencil.L, projector.comm, projector.gamma

    def lengths(pair: list[Array]) -> Array:
        return np.array([norm(comm, image) for image in pair])

    images, best = [np.add(*M.apply_doubled(x)) for M in (A, L)], None
    added = np.zeros(2)  # The lengths of all corrections' images, whose rounding stays in the sums.
    for _ in range(MOST_CORRECTIONS + 1):
        a, el = lengths(images).tolist()
        u, v = images[0] / a, images[1] / el
        (upper, upper_rest), (lower, lower_rest) = A.apply_t_doubled(u), L.apply_t_doubled(v)
        lower, error = two_product(a / el, lower)
        gradient = (upper - lower) + (upper_rest - error - a / el * lower_rest)
        gradient = projector.pencil.null.remove_from_gradient(gradient)
        length = float(np.hypot(a, gamma * el))
        bound = float(projector.gradient_bounds(gradient[None])[0] * length / (2 * a))
        bound += 2 * EPS * float(added @ [1 / a, 1 / el])
        gained = best is None or bound < LEAST_GAIN * best.error
        if best is None or bound < best.error:
            best = Refined(x, a, el, u, v, gradient, bound)
        if not gained or bound <= enough:
            break
        step = _correction(projector, x / length, a / el, a * gradient)
        changes = [np.add(*M.apply_doubled(step)) for M in (A, L)]
        x, added = x + step, added + lengths(changes)
        if not (added < MOST_TURN * np.array([a, el])).all():
            break
        images = [image + change for image, change in zip(images, changes, strict=True)]
    assert best is not None
    return best


def _correction(projector: Projector, x: Array, sigma: float, y: Array) -> Array:
    """Solves (σ²LᵀL − AᵀA) z = y roughly, for a z that is orthogonal to x in CᵀC. ‖Cx‖ is 1.

    This is Jacobi and Davidson's equation; without the constraint, z would cancel x. MINRES
    minimizes the very norm that bounds the error.
    """
    comm = projector.comm
    projector.control.poll()
    image = projector.C.apply_gram(x)

    def apply(z: Array) -> Array:
        product = projector.pencil.apply_shifted(sigma, z[None])[0]
        return product - total(comm, along(product, x[None])) * image

    limit = int(LEAST_ITERATIONS + SOLVES * projector.calibration.iterations)
    return minres(comm, apply, projector.precondition, y, CORRECTION_ERROR, limit)[0]
