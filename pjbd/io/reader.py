"""The one reader behind every command: it tells formats apart by content."""

import os
from functools import partial

import numpy as np

from pjbd.io.formats import detect
from pjbd.io.reading import distribution
from pjbd.io.reading.capacity import LARGEST_INDEX, Capacity
from pjbd.io.reading.source import Source
from pjbd.io.text.fields import first_true
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.precision import note_precision
from pjbd.parallel.runtime import MPI, Comm, Mat
from pjbd.parallel.scalars import kind_of, width

Path = str | os.PathLike[str]


def read_matrix(path: Path, comm: Comm = None) -> Mat:
    """The matrix in a file, as a PETSc Mat that is split evenly by rows. The call is collective.

    The format is told by the content: Matrix Market, PETSc binary, MATLAB, Harwell-Boeing, .npy,
    .npz or a table of numbers, compressed or not.

    Parameters
    ----------
    path : path
        The file, or "file:variable" for one of several matrices in it.
    comm : mpi4py or PETSc communicator, optional
        The ranks that share the matrix, by default all.

    Returns
    -------
    PETSc.Mat
        AIJ from a sparse file and dense from a dense one, yours to destroy. If the file has single
        or half precision, `getAttr("pjbd_eps")` is that type's machine epsilon.

        On a PETSc with real scalars, a complex m x n matrix comes in its 2m x 2n real form, with
        [a -b; b a] for a + ib, and is marked by `getAttr("pjbd_complex")`. `gsvd` takes it as the
        complex matrix. A PETSc copy of it loses the mark, and is the real 2m x 2n matrix.

    Raises
    ------
    InputError
        On every rank, if the file is missing, damaged or too large.

    Examples
    --------
    >>> import numpy as np, pjbd
    >>> np.save("A.npy", np.ones((3, 2)))
    >>> pjbd.read_matrix("A.npy").getSize()
    (3, 2)
    """
    comm = _as_mpi4py(comm)
    _, found = read_share(path, comm)
    matrix = from_local_rows(found.rows, found.shape, comm)
    note_precision(matrix, found.precision)
    return matrix


def read_share(path: Path, comm: Comm, finite: bool = True) -> tuple[str, distribution.LocalRows]:
    """Collective. The name of the file's format, and this rank's rows, checked to be `finite`."""
    argument = os.fspath(path)
    source, name = on_root(comm, lambda: detect.identify(Source.find(argument)))
    capacity = Capacity.of(comm)
    if name in detect.READ_BY_ALL:
        found = detect.READ_BY_ALL[name](source, comm, capacity)
    else:
        found = distribution.from_root(partial(detect.READ_BY_ROOT[name], source, capacity), comm)
    with shared_errors(comm):
        # The header gave only the average number of entries on a rank.
        if width(kind_of(found.rows)) ** 2 * len(found.values) > LARGEST_INDEX:
            cause = f"one rank's {len(found.values)} entries are beyond this PETSc's indices"
            raise source.error(f"{cause}; use more ranks")
        if finite:
            _require_finite(source, found, owned_range(found.shape[0], comm)[0])
    return name, found


def _as_mpi4py(comm: Comm) -> Comm:
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if hasattr(comm, "tompi4py") else comm


def _require_finite(source: Source, found: distribution.LocalRows, first_row: int) -> None:
    if (bad := first_true(~np.isfinite(found.values))) is None:
        return
    if found.dense:
        row, col = divmod(bad, found.shape[1])
    else:
        row = int(np.searchsorted(found.rows.indptr, bad, side="right")) - 1
        col = int(found.rows.indices[bad])
    value = "NaN" if np.isnan(found.values[bad]) else "infinite"
    place = f"row {first_row + row + 1}, column {col + 1} (counted from 1)"
    raise source.error(f"the entry in {place} is {value}; every entry must be finite")
