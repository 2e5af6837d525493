"""Random vectors to start from, which do not depend on the ranks or on the columns' scaling."""

from collections.abc import Callable

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.jbd.bidiagonal import Bidiagonal
from pjbd.jbd.definite import Definite
from pjbd.jbd.residual import Residual
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.state import Goal, Sweep

# The error of a projection, as a share of its weight on a wanted value.
START_ERROR = 1e-2


def projection(projector: Projector, seed: int, stream: int, cosine: float, upper: bool) -> Array:
    """Collective. That of a random [g; 0] or [0; g], good for values with that `cosine`.

    Its weights are cᵢ N(0, 1), or sᵢ N(0, 1).
    """
    rows = projector.pencil.A if upper else projector.pencil.L
    g = rows.random_left(seed, stream)
    tau = projector.tau_for(START_ERROR * cosine / rows.rows**0.5)
    return (
        projector.solve_upper(g, tau) if upper else projector.solve(projector.C.stack(0.0, g), tau)
    )


def start_vectors(
    projector: Projector, sweep: Sweep, given: Array, seed: int, next_stream: Callable[[], int]
) -> Array:
    """Collective. `sweep.block` of them. A search needs weights that are known; a find, any."""
    A = projector.pencil.A
    if sweep.form == Definite.name:
        return A.apply_t(A.random_left(seed, next_stream()))[None]
    if sweep.goal is not Goal.FIND or (sweep.form == Bidiagonal.name and not len(given)):
        cosine = min(sweep.cutoffs or [1.0, projector.pencil.balanced / projector.gamma])
        return projection(projector, seed, next_stream(), cosine, upper=True)[None]
    start = np.zeros((sweep.block, A.local_cols), A.dtype)
    for i in range(min(len(given), sweep.block)):
        start[i] = given[i :: sweep.block].sum(axis=0)
    if missing := len(start[len(given) :]):
        draws = np.array([projector.random_vector(seed, next_stream()) for _ in range(missing)])
        # The first step of Lanczos' method smooths them as well.
        smooth = sweep.form == Residual.name
        start[len(given) :] = (
            projector.precondition_block(draws * projector.scales**2) if smooth else draws
        )
    return start
