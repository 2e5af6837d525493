"""From vectors of the reduced pair to those of least norm. The functions are collective."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from pjbd.inner.dependent_columns import cheapest_way, dense_least_norm
from pjbd.inner.factors import FactorFailure, Need, factorized
from pjbd.inner.krylov.cg import ConjugateGradients, with_curvature
from pjbd.inner.least_norm import Shortened
from pjbd.inner.woodbury import dense_rows_of, with_dense_rows
from pjbd.parallel.agree import row_norms, total
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import MPI, Array
from pjbd.partial_gsvd.reduction.kept import BASIS_BYTES, PASS_ERROR, PASSES, Kept, widened
from pjbd.pencil.cross_product import Combination
from pjbd.pencil.normal import Product
from pjbd.pencil.projection import Projection

# The part of a vector in the null space that may be left, and the iterations of one pass.
LEFT, MOST_ITERATIONS = 1e-10, 100
# Over the longest column's square, this lies well above the rounding in a factor of CᵀC.
SHIFT = 1e-11
# The iteration costs about so many solves for each vector.
SHORTENING_SOLVES = 10


def shortest(kept: Kept, X: Array) -> Shortened:
    """The rows of X, which is zero on the dropped columns, less their parts in the null space.

    A basis of that space, or of its complement, takes a solve for each of its vectors. It is the
    last resort unless it is small.
    """
    whole, comm, normal = kept.pencil, kept.pencil.comm, kept.whole.selector.normal
    rank, dropped = total(comm, np.array([(kept.mask & whole.null.used).sum(), (~kept.mask).sum()]))
    by_rows = rank < dropped and not kept.projector.pencil.null.present
    size, way = rank if by_rows else dropped, cheapest_way(normal)
    fits = normal.memory.fits(BASIS_BYTES * size * whole.A.cols / comm.size)
    dense_rows = sum(part.dense_count for part in normal.parts)
    if way and way[1].fill is None:
        if (Y := dense_least_norm(normal, kept.projector, X, kept.mask)) is not None:
            # What it takes to restore the images shows what the cross products have lost.
            lost = row_norms(comm, kept.fit(Y, X))
            if np.all(lost <= PASS_ERROR * row_norms(comm, Y)):
                return Shortened(Y)
    elif way and (size > SHORTENING_SOLVES * len(X) + dense_rows or not fits):
        # An iteration takes two solves for each vector, so these cost as much as two bases.
        budget = size // len(X) if fits else PASSES * MOST_ITERATIONS
        with suppress(FactorFailure), _near_projection(kept, way[1]) as project:
            if (Y := _by_iteration(kept, X, project, budget)) is not None:
                return Shortened(Y)
    if not fits:
        raise Stop(Cause.INNER)
    return (in_row_space if by_rows else _beside_null_space)(kept, X)


@contextmanager
def _near_projection(kept: Kept, need: Need) -> Iterator[Product]:
    """δ(CᵀC + δI)⁻¹, which is the projection onto the null space and a little more."""
    layout, normal, gamma = need.layout, kept.whole.selector.normal, kept.projector.gamma
    terms = (gamma**2, normal.parts[1]), (1.0, normal.parts[0])
    scales, used = kept.pencil.column_norms(gamma), kept.pencil.null.used
    shift = SHIFT * layout.comm.allreduce(scales[used].max(initial=0), MPI.MAX) ** 2
    dense = dense_rows_of(terms, scales)
    matrix = Combination(layout, terms, np.full(layout.local_cols, shift) + dense.grounding)
    factor = factorized(matrix, need, normal.fitting(need, anyway=True))
    with destroying(factor, layout.comm):
        solve = with_dense_rows(factor.solve, layout, dense)[0]
        yield lambda Y: shift * solve(Y)


def _by_iteration(kept: Kept, X: Array, project: Product, budget: int) -> Array | None:
    """Least squares with the null basis N that is the identity on the dropped columns.

    On those columns, the projection is (NᵀN)⁻¹. So `project` preconditions the normal equations,
    and bounds the part in the null space that their residual stands for. None if that is still
    large after a `budget` of iterations.
    """
    comm, dropped = kept.pencil.comm, ~kept.mask

    def spread(t: Array) -> Array:
        return widened(t.reshape(len(X), dropped.sum()), dropped)

    def null_vectors(t: Array) -> Array:
        kept.fit(Z := spread(t))
        return Z

    def adjoint(Z: Array) -> Array:
        return (Z - kept.row_vectors(Z))[:, dropped].ravel()

    def precondition(r: Array) -> Array:
        kept.whole.control.poll()
        return project(spread(r))[:, dropped].ravel()

    normal = with_curvature(comm, lambda t: adjoint(null_vectors(t)))
    # Unless the columns are of very unequal length, the projection itself gives several digits.
    guess = X - project(X)
    kept.fit(guess, X)
    Y = np.where((row_norms(comm, guess) < row_norms(comm, X))[:, None], guess, X)
    for _ in range(PASSES):
        # The solve for a large vector errs by much, so most of it is first taken off.
        sizes = row_norms(comm, Y)[:, None]
        gradient = adjoint((Y - kept.row_vectors(Y)) / sizes)
        cg = ConjugateGradients(comm, normal, precondition, gradient)
        if 0 <= cg.rho <= LEFT**2:
            return Y
        for _ in range(MOST_ITERATIONS):
            if cg.rho <= (LEFT / 2) ** 2 or not cg.step():
                break
            if (budget := budget - 1) < 0:
                return None
        Y -= sizes * spread(cg.x)
        kept.fit(Y, X)
    return None


def _beside_null_space(kept: Kept, X: Array) -> Shortened:
    project = Projection(kept.pencil.comm, kept.null_basis(), kept.into_null_space)
    Y = np.array(X)
    for _ in range(PASSES):
        Y -= project(Y)
        kept.fit(Y, X)
    return Shortened(Y, project.doubtful)


def in_row_space(kept: Kept, X: Array) -> Shortened:
    basis = kept.row_basis(kept.mask & kept.pencil.null.used)
    project = Projection(kept.pencil.comm, basis, kept.into_row_space)
    Y, change = np.zeros_like(X), X
    for _ in range(PASSES):
        Y += project(change)
        change = widened(kept.fit(np.array(Y), X), kept.mask)
    return Shortened(Y + change, project.doubtful)
