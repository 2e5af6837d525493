"""A preconditioner that the caller supplies, in any of the forms that are taken."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.inner import preconditioners
from pjbd.inner.fill import predict_fill
from pjbd.inner.preconditioners import Preconditioner
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.convert import as_mat
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.stacked import Stacked


def supplied(C: Stacked, given: Any) -> Preconditioner:
    """Collective. A matrix stands for CᵀC; anything else applies an inverse of it."""
    n = C.cols
    if isinstance(given, PETSc.PC):
        return preconditioners.applied_pc(C, given, "user", "PETSc PC")
    is_mat = isinstance(given, PETSc.Mat)
    if (given.getSize() if is_mat else getattr(given, "shape", (n, n))) != (n, n):
        raise InputError(f"the preconditioner must be {n} × {n}")
    if is_mat or sp.issparse(given) or isinstance(given, np.ndarray):
        return _factored(C, given)
    if not callable(given):
        raise InputError(
            "--precond must be a name, a matrix that approximates AᵀA + γ²LᵀL, or a PETSc PC, "
            "LinearOperator or function that applies its inverse"
        )

    if np.size(given(np.ones(n))) != n:
        raise InputError(f"the preconditioner must return {n} numbers")

    def inverse(y: Array) -> Array:
        return np.ravel(given(gather_rows(C.comm, y)))[slice(*C.col_range)]

    return preconditioners.from_function(C, "user", "function", inverse)


def _factored(C: Stacked, given: Any) -> Preconditioner:
    created: list[Mat] = []
    matrix = Operator(as_mat(given, C.comm, C.local_cols, created).convert("aij", PETSc.Mat()))
    fill = predict_fill(matrix, matrix.apply, matrix.mat.getInfo()["nz_used"])
    for item in (matrix, *created):
        item.destroy()
    result = preconditioners.cholesky(matrix.mat, fill.entries)
    result.kind = "user"
    return result
