"""A preconditioner that the caller supplies, in any of the forms that are taken."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.inner import preconditioners
from pjbd.inner.fill import predict_fill
from pjbd.inner.preconditioners import Preconditioner
from pjbd.parallel.convert import as_mat, on_local_entries, shape_of, type_of
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Mat, PETSc
from pjbd.parallel.scalars import COMPLEX, REAL, kind_of, width
from pjbd.parallel.stacked import Stacked


def supplied(C: Stacked, given: Any) -> Preconditioner:
    """Collective. A matrix stands for CᵀC; anything else applies an inverse of it."""
    n = C.cols
    if isinstance(given, PETSc.PC):
        if (size := given.getOperators()[1].getSize()[0]) != width(C.dtype) * n:
            raise InputError(f"the PC must have {width(C.dtype) * n} rows, not {size}")
        return preconditioners.applied_pc(C, given, "user", "PETSc PC")
    is_mat = isinstance(given, PETSc.Mat)
    if (shape_of(given) if is_mat else getattr(given, "shape", (n, n))) != (n, n):
        raise InputError(f"the preconditioner must be {n} × {n}")
    if C.dtype == REAL and type_of(given) == COMPLEX:
        raise InputError("the pair is real, so the preconditioner must be real too")
    if is_mat or sp.issparse(given) or isinstance(given, np.ndarray):
        return _factored(C, given)
    if not callable(given):
        raise InputError(
            "--precond must be a name, a matrix that approximates AᵀA + γ²LᵀL, or a PETSc PC, "
            "LinearOperator or function that applies its inverse"
        )

    if np.size(given(np.ones(n))) != n:
        raise InputError(f"the preconditioner must return {n} numbers")
    declared = kind_of(given) if hasattr(given, "dtype") else C.dtype
    inverse = on_local_entries(given, declared, C.dtype, C.col_range, C.comm)
    return preconditioners.from_function(C, "user", "function", inverse)


def _factored(C: Stacked, given: Any) -> Preconditioner:
    created: list[Mat] = []
    copy = as_mat(given, C.comm, C.local_cols, created, C.dtype).convert("aij", PETSc.Mat())
    matrix = Operator(copy, C.dtype)
    fill = predict_fill(matrix, matrix.apply, copy.getInfo()["nz_used"] / width(C.dtype) ** 2)
    for item in (matrix, *created):
        item.destroy()
    result = preconditioners.cholesky(matrix.mat, fill.entries)
    result.kind = "user"
    return result
