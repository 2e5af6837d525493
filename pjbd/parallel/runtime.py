"""The one place that starts MPI, PETSc and SLEPc; everything else imports them from here."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pjbd.errors import SetupError
from pjbd.parallel import launch, system_petsc

__all__ = ["MPI", "Array", "Comm", "Mat", "PETSc", "SLEPc", "Vec", "comm_of"]


def _start_petsc() -> Any:
    system_petsc.put_on_path()
    try:
        import petsc4py

        # Does nothing if the caller's program has started PETSc already.
        petsc4py.init(["pjbd", "-no_signal_handler", *launch.petsc_arguments])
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


if TYPE_CHECKING:
    from mpi4py import MPI
else:
    MPI = launch.start_mpi()
PETSc = _start_petsc()
SLEPc = _start_slepc()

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
