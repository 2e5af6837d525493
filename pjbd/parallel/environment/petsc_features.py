"""What this PETSc build offers, and the parts of it that petsc4py does not wrap."""

import ctypes
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from pjbd.parallel.runtime import INDEX, Array, Mat, PETSc


def has_package(name: str) -> bool:
    # Builds list CHOLMOD either by its own name or by that of its suite.
    names = (name, "suitesparse") if name == "cholmod" else (name,)
    return any(map(PETSc.Sys.hasExternalPackage, names))


def user_options(prefix: str) -> list[str]:
    """The names in PETSc's options database that start with `prefix`."""
    return [name for name in PETSc.Options().getAll() if name.startswith(prefix)]


@contextmanager
def default_options(values: Mapping[str, object]) -> Iterator[None]:
    """Put options in PETSc's database for a while, leaving alone those the user has set."""
    database = PETSc.Options()
    added = [name for name in values if not database.hasName(name)]
    for name in added:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@cache
def symbol(name: str) -> Any:
    """A C function of PETSc or of a library under it, or None."""
    try:
        return getattr(ctypes.CDLL(PETSc.__file__), name)
    except (OSError, AttributeError):
        return None


@contextmanager
def without_openmp_teams() -> Iterator[None]:
    """CHOLMOD asks OpenMP for four threads even where one is wanted, and crowds a rank's core."""
    names = ("get_max_threads", "get_max_active_levels", "set_max_active_levels")
    threads, get_levels, set_levels = (symbol(f"omp_{name}") for name in names)
    with ExitStack() as scope:
        if threads and get_levels and set_levels and threads() == 1:
            scope.callback(set_levels, get_levels())
            set_levels(0)
        yield


def forget_hypre_errors() -> None:
    """hypre keeps one error flag for the process; while it is set, even destroying fails."""
    if clear := symbol("HYPRE_ClearAllErrors"):
        clear()


def error_text(error: Any) -> str:
    """The cause that a PETSc.Error names, without the calls that led to it."""
    return re.sub(r"^\[\d+\] ", "", str(error).splitlines()[-1])


class FactorError(IntEnum):
    """PETSc's MatFactorError."""

    NONE, STRUCTURAL_ZERO_PIVOT, NUMERICAL_ZERO_PIVOT, OUT_OF_MEMORY, OTHER = range(5)


def factor_error(factor: Mat) -> int:
    """What the package has reported on this rank. PETSc raises none of these."""
    error = ctypes.c_int(FactorError.NONE)
    if function := symbol("MatFactorGetError"):
        function(ctypes.c_void_p(factor.handle), ctypes.byref(error))
    return error.value


def c_array(address: int | None, count: int, dtype: Any) -> Array:
    """A view of memory that a library owns."""
    size = count * np.dtype(dtype).itemsize
    memory: Any = (ctypes.c_char * size).from_address(address) if address else b""
    return np.frombuffer(memory, dtype)


def _call(name: str, *arguments: Any) -> None:
    if code := symbol(name)(*arguments):
        raise PETSc.Error(code)


def csr_arrays(mat: Mat) -> tuple[Array, ...]:
    """Copies of this rank's rows of an AIJ matrix. petsc4py's own call reads them one by one."""
    if not (symbol("MatGetRowIJ") and mat.assembled):
        return tuple(mat.getValuesCSR())
    local, starts, indices, values = (ctypes.c_void_p(mat.handle) for _ in range(4))
    count, done, rows = ctypes.c_int64(), ctypes.c_int(), mat.getLocalSize()[0]
    with ExitStack() as scope:
        if mat.getType() == "mpiaij":
            _call("MatMPIAIJGetLocalMat", ctypes.c_void_p(mat.handle), 0, ctypes.byref(local))
            scope.callback(_call, "MatDestroy", ctypes.byref(local))
        pattern = local, ctypes.c_int64(), 0, 0, *map(ctypes.byref, (count, starts, indices, done))
        _call("MatGetRowIJ", *pattern)
        scope.callback(_call, "MatRestoreRowIJ", *pattern)
        _call("MatSeqAIJGetArrayRead", local, ctypes.byref(values))
        scope.callback(_call, "MatSeqAIJRestoreArrayRead", local, ctypes.byref(values))
        indptr = c_array(starts.value, rows + 1, INDEX).copy()
        kinds = (indices, INDEX), (values, PETSc.ScalarType)
        return indptr, *(c_array(each.value, indptr[-1], kind).copy() for each, kind in kinds)


def has_scotch() -> bool:
    """Debian links its 64-bit PETSc to a Scotch with 32-bit indices, which hangs when called."""
    size = symbol("SCOTCH_numSizeof")
    return has_package("ptscotch") and size is not None and size() == INDEX.itemsize


@contextmanager
def repeatable_scotch() -> Iterator[None]:
    """Scotch's random numbers run on from call to call, and its threads race each other."""
    if reset := symbol("SCOTCH_randomReset"):
        reset()
    name = "SCOTCH_PTHREAD_NUMBER"
    before, os.environ[name] = os.environ.get(name), "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before


def gives_superlu_pivots() -> bool:
    return symbol("MatSuperluDistGetDiagU") is not None


def superlu_pivots(factor: Mat) -> Array:
    """Collective. All those of a factor by SuperLU_DIST, which gives them to every rank."""
    pivots = np.empty(factor.getSize()[0], PETSc.ScalarType)
    _call("MatSuperluDistGetDiagU", *map(ctypes.c_void_p, (factor.handle, pivots.ctypes.data)))
    return pivots


def normal_residual_reader(ksp: Any) -> Callable[[], float] | None:
    """A function that gives LSQR's own ‖Cᵀr‖, or None if the symbol is out of reach.

    The value is stale at iteration 0.
    """
    function = symbol("KSPLSQRGetNorms")
    if function is None:
        return None
    handle, value = ctypes.c_void_p(ksp.handle), ctypes.c_double()
    reference = ctypes.byref(value)

    def read() -> float:
        return float("nan") if function(handle, reference, None) else value.value

    return read
