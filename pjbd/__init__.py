"""Partial GSVD of a large sparse pair by reorthogonalized joint bidiagonalization.

gsvd                    A few generalized singular values of {A, L}, with their vectors
regularize              General-form Tikhonov regularization
read_matrix             A matrix file, as a distributed PETSc Mat
load_result             A result that was stored with `out`
JointBidiagonalization  The process itself, to be stepped by hand

Importing this package starts neither MPI nor PETSc; the first use of a solver does.
"""

from importlib import import_module
from types import FunctionType
from typing import TYPE_CHECKING

from pjbd.errors import InputError, Interrupted, NotConverged
from pjbd.spelling import in_keywords

__version__ = "0.1.0"

__all__ = [
    "Gram",
    "GsvdResult",
    "InputError",
    "Interrupted",
    "JointBidiagonalization",
    "NotConverged",
    "StoredResult",
    "TikhonovResult",
    "__version__",
    "gsvd",
    "load_result",
    "read_matrix",
    "regularize",
]

if TYPE_CHECKING:
    from pjbd.api.gram import Gram
    from pjbd.api.gsvd import gsvd
    from pjbd.api.process import JointBidiagonalization
    from pjbd.api.regularize import regularize
    from pjbd.io.reader import read_matrix
    from pjbd.io.results import StoredResult, load_result
    from pjbd.partial_gsvd.result import GsvdResult
    from pjbd.tikhonov.result import TikhonovResult
else:
    _LAZY = {
        "Gram": "pjbd.api.gram",
        "gsvd": "pjbd.api.gsvd",
        "JointBidiagonalization": "pjbd.api.process",
        "regularize": "pjbd.api.regularize",
        "read_matrix": "pjbd.io.reader",
        "StoredResult": "pjbd.io.results",
        "load_result": "pjbd.io.results",
        "GsvdResult": "pjbd.partial_gsvd.result",
        "TikhonovResult": "pjbd.tikhonov.result",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'pjbd' has no attribute {name!r}")
        value = getattr(import_module(_LAZY[name]), name)
        if isinstance(value, FunctionType):
            value = in_keywords(value)
            value.__module__ = __name__  # Where pickle finds this very object.
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return sorted(__all__)
