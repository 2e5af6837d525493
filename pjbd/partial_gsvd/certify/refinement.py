"""Certifying a value beyond the rounding of a product in double precision.

Where Ax or Lx is mostly cancellation, rounding the entries of x alone gives it a large residual.
That part lies along the directions that the matrix stretches most, whose values are far away, and
a solve with CᵀC finds it. The correction is kept apart from x, and both go through products in
twice the precision. The bound is then the usual one, for a vector that no double can hold.
"""

from dataclasses import dataclass

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import row_norms
from pjbd.parallel.runtime import Array
from pjbd.pencil.operands.doubled import two_product

# Corrections are made while each shrinks the bound by this factor, and at most so many.
LEAST_GAIN, MOST_CORRECTIONS = 0.5, 5
# The relative error of a correction.
CORRECTION_ERROR = 1e-3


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


def refined(projector: Projector, x: Array, noisy_upper: bool, enough: float) -> Refined:
    """Collective. `noisy_upper` says whether Ax has more cancellation than Lx."""
    A, L, comm, gamma = projector.pencil.A, projector.pencil.L, projector.comm, projector.gamma
    images, best = [np.add(*M.apply_doubled(x)) for M in (A, L)], None
    for _ in range(MOST_CORRECTIONS + 1):
        a, el = (float(row_norms(comm, image[None])[0]) for image in images)
        u, v = images[0] / a, images[1] / el
        (upper, upper_rest), (lower, lower_rest) = A.apply_t_doubled(u), L.apply_t_doubled(v)
        lower, error = two_product(a / el, lower)
        gradient = (upper - lower) + (upper_rest - error - a / el * lower_rest)
        gradient = projector.pencil.null.remove_from_gradient(gradient)
        c, length = a / np.hypot(a, gamma * el), np.hypot(a, gamma * el)
        bound = float(projector.gradient_bounds(gradient[None])[0] / (2 * c))
        gained = best is None or bound < LEAST_GAIN * best.error
        if best is None or bound < best.error:
            best = Refined(x, a, el, u, v, gradient, bound)
        if not gained or bound <= enough:
            break
        # The gradient is (AᵀA − c²CᵀC) x / (a s²). A direction with cosine 1 has the factor s² in
        # that matrix, and one with cosine 0 the factor −c².
        step = projector.solve_normal(gradient[None], CORRECTION_ERROR)[0]
        step *= -a if noisy_upper else a * (gamma * el / length / c) ** 2
        x = x + step
        images = [
            image + np.add(*M.apply_doubled(step)) for M, image in zip((A, L), images, strict=True)
        ]
    assert best is not None
    return best
