"""A thin factor by SciPy's SuperLU, in the pair's own arithmetic. Every rank holds it.

A thin factor is read at the speed of memory, and PETSc's has two or four numbers for each entry
if its scalars are of the other kind. Beside that of a real form, this one takes half the time to
build, and a third to apply.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pjbd.inner.preconditioners import (
    PREFIX,
    SMALL_FACTOR,
    THIN_FACTOR,
    Preconditioner,
    from_function,
)
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.petsc_features import user_options
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.scalars import NATIVE, REAL
from pjbd.parallel.stacked import Stacked

# Beyond so many entries, the dense kernels of CHOLMOD make up for that.
LARGEST_FACTOR = 2e7
# Columns that SuperLU updates together. Its default suits wider supernodes.
PANEL = 4


def suits(C: Stacked, fill: float) -> bool:
    most = min(LARGEST_FACTOR if C.comm.size == 1 else SMALL_FACTOR, THIN_FACTOR * C.cols)
    # A complex PETSc cannot give each rank a factor by CHOLMOD.
    needed = C.dtype != NATIVE or (NATIVE != REAL and C.comm.size > 1)
    return needed and fill <= most and not user_options(PREFIX)


def factor(C: Stacked, gram: Mat) -> Preconditioner | None:
    """Collective. It takes over `gram`. None if that is singular."""
    comm, owned, rows = C.comm, slice(*C.col_range), local_rows(gram, C.dtype)
    lengths, indices, data = (
        gather_rows(comm, part) for part in (np.diff(rows.indptr), rows.indices, rows.data)
    )
    # The rows of a Hermitian matrix are the conjugates of its columns.
    whole = sp.csc_matrix((data.conj(), indices, np.append(0, lengths.cumsum())), (C.cols,) * 2)
    try:
        lu = splu(whole, "MMD_AT_PLUS_A", 0.0, panel_size=PANEL, options={"SymmetricMode": True})
    except RuntimeError:
        gram.destroy()
        return None

    def inverse(Y: Array) -> Array:
        return np.ascontiguousarray(lu.solve(gather_rows(comm, Y.T))[owned].T)

    result = from_function(C, "cholesky", "superlu" + " on each rank" * (comm.size > 1), inverse)
    result.inverse_block, result.approximation = inverse, gram
    result.factor_entries = lu.nnz / 2
    result.owned.append(gram)
    return result
