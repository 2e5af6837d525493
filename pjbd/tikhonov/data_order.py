"""Telling when an array b is to be taken column by column, as MATLAB's b(:) does."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from pjbd.inner.krylov.cg import ConjugateGradients, with_curvature
from pjbd.parallel.agree import norm
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.operator import Operator, scalar_type
from pjbd.parallel.runtime import Array, Mat

# The other order is tried only if Aᵀ sees this much more of it, which takes two products to tell.
LIKELIER = 1.05
# So many steps of least squares fit the smooth part of data that are in the right order. They
# must leave that share of what they leave in the given order.
STEPS, BETTER = 8, 0.5


def order_notes(mat: Mat, b: Array, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Collective. `b` holds this rank's entries of an array of this shape, row by row."""
    if sum(side > 1 for side in shape) < 2:
        return ()
    with ExitStack() as scope:
        A = Operator(mat, scalar_type(mat))
        comm = scope.enter_context(destroying(A, A.comm)).comm
        places = np.ravel_multi_index(np.unravel_index(np.arange(*A.row_range), shape, "F"), shape)
        rows = sp.csr_matrix((np.ones(len(b)), places, np.arange(len(b) + 1)), (len(b), A.rows))
        permutation = from_local_rows(rows, (A.rows, A.rows), comm, len(b))
        scope.enter_context(destroying(permutation, comm))
        permute = scope.enter_context(destroying(Operator(permutation), comm)).apply
        given, other = b.real.copy(), permute(b.real.copy())
        if np.iscomplexobj(b) and A.dtype == b.dtype:
            given, other = b, other + 1j * permute(b.imag.copy())
        # The mean is the same in any order, and would hide the rest.
        mean = comm.allreduce(given.sum()) / A.rows
        seen = [norm(comm, A.apply_t(each - mean)) for each in (given, other)]
        if not (seen[1] > LIKELIER * seen[0] and _left(A, other) < BETTER * _left(A, given)):
            return ()
    return (
        f"A fits b far better if its {' x '.join(map(str, shape))} entries are taken column by "
        "column, as by MATLAB's b(:). They were taken row by row, so x is probably wrong: give b "
        "as a vector in A's order",
    )


def _left(A: Operator, b: Array) -> float:
    """The residual after a few steps."""
    normal = with_curvature(A.comm, lambda x: A.apply_t(A.apply(x)))
    cg = ConjugateGradients(A.comm, normal, np.array, A.apply_t(b))
    for _ in range(STEPS):
        cg.step()
    return norm(A.comm, b - A.apply(cg.x))
