"""From vectors of the reduced pair to those of least norm. The functions are collective."""

import numpy as np
import scipy.linalg as la

from pjbd.inner.dependent_columns import cheapest_way, dense_least_norm
from pjbd.inner.projector import Projector
from pjbd.inner.startup import least_norm
from pjbd.parallel.agree import row_norms, total
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.parallel.scalars import along
from pjbd.parallel.triangle import triangle
from pjbd.partial_gsvd.reduction.kept import BASIS_BYTES, PASS_ERROR, PASSES, Kept, widened
from pjbd.pencil.normal import Product

# Columns whose lengths are within this factor leave the least norm within reach of LSQR.
ALIKE = 100
# The iteration that shortens one vector costs at least so many solves.
SHORTENING_SOLVES = 10


def shortest(kept: Kept, X: Array) -> Array:
    """The rows of X, which is zero on the dropped columns, less their parts in the null space."""
    whole, comm, normal = kept.pencil, kept.pencil.comm, kept.whole.selector.normal
    if dense := bool((way := cheapest_way(normal)) and way[1].fill is None):
        with kept.factored() as projector:
            if (Y := dense_least_norm(normal, projector, X, kept.mask)) is not None:
                # What it takes to restore the images shows what the cross products have lost.
                lost = row_norms(comm, kept.fit(projector, Y, X))
                if np.all(lost <= PASS_ERROR * row_norms(comm, Y)):
                    return Y
    lengths = whole.column_norms(whole.balanced)[whole.null.used]
    longest = comm.allreduce(lengths.max(initial=0), MPI.MAX)
    alike = longest < ALIKE * comm.allreduce(lengths.min(initial=np.inf), MPI.MIN)
    rank, dropped = total(comm, np.array([(kept.mask & whole.null.used).sum(), (~kept.mask).sum()]))
    dense_rows = sum(part.dense_count for part in normal.parts)

    def basis_pays(size: int) -> bool:
        """It takes a solve for each of its vectors, in place of an iteration for each x.

        The set-up of that iteration takes one for each dense row, or a dense factor. With columns
        of unequal length it misses the least norm, and on cross products half of the digits.
        """
        fits = normal.memory.fits(BASIS_BYTES * size * whole.A.cols / comm.size)
        cheaper = dense or size <= SHORTENING_SOLVES * len(X) + dense_rows
        return fits and (cheaper or not (alike and whole.has_rows))

    whole.null.give_up_basis()
    if basis_pays(min(rank, dropped)):
        with kept.factored() as projector:
            if rank < dropped and not projector.pencil.null.present:
                return in_row_space(kept, projector, X)
            if basis_pays(dropped):
                return _beside_null_space(kept, projector, X)
    Y = least_norm(kept.whole, X)
    if not whole.has_rows:
        with kept.factored() as projector:
            kept.fit(projector, Y, X)
    return Y


def _beside_null_space(kept: Kept, projector: Projector, X: Array) -> Array:
    project, Y = _projection(projector.comm, kept.null_basis(projector)), np.array(X)
    for _ in range(PASSES):
        Y -= project(Y)
        kept.fit(projector, Y, X)
    return Y


def in_row_space(kept: Kept, projector: Projector, X: Array) -> Array:
    basis = kept.row_basis(projector, kept.mask & kept.pencil.null.used)
    project, Y, change = _projection(projector.comm, basis), np.zeros_like(X), X
    for _ in range(PASSES):
        Y += project(change)
        change = widened(kept.fit(projector, np.array(Y), X), kept.mask)
    return Y + change


def _projection(comm: Comm, basis: Array) -> Product:
    """The orthogonal one onto the span of these rows."""
    R = comm.bcast(triangle(comm, [basis.T]))
    return lambda Y: la.cho_solve((R, False), total(comm, along(Y, basis)).T).T @ basis
