"""Whatever the caller has, as two PETSc matrices with the same column layout."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.parallel.agree import gather_rows, shared_errors
from pjbd.parallel.assembly import from_local_rows, has_entries, is_dense, local_dense, local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.precision import copy_precision, note_precision
from pjbd.parallel.runtime import MPI, Array, Comm, Mat, PETSc, Vec, comm_of

# An imaginary part of so many roundings is none.
ROUNDINGS = 1000


@dataclass(frozen=True)
class Pair:
    A: Mat
    L: Mat
    distributed: bool  # The caller gave a PETSc matrix.
    created: list[Mat] = field(default_factory=list, repr=False)

    def __enter__(self) -> "Pair":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        while self.created:
            self.created.pop().destroy()


class _HostOperator:
    """A SciPy LinearOperator, which only takes whole vectors, as a shell matrix."""

    def __init__(self, operator: Any, comm: Comm) -> None:
        self.operator, self.comm = operator, comm

    def _product(self, action: Any, x: Vec, y: Vec) -> None:
        whole = np.ravel(action(gather_rows(self.comm, x.array_r)))
        if np.iscomplexobj(whole):
            # An FFT leaves rounding there.
            if np.linalg.norm(whole.imag) > ROUNDINGS * np.finfo(whole.dtype).eps * np.linalg.norm(
                whole.real
            ):
                raise InputError("an operator that is declared real has returned complex numbers")
            whole = whole.real
        y.array[:] = whole[slice(*y.getOwnershipRange())]

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self._product(self.operator.matvec, x, y)

    def multTranspose(self, _: Mat, x: Vec, y: Vec) -> None:
        self._product(self.operator.rmatvec, x, y)


def check_created(matrix: Mat) -> None:
    """Any other question to such a Mat crashes PETSc."""
    if not matrix.handle:
        raise InputError("a PETSc matrix of the pair has been destroyed, or was never created")


def as_pair(A: Any, L: Any, comm: Comm = None) -> Pair:
    """Collective. SciPy and NumPy inputs must be the same on every rank."""
    given = [matrix for matrix in (A, L) if isinstance(matrix, PETSc.Mat)]
    for matrix in given:
        check_created(matrix)
    if given:
        comm = comm_of(given[0])
        if MPI.Comm.Compare(comm, comm_of(given[-1])) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("A and L live on different communicators")
    comm = MPI.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm

    with shared_errors(comm):
        A, L = _checked("A", A), _checked("L", L)
        if _shape(A)[1] != _shape(L)[1]:
            raise InputError(
                f"A has {_shape(A)[1]} columns and L has {_shape(L)[1]}: the counts must be equal"
            )
    # A shell cannot be laid out anew, so its columns decide.
    given.sort(key=_is_shell, reverse=True)
    cols = given[0].getLocalSize()[1] if given else None
    created: list[Mat] = []
    mats = [as_mat(matrix, comm, cols, created) for matrix in (A, L)]
    return Pair(mats[0], mats[1], bool(given), created)


def _shape(matrix: Any) -> tuple[int, int]:
    return matrix.getSize() if isinstance(matrix, PETSc.Mat) else matrix.shape


def _checked(name: str, matrix: Any) -> Any:
    if isinstance(matrix, PETSc.Mat):
        if matrix.getType() is None or not (
            matrix.isAssembled() or _is_shell(matrix) or matrix.getType() == "nest"
        ):
            raise InputError(f"{name} is not assembled")
    else:
        if not sp.issparse(matrix) and not hasattr(matrix, "matvec"):
            try:
                matrix = np.asarray(matrix)
            except ValueError as error:
                raise InputError(f"{name} is not a matrix: {error}") from None
        kind = np.dtype(getattr(matrix, "dtype", None)).kind
        if kind == "c":
            raise InputError(f"{name} has complex entries; only real pairs are supported")
        if kind not in "biuf" or len(matrix.shape) != 2:
            raise InputError(
                f"{name} must be a PETSc Mat, a SciPy sparse matrix, a LinearOperator "
                "or a two-dimensional array of numbers"
            )
    rows, cols = _shape(matrix)
    if rows == 0 or cols == 0:
        raise InputError(f"{name} is empty ({rows} × {cols})")
    return matrix


def _is_shell(mat: Mat) -> bool:
    """Whether PETSc could get its entries only from products."""
    kind = mat.getType()
    if kind == "nest":
        blocks = (mat.getNestSubMatrix(*place) for place in np.ndindex(*mat.getNestSize()))
        return any(_is_shell(block) for block in blocks if block)
    return kind != "is" and not any(part in kind for part in ("aij", "dense", "sell", "diagonal"))


def _converted(mat: Mat) -> Mat | None:
    """Collective. An AIJ copy, if PETSc has a way to one."""
    if has_entries(mat) or _is_shell(mat):
        return None
    try:
        return mat.convert("aij", PETSc.Mat())
    except PETSc.Error:
        return None


def as_mat(matrix: Any, comm: Comm, cols: int | None, created: list[Mat]) -> Mat:
    """Collective. A Mat with `cols` local columns; any new one is appended to `created`."""
    if isinstance(matrix, PETSc.Mat):
        if copy := _converted(matrix):
            created.append(matrix := copy)
        if comm.allreduce(cols in (None, matrix.getLocalSize()[1]), MPI.LAND):
            return matrix
        if not has_entries(matrix):
            raise InputError("the shell matrices split their columns over the ranks differently")
        rows: Array = local_dense(matrix) if is_dense(matrix) else local_rows(matrix)
        created.append(from_local_rows(rows, matrix.getSize(), comm, cols))
        copy_precision(matrix, created[-1])
        return created[-1]

    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    start, stop = owned_range(shape[0], comm)
    if hasattr(matrix, "matvec"):
        first, last = owned_range(shape[1], comm)
        sizes = ((stop - start, shape[0]), (last - first if cols is None else cols, shape[1]))
        created.append(PETSc.Mat().createPython(sizes, _HostOperator(matrix, comm), comm=comm))
        created[-1].setUp()
    else:
        whole = matrix.tocsr() if sp.issparse(matrix) else matrix
        created.append(from_local_rows(whole[start:stop], shape, comm, cols))
    note_precision(created[-1], getattr(matrix, "dtype", None))
    return created[-1]
