"""Whatever the caller has, as two PETSc matrices with the same column layout."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.parallel.agree import gather_rows, shared_errors
from pjbd.parallel.assembly import from_local_rows, has_entries, local_entries
from pjbd.parallel.layout import Layout, owned_range
from pjbd.parallel.operator import Operator, scalar_type
from pjbd.parallel.precision import copy_precision, note_precision
from pjbd.parallel.runtime import MPI, Array, Comm, Mat, PETSc, comm_of
from pjbd.parallel.scalars import COMPLEX, REAL, kind_of, marked_type, width
from pjbd.parallel.shell import Map, by_parts, note_block_maps, shell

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


def on_local_entries(
    action: Map, declared: np.dtype, dtype: np.dtype, owned: tuple[int, int], comm: Comm
) -> Map:
    """From a caller's map of whole vectors, one of this rank's entries of `dtype`. Collective.

    A block has its vectors in rows here, and in columns for the caller.
    """

    def local(x: Array) -> Array:
        whole = np.asarray(action(gather_rows(comm, x.T))).reshape(-1, *x.shape[:-1])
        if declared == REAL and np.iscomplexobj(whole):
            # An FFT leaves rounding there.
            rounding = ROUNDINGS * np.finfo(whole.dtype).eps * np.linalg.norm(whole.real)
            if np.linalg.norm(whole.imag) > rounding:
                raise InputError(
                    "an operator that is declared real has returned complex numbers: "
                    "give it a complex dtype"
                )
            whole = whole.real
        return whole[slice(*owned)].T.astype(declared, copy=False)

    return local if declared == dtype else by_parts(local)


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
        if (n := shape_of(A)[1]) != (other := shape_of(L)[1]):
            raise InputError(f"A has {n} columns and L has {other}: the counts must be equal")
    # A shell cannot be laid out anew, so its columns decide.
    given.sort(key=_is_shell, reverse=True)
    cols = Layout(given[0]).local_cols if given else None
    dtype = np.result_type(type_of(A), type_of(L))
    created: list[Mat] = []
    mats = [as_mat(matrix, comm, cols, created, dtype) for matrix in (A, L)]
    return Pair(mats[0], mats[1], bool(given), created)


def shape_of(matrix: Any) -> tuple[int, int]:
    return Layout(matrix).shape if isinstance(matrix, PETSc.Mat) else matrix.shape


def type_of(matrix: Any) -> np.dtype:
    """Collective."""
    if isinstance(matrix, PETSc.Mat):
        return scalar_type(matrix) if matrix else REAL
    return kind_of(matrix)


def _checked(name: str, matrix: Any) -> Any:
    if isinstance(matrix, PETSc.Mat):
        if matrix.getType() is None or not (
            matrix.isAssembled() or _is_shell(matrix) or matrix.getType() == "nest"
        ):
            raise InputError(f"{name} is not assembled")
    else:
        if not sp.issparse(matrix) and not hasattr(matrix, "matvec"):
            matrix = _without_gaps(name, matrix)
        kind = np.dtype(getattr(matrix, "dtype", None)).kind
        if kind not in "biufc" or len(matrix.shape) != 2:
            raise InputError(
                f"{name} must be a PETSc Mat, a SciPy sparse matrix, a LinearOperator "
                "or a two-dimensional array of numbers"
            )
    rows, cols = shape_of(matrix)
    if rows == 0 or cols == 0:
        raise InputError(f"{name} is empty ({rows} × {cols})")
    return matrix


def as_array(name: str, given: Any) -> tuple[Array, Array | None]:
    """The values of an array, a list or a data frame, and which of them a NumPy mask hides.

    The missing values of a data frame become NaN. The mask is None if it hides nothing.
    """
    if hasattr(given, "isna") and hasattr(given, "dtypes"):
        return _frame_values(name, given), None
    try:
        rows_masked = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
        given = np.ma.asarray(given) if rows_masked else given
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    masked = np.ma.isMaskedArray(given) and not values.dtype.names and np.ma.is_masked(given)
    return values, np.ma.getmaskarray(given) if masked else None


def _frame_values(name: str, frame: Any) -> Array:
    """pandas would turn its nullable types into Python objects."""
    frame = frame.infer_objects()
    columns = frame.dtypes.items() if frame.ndim == 2 else [(frame.name, frame.dtype)]
    types = []
    for label, dtype in columns:
        if dtype.kind not in "biufc":
            column = f" in its column {label!r}" * (frame.ndim == 2)
            raise InputError(f"{name} has values of type {dtype}{column}, not numbers")
        types.append(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
    common = np.result_type(*set(types) or [float])
    return frame.astype(common if common.kind in "fc" else float).to_numpy()


def _without_gaps(name: str, given: Any) -> Array:
    values, masked = as_array(name, given)
    if masked is not None:
        place = ", ".join(map(str, np.argwhere(masked)[0]))
        raise InputError(
            f"{name}[{place}] is masked, and a matrix needs every entry; "
            f"if masked entries stand for 0, pass {name}.filled(0)"
        )
    if hasattr(given, "columns") and hasattr(given, "isna") and np.isnan(values).any():
        row, col = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{name} has a missing value in row '{given.index[row]}', column "
            f"'{given.columns[col]}'; a matrix needs every entry"
        )
    return values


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


def as_mat(matrix: Any, comm: Comm, cols: int | None, created: list[Mat], dtype: np.dtype) -> Mat:
    """Collective. A Mat for `dtype`, with `cols` local columns. New ones go in `created`."""
    if isinstance(matrix, PETSc.Mat):
        return _from_mat(matrix, cols, created, dtype)
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    start, stop = owned_range(shape[0], comm)
    if hasattr(matrix, "matvec"):
        first, last = owned_range(shape[1], comm)
        if cols is not None:
            last = comm.scan(cols)
            first = last - cols

        def local(name: str, owned: tuple[int, int]) -> Map:
            return on_local_entries(
                lambda x: getattr(matrix, name)(x), kind_of(matrix), dtype, owned, comm
            )

        forth, back = local("matvec", (start, stop)), local("rmatvec", (first, last))
        created.append(shell(forth, back, (stop - start, last - first), shape, comm, dtype))
        blocks = ("matmat", (start, stop)), ("rmatmat", (first, last))
        note_block_maps(
            created[-1], *(local(*each) if _has_own(matrix, each[0]) else None for each in blocks)
        )
    else:
        rows = (matrix.tocsr() if sp.issparse(matrix) else matrix)[start:stop]
        created.append(from_local_rows(rows.astype(dtype, copy=False), shape, comm, cols))
    note_precision(created[-1], getattr(matrix, "dtype", None))
    return created[-1]


def _has_own(operator: Any, name: str) -> bool:
    """Whether `matmat` or `rmatmat` is more than SciPy's loop over columns.

    That loop passes n × 1 arrays, which a `matvec` that was written for vectors may get wrong.
    """
    if not hasattr(operator, "_matmat"):
        return hasattr(operator, name)
    if hasattr(operator, given := f"_CustomLinearOperator__{name}_impl"):
        return getattr(operator, given) is not None
    if parts := [part for part in getattr(operator, "args", ()) if hasattr(part, "matvec")]:
        return all(_has_own(part, each) for part in parts for each in ("matmat", "rmatmat"))
    method = getattr(type(operator), f"_{name}", None)
    inherited = method is None or method.__qualname__.startswith("LinearOperator.")
    # SciPy's wrapper of a matrix multiplies blocks through its adjoint.
    return not inherited or type(operator).__name__ == "MatrixLinearOperator"


def _from_mat(mat: Mat, cols: int | None, created: list[Mat], dtype: np.dtype) -> Mat:
    if copy := _converted(mat):
        created.append(mat := copy)
    own = Layout(mat)
    laid_out = own.comm.allreduce(cols in (None, own.local_cols), MPI.LAND)
    held_alike = width(marked_type(mat)) == width(dtype)
    if laid_out and held_alike:
        return mat
    if has_entries(mat):
        rows = local_entries(mat, dtype if held_alike else REAL).astype(dtype, copy=False)
        created.append(from_local_rows(rows, own.shape, own.comm, cols))
    elif laid_out:
        real = Operator(mat)
        maps = by_parts(real.apply), by_parts(real.apply_t)
        created.append(shell(*maps, own.local_shape, own.shape, own.comm, COMPLEX, [real]))
    else:
        raise InputError("the shell matrices split their columns over the ranks differently")
    copy_precision(mat, created[-1])
    return created[-1]
