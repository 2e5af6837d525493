"""A matrix as PETSc's binary viewer writes it, for `MatLoad`; `reader.py` has the layout."""

import numpy as np

from pjbd.io.formats.petsc.reader import DENSE, MAT
from pjbd.io.reading.capacity import LARGEST_INDEX
from pjbd.io.reading.distribution import LocalRows, Sections
from pjbd.parallel.runtime import INDEX, Comm


def sections(matrix: LocalRows, comm: Comm) -> Sections:
    """Collective. Indices are as wide as this build's, unless the count of entries needs more."""
    entries = DENSE if matrix.dense else comm.allreduce(int(matrix.rows.nnz))
    index = f">i{INDEX.itemsize if entries <= LARGEST_INDEX else 8}"
    header = np.array([MAT, *matrix.shape, entries] if comm.rank == 0 else [], index)
    pattern = [] if matrix.dense else [np.diff(matrix.rows.indptr), matrix.rows.indices]
    values = matrix.values.astype(">c16" if matrix.is_complex else ">f8")
    return [[header], *([part.astype(index)] for part in pattern), [values]]
