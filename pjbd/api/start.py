"""Earlier vectors from which a partial GSVD starts, as the user has them."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pjbd.api.measurements import from_caller, require
from pjbd.errors import InputError
from pjbd.io.arrays import read_array
from pjbd.parallel.agree import on_root
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.scalars import REAL


def start_vectors(given: Any, A: Mat, L: Mat) -> Array:
    """Collective. This rank's rows of them, from a result, an array, Vecs or a path."""
    layout = Layout(A, scalar_type(A, L))
    comm, n, given = layout.comm, layout.cols, getattr(given, "x", given)
    if isinstance(given, list | tuple) and not given:
        return np.empty((layout.local_cols, 0))
    if isinstance(given, str | os.PathLike):
        folder = on_root(comm, Path(given).is_dir)
        vectors = read_array(os.fspath(Path(given, "x.npy") if folder else given), comm)
    else:
        vectors = from_caller("start", given, (A, L), comm)
    if vectors.size != n and (len(vectors.shape) != 2 or vectors.shape[0] != n):
        shape = " x ".join(map(str, vectors.shape))
        raise InputError(
            f"the start vectors in {vectors.name} are {shape}, but A has {n} columns: they must "
            f"be the columns of an array with {n} rows"
        )
    local = vectors.rows(layout.local_cols, vectors.size // n, comm)
    require(vectors, local, np.isfinite(local), comm)
    # Of a real pair, both parts of a complex vector are vectors.
    return (
        np.hstack([local.real, local.imag])
        if layout.dtype == REAL and np.iscomplexobj(local)
        else local
    )
