"""MINRES on distributed vectors.

SciPy's is for one process. That of PETSc 3.18 takes a small inner product for a
breakdown whatever the scale, and tests another norm than the one that it minimizes.
"""

from collections.abc import Callable

import numpy as np

from pjbd.parallel.agree import dot
from pjbd.parallel.runtime import Array, Comm

Map = Callable[[Array], Array]


def minres(
    comm: Comm, apply: Map, precondition: Map, y: Array, error: float, limit: int
) -> tuple[Array, float]:
    """Collective. Solve Sx = y for a symmetric S; returns x and the share of ‖y‖ that is left.

    Norms are those of the preconditioner, which must be definite.
    """
    x, z = np.zeros_like(y), precondition(y)
    first = beta = abs(dot(comm, y, z)) ** 0.5
    left, earlier = first, np.zeros_like(y)
    directions = [np.zeros_like(y), np.zeros_like(y)]
    rotations, coupling = [(1.0, 0.0), (1.0, 0.0)], 0.0
    for _ in range(limit):
        if abs(left) <= error * first:
            break
        # One Lanczos step gives the column (coupling, alpha, beta) of a tridiagonal matrix.
        y, z = y / beta, z / beta
        image = apply(z) - coupling * earlier
        alpha = dot(comm, z, image)
        earlier, y, current = y, image - alpha * y, z
        z = precondition(y)
        beta = abs(dot(comm, y, z)) ** 0.5
        # The last two rotations of its QR factorization act on it, and a new one clears beta.
        (c2, s2), (c1, s1) = rotations
        far, near = s2 * coupling, c1 * c2 * coupling + s1 * alpha
        pivot = c1 * alpha - s1 * c2 * coupling
        length = float(np.hypot(pivot, beta))
        if not length:
            break
        rotations, coupling = [rotations[1], (pivot / length, beta / length)], beta
        step = (current - near * directions[1] - far * directions[0]) / length
        directions = [directions[1], step]
        x += pivot / length * left * step
        left *= -beta / length
    return x, abs(left) / first if first else 0.0
