"""One thread a rank in BLAS and OpenMP, unless the user has chosen. Imports nothing heavy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# The modules that compute for us. Each may bring a BLAS of its own.
_CALLERS = ("numpy", "scipy.linalg", "petsc4py.PETSc")


def _user_has_chosen() -> bool:
    return any(os.environ.get(name) for name in VARIABLES)


def default_to_one_thread() -> None:
    """For a program of ours, before NumPy loads: no thread pool is even started."""
    if not _user_has_chosen():
        os.environ.update(dict.fromkeys(VARIABLES, "1"))


@cache
def _pools() -> Any:
    """threadpoolctl's view of the libraries. Its search takes milliseconds, so it runs once."""
    from threadpoolctl import ThreadpoolController

    for name in _CALLERS:
        import_module(name)
    return ThreadpoolController()


def blas() -> Any:
    return _pools().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """For a call from the user's program, whose thread counts are put back afterwards."""
    with _pools().limit(limits=None if _user_has_chosen() else 1):
        yield
