"""A preconditioner that the caller supplies, in any of the forms that are taken."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.inner.factors import BackEnds, Need, back_ends_for, factorized
from pjbd.inner.petsc_pc import PetscPc
from pjbd.inner.preconditioning.preconditioner import Preconditioner, from_factor
from pjbd.inner.prediction.costs import Memory
from pjbd.inner.prediction.fill import predict_fill
from pjbd.parallel.convert import as_mat, on_local_entries, shape_of, type_of
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Mat, PETSc
from pjbd.parallel.scalars import COMPLEX, REAL, kind_of, width
from pjbd.validation import SUPPLIED


def allows_factor(kind: str) -> bool:
    return kind in ("auto", "cholesky")


def supplied(layout: Layout, given: Any, back_ends: BackEnds) -> Preconditioner:
    """Collective. A matrix stands for CᵀC; anything else applies an inverse of it."""
    n = layout.cols
    if isinstance(given, PETSc.PC):
        if (size := given.getOperators()[1].getSize()[0]) != width(layout.dtype) * n:
            raise InputError(f"the PC must have {width(layout.dtype) * n} rows, not {size}")
        pc = PetscPc(layout, given=given)
        return Preconditioner(SUPPLIED, "PETSc PC", pc.solve, owned=[pc])
    is_mat = isinstance(given, PETSc.Mat)
    if (shape_of(given) if is_mat else getattr(given, "shape", (n, n))) != (n, n):
        raise InputError(f"the preconditioner must be {n} × {n}")
    if layout.dtype == REAL and type_of(given) == COMPLEX:
        raise InputError("the pair is real, so the preconditioner must be real too")
    if is_mat or sp.issparse(given) or isinstance(given, np.ndarray):
        return _factored(layout, given, back_ends)
    if not callable(given):
        raise InputError(
            "--precond must be a name, a matrix that approximates AᵀA + γ²LᵀL, or a PETSc PC, "
            "LinearOperator or function that applies its inverse"
        )

    if np.size(given(np.ones(n))) != n:
        raise InputError(f"the preconditioner must return {n} numbers")
    declared = kind_of(given) if hasattr(given, "dtype") else layout.dtype
    inverse = on_local_entries(given, declared, layout.dtype, layout.col_range, layout.comm)
    return Preconditioner(SUPPLIED, "function", lambda Y: np.reshape([*map(inverse, Y)], Y.shape))


def _factored(layout: Layout, given: Any, back_ends: BackEnds) -> Preconditioner:
    created: list[Mat] = []
    copy = as_mat(given, layout.comm, layout.local_cols, created, layout.dtype)
    copy = copy.convert("aij", PETSc.Mat())
    matrix = Operator(copy, layout.dtype)
    fill = predict_fill(matrix, matrix.apply, copy.getInfo()["nz_used"] / width(layout.dtype) ** 2)
    need = Need(layout, fill, Memory(layout))
    source: Any = SimpleNamespace(sparse=lambda _: copy.duplicate(copy=True))
    try:
        result = from_factor(factorized(source, need, back_ends_for(need, back_ends)))
    finally:
        for item in (matrix, copy, *created):
            item.destroy()
    result.kind = SUPPLIED
    return result
