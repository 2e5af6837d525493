"""PETSc's KSPLSQR under a stopping rule of our own."""

import atexit
from collections.abc import Callable
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.preconditioning.preconditioner import Preconditioner
from pjbd.parallel.agree import dot
from pjbd.parallel.assembly import diagonal_matrix
from pjbd.parallel.cleanup import Owner
from pjbd.parallel.control import Cause, Control, Stop
from pjbd.parallel.environment import petsc_features
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import array_view, call_on_arrays
from pjbd.parallel.runtime import Array, PETSc, Vec
from pjbd.parallel.scalars import from_petsc
from pjbd.parallel.shell import call_on_vecs
from pjbd.pencil.stacked import Stacked

Reason = PETSc.KSP.ConvergedReason
# A norm recomputed from the iterate cannot fall below rounding, as LSQR's own recurrence does.
RECOMPUTED_FLOOR = 1e-14
# Rounding can delay LSQR far beyond the n iterations of exact arithmetic.
ITERATIONS_A_COLUMN, LEAST_ITERATIONS, MOST_ITERATIONS = 20, 10_000, 100_000


def iteration_limit(columns: int) -> int:
    return min(ITERATIONS_A_COLUMN * columns + LEAST_ITERATIONS, MOST_ITERATIONS)


class _Callback:
    """A preconditioner as PETSc calls it."""

    def __init__(self, preconditioner: Preconditioner, dtype: np.dtype) -> None:
        self.preconditioner, self.dtype = preconditioner, dtype

    def apply(self, _: object, x: Vec, y: Vec) -> None:
        call_on_vecs(self.preconditioner.apply, x, y, self.dtype)


class Lsqr(Owner):
    """LSQR for min ‖Cz − b‖ with M ≈ CᵀC. Its norms belong to C M^(-1/2). Collective.

    It owns the preconditioner. The KSP, which needs a copy of C, is made when it is first needed.
    """

    def __init__(self, C: Stacked, preconditioner: Preconditioner, control: Control) -> None:
        self.C, self.preconditioner, self.control = C, self.adopt(preconditioner), control
        self.max_iterations = iteration_limit(C.cols)
        self.operator_norm = 0.0  # ‖C M^(-1/2)‖₂, once it is known.
        self._ksp: Any = None

    @property
    def ksp(self) -> Any:
        if self._ksp is None:
            self.set_up()
        return self._ksp

    def set_up(self) -> None:
        C, diagonal = self.C, self.preconditioner.diagonal
        self._b = array_view(Layout(C.mat, C.dtype).local_rows, C.rows, C.comm, C.dtype)
        self._z = array_view(C.local_cols, C.cols, C.comm, C.dtype)
        # PETSc takes the sizes of the vectors from this matrix, even if it applies a function.
        self._pmat = diagonal_matrix(C.A, np.ones(C.local_cols) if diagonal is None else diagonal)
        self._ksp = ksp = PETSc.KSP().create(C.comm)
        pc = ksp.getPC()
        for item in (self._b, self._z, self._pmat, ksp, pc):
            self.adopt(item)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("lsqr")
        ksp.setOperators(C.mat, self._pmat)
        ksp.setTolerances(max_it=self.max_iterations)
        # The user's options are for the PC behind this one.
        pc.setOptionsPrefix(PREFIX + "function_")
        if diagonal is None:
            pc.setType("python")
            pc.setPythonContext(_Callback(self.preconditioner, C.dtype))
            _needing_python.append(self)
        else:
            pc.setType(self.preconditioner.kind)
        ksp.setFromOptions()
        if ksp.getType() != "lsqr":
            raise InputError(f"the inner solver must be lsqr, not {ksp.getType()}")
        ksp.setUp()
        self.max_iterations = ksp.getTolerances()[3]
        self._normal_residual = petsc_features.normal_residual_reader(ksp)

    def set_operator(self, C: Stacked) -> None:
        """Go on with another C of the same layout, and the preconditioner as it was built."""
        self.C = C
        if self._ksp is not None:
            self._ksp.setOperators(C.mat, self._pmat)

    def precondition(self, y: Array) -> Array:
        """M⁻¹y, in a new array."""
        return self.preconditioner.apply(y)

    def run(
        self, b: Array, stop: Callable[[float, float], bool], limit: int
    ) -> tuple[Array, int, int]:
        """Iterate from 0 until `stop(‖r‖, ‖Cᵀr‖)`; return z, the iterations and PETSc's reason."""
        ksp, z = self.ksp, np.zeros(self.C.local_cols, self.C.dtype)
        read = self._normal_residual
        start, halted = 0.0, False

        def test(_: object, iteration: int, residual: float) -> int:
            nonlocal start, halted
            if iteration == 0:
                start = residual
                return Reason.CONVERGED_ATOL if residual == 0 else Reason.ITERATING
            normal = read() if read else self._recomputed(b, start)
            if not normal >= 0:
                # An exact solution leaves 0/0 in the recurrence.
                return Reason.DIVERGED_BREAKDOWN
            if stop(residual, normal):
                return Reason.CONVERGED_RTOL
            halted = self.control.halted()
            return Reason.DIVERGED_BREAKDOWN if halted or iteration >= limit else Reason.ITERATING

        ksp.setConvergenceTest(test)
        call_on_arrays(ksp.solve, self._b, self._z, b, z)
        self.C.count_joined(ksp.getIterationNumber(), ksp.getIterationNumber() + 1)
        if halted:
            raise Stop(Cause.INTERRUPTED)
        return z, ksp.getIterationNumber(), ksp.getConvergedReason()

    def _recomputed(self, b: Array, start: float) -> float:
        """‖Cᵀr‖ from the iterate, for builds that do not give up LSQR's own value."""
        y = self.C.apply_t(b - self.C.apply(from_petsc(self._z.array_r, self.C.dtype)))
        size = abs(dot(self.C.comm, y, self.precondition(y))) ** 0.5
        return size if size > RECOMPUTED_FLOOR * self.operator_norm * start else 0.0

    def destroy(self) -> None:
        if self in _needing_python:
            _needing_python.remove(self)
        super().destroy()


# PETSc ends after the interpreter does, and crashes on a Python PC that is still there.
_needing_python: list[Lsqr] = []


@atexit.register
def _destroy_leftovers() -> None:
    while _needing_python:
        _needing_python[-1].destroy()
