"""A complex problem as the real one that it is: every norm is that of both parts side by side.

Under the bound x ≥ 0, x is real, and only the rows are doubled.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.inner.petsc_pc import PetscPc
from pjbd.parallel.agree import gather_rows
from pjbd.parallel.assembly import from_local_rows, local_entries
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Control, Progress, Snapshot, Space
from pjbd.parallel.convert import as_mat, shape_of
from pjbd.parallel.layout import Layout, copy_numbers
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.precision import copy_precision
from pjbd.parallel.runtime import MPI, Array, Mat, PETSc
from pjbd.parallel.scalars import COMPLEX, REAL, as_reals, kind_of, real_form
from pjbd.parallel.shell import by_parts, shell
from pjbd.pencil.operands import operand_of
from pjbd.pencil.operands.gram import Gram, mark_gram
from pjbd.tikhonov.options import TikhonovOptions
from pjbd.validation import SUPPLIED

# The real numbers that stand for an entry, in each kind of vector.
Parts = dict[Space, int]


@dataclass(frozen=True)
class Data:
    """This rank's entries, all finite. For several problems b has columns, and x₀ may have."""

    b: Array
    x0: Array | None = None
    weights: Array | None = None


class RealProblem:
    """Collective. A real problem is left as it is. What is made here is destroyed with `scope`."""

    def __init__(
        self,
        A: Mat,
        L: Mat,
        data: Data,
        options: TikhonovOptions,
        control: Control,
        scope: ExitStack,
    ) -> None:
        self.A, self.L, self.data, self.control = A, L, data, control
        self.precond = options.precond
        self.parts: Parts = {"m": 1, "n": 1, "p": 1}
        self._scope, self._dtype = scope, scalar_type(A, L)
        self._columns = Layout(A, self._dtype)
        if Gram.accepts(L) and not options.quadratic:
            raise InputError(
                "a cross product can stand for L only with --penalty l2, and without --nonneg"
            )
        if COMPLEX not in (self._dtype, kind_of(data.b), kind_of(data.x0)):
            return
        if options.nonneg and kind_of(data.x0) == COMPLEX:
            raise InputError("under --nonneg x is real, so x0 must be real too")
        self.parts = {"m": 2, "n": 1 if options.nonneg else 2, "p": 2}
        self.A = self._real(A, "A", "m")
        self.L = self._real(L, "L", "p")
        mark_gram(self.L, Gram.accepts(L))
        weights = None if data.weights is None else np.repeat(data.weights, 2)
        x0 = data.x0 if data.x0 is None or options.nonneg else _apart(data.x0)
        self.data, self.control = Data(_apart(data.b), x0, weights), _Storing(control, self.parts)
        if options.precond_kind == SUPPLIED and not options.nonneg:
            self.precond = self._preconditioner(options.precond)

    def solution(self, x: Array) -> Array:
        """Not collective. The user's, from that of the real problem."""
        return x if self.parts["n"] == 1 else x[::2] + 1j * x[1::2]

    def _owned(self, thing: Any) -> Any:
        return self._scope.enter_context(destroying(thing, self._columns.comm))

    def _real(self, mat: Mat, name: str, space: Space) -> Mat:
        # A fault is reported with its place in the user's matrix.
        M, across = self._owned(operand_of(mat, name, dtype=self._dtype)), self.parts["n"]
        if M.explicit:
            rows = local_entries(mat, M.dtype)
            imaginary = rows.imag.count_nonzero() if sp.issparse(rows) else rows.imag.any()
            if space == "p" and across == 1 and not M.comm.allreduce(bool(imaginary), MPI.LOR):
                self.parts[space], rows = 1, rows.real
            else:
                rows = real_form(rows) if across == 2 else real_form(rows)[:, ::2]
            shape = (self.parts[space] * M.rows, across * M.cols)
            real = from_local_rows(rows, shape, M.comm, across * M.local_cols)
        else:
            products = (M.apply if M.has_rows else M.apply_t, M.apply_t)
            forth, back = (f if M.dtype == COMPLEX else by_parts(f) for f in products)
            real = shell(
                lambda x: as_reals(forth(_together(x) if across == 2 else x.astype(COMPLEX))),
                lambda y: as_reals(back(_together(y)))[:: 2 // across],
                (2 * M.local_rows, across * M.local_cols),
                (2 * M.rows, across * M.cols),
                M.comm,
                REAL,
            )
        copy_precision(mat, real)
        copy_numbers(mat, real)
        return self._owned(real)

    def _preconditioner(self, given: Any) -> Any:
        layout = Layout(self.A, REAL)
        comm, n, inverse = layout.comm, self._columns.cols, given
        if isinstance(given, PETSc.Mat | np.ndarray) or sp.issparse(given):
            if shape_of(given) != (n, n):
                raise InputError(f"the preconditioner must be {n} × {n}")
            created: list[Mat] = []
            mat = as_mat(given, comm, self._columns.local_cols, created, COMPLEX)
            rows = real_form(local_entries(mat, COMPLEX))
            for item in created:
                item.destroy()
            return self._owned(from_local_rows(rows, (2 * n, 2 * n), comm, layout.local_cols))
        if isinstance(given, PETSc.PC):
            pc, owned = self._owned(PetscPc(self._columns, given=given)), self._columns.col_range

            def inverse(y: Array) -> Array:
                return gather_rows(comm, pc.solve(y[None, slice(*owned)])[0])

            declared = self._dtype
        elif callable(given):
            declared = kind_of(given) if hasattr(given, "dtype") else self._dtype
        else:
            return given
        inverse = inverse if declared == COMPLEX else by_parts(inverse)
        return lambda y: as_reals(np.ravel(inverse(_together(y))).astype(COMPLEX))


def _apart(rows: Array) -> Array:
    return np.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), *rows.shape[1:])


def _together(block: Array) -> Array:
    return np.ascontiguousarray(block).view(COMPLEX)


class _Storing(Control):
    """Checkpoints hold the vectors in the user's terms."""

    def __init__(self, control: Control, parts: Parts) -> None:
        self._control, self._parts = control, parts

    def _converted(self, state: Snapshot, convert: Callable[[Array], Array]) -> Snapshot:
        vectors = {
            name: (space, convert(block) if self._parts[space] > 1 else block)
            for name, (space, block) in state.vectors.items()
        }
        return replace(state, vectors=vectors)

    def restore(self) -> Snapshot | None:
        saved = self._control.restore()
        return saved and self._converted(saved, as_reals)

    def tick(self, progress: Progress, snapshot: Callable[[], Snapshot]) -> bool:
        return self._control.tick(progress, lambda: self._converted(snapshot(), _together))

    def announce(self, message: str) -> None:
        self._control.announce(message)

    def halted(self) -> bool:
        return self._control.halted()
