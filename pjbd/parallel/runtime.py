"""The one place that starts MPI, PETSc and SLEPc; everything else imports them from here."""

import atexit
import ctypes
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pjbd.errors import SetupError
from pjbd.parallel.environment import launch, system_petsc

__all__ = ["MPI", "Array", "Comm", "Mat", "PETSc", "SLEPc", "Vec", "comm_of"]


def _start_petsc(comm: Any) -> Any:
    system_petsc.put_on_path()
    try:
        import petsc4py

        # Does nothing if the caller's program has started PETSc already.
        petsc4py.init(["pjbd", "-no_signal_handler", *(launch.petsc_arguments or ())], comm=comm)
        from petsc4py import PETSc
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy.
        raise SetupError(f"petsc4py cannot be loaded ({error}). {launch.INSTALL_HINT}") from None
    scalar = np.dtype(PETSc.ScalarType)
    if scalar not in (np.float64, np.complex128):
        raise SetupError(
            f"this PETSc computes with {scalar.name} scalars, and pjbd needs a build in double "
            f"precision, real or complex. {launch.INSTALL_HINT}"
        )
    # PETSc's errors become exceptions that carry its message, and nothing is printed.
    PETSc.Sys.pushErrorHandler("python")
    return PETSc


def _start_slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except (ImportError, ValueError) as error:
        raise SetupError(f"slepc4py cannot be loaded ({error}). {launch.INSTALL_HINT}") from None
    return SLEPc


def _set_petsc_world(comm: Any) -> None:
    """Assign PETSC_COMM_WORLD, which petsc4py can do only before PETSc starts."""
    import petsc4py

    world = ctypes.c_char.in_dll(ctypes.CDLL(PETSc.__file__), "PETSC_COMM_WORLD")
    ctypes.memmove(ctypes.addressof(world), MPI._addressof(comm), MPI._sizeof(comm))
    petsc4py.init()  # PETSc is running, so this only renews petsc4py's copies of the handle.


if TYPE_CHECKING:
    from mpi4py import MPI
else:
    MPI = launch.start_mpi()
# Starting and ending PETSc are collective on its world, but a caller's program may use pjbd on
# only some of its ranks. So each of those does both alone, and has the whole world in between.
_alone = (
    launch.petsc_arguments is None
    and MPI.COMM_WORLD.size > 1
    and "petsc4py.PETSc" not in sys.modules
)
PETSc = _start_petsc(MPI.COMM_SELF if _alone else None)
SLEPc = _start_slepc()
if _alone:
    _set_petsc_world(MPI.COMM_WORLD)
    atexit.register(_set_petsc_world, MPI.COMM_SELF)

if _mismatch := launch.launcher_mismatch():
    warnings.warn(_mismatch, RuntimeWarning, stacklevel=2)

Array = NDArray[Any]
# petsc4py has type stubs only in recent versions.
Comm = Any
Mat = Any
Vec = Any

INDEX = np.dtype(PETSc.IntType)


def comm_of(matrix: Mat) -> Comm:
    """The mpi4py communicator of a PETSc object."""
    return matrix.getComm().tompi4py()
