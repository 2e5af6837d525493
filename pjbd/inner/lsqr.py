"""PETSc's KSPLSQR under a stopping rule of our own."""

import atexit
from collections.abc import Callable

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.preconditioners import PREFIX, Preconditioner
from pjbd.parallel import petsc_features
from pjbd.parallel.agree import dot
from pjbd.parallel.control import Cause, Control, Stop
from pjbd.parallel.operator import array_view, call_on_arrays
from pjbd.parallel.runtime import Array, PETSc
from pjbd.parallel.stacked import Stacked

Reason = PETSc.KSP.ConvergedReason
# A norm recomputed from the iterate cannot fall below rounding, as LSQR's own recurrence does.
RECOMPUTED_FLOOR = 1e-14


def iteration_limit(columns: int) -> int:
    """Rounding can delay LSQR far beyond the n iterations of exact arithmetic."""
    return min(20 * columns + 10_000, 100_000)


class Lsqr:
    """LSQR for min ‖Cz − b‖ with M ≈ CᵀC. Its norms belong to C M^(-1/2). Collective."""

    def __init__(self, C: Stacked, preconditioner: Preconditioner, control: Control) -> None:
        self.C, self.preconditioner, self._control = C, preconditioner, control
        self._b = array_view(C.mat.getLocalSize()[0], C.rows, C.comm)
        self._z = array_view(C.local_cols, C.cols, C.comm)
        self._y = array_view(C.local_cols, C.cols, C.comm)
        self.ksp = PETSc.KSP().create(C.comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setType("lsqr")
        self.ksp.setOperators(C.mat, preconditioner.matrix or C.mat)
        self.ksp.setTolerances(max_it=iteration_limit(C.cols))
        self.pc = self.ksp.getPC()
        self.operator_norm = 0.0  # ‖C M^(-1/2)‖₂, once it is known.
        if preconditioner.pc_type == "python":
            _needing_python.append(self)

    def set_up(self) -> None:
        """Build the preconditioner, which may raise PETSc.Error."""
        self.preconditioner.configure(self.pc)
        with petsc_features.default_options(self.preconditioner.options):
            self.ksp.setFromOptions()
            if self.ksp.getType() != "lsqr":
                raise InputError(f"the inner solver must be lsqr, not {self.ksp.getType()}")
            # Multigrid would otherwise take the rectangular C for its finest level.
            self.pc.setUseAmat(False)
            self.ksp.setUp()
        self.max_iterations: int = self.ksp.getTolerances()[3]
        self._identity = self.pc.getType() == "none"
        self._normal_residual = petsc_features.normal_residual_reader(self.ksp)

    def set_operator(self, C: Stacked) -> None:
        """Go on with another C of the same layout, and the preconditioner as it was built."""
        self.C = C
        self.ksp.setOperators(C.mat, self.preconditioner.matrix or C.mat)

    def precondition(self, y: Array) -> Array:
        """M⁻¹y, in a new array."""
        if self._identity:
            return y.copy()
        return call_on_arrays(self.pc.apply, self._y, self._z, y, np.empty_like(y))

    def run(
        self, b: Array, stop: Callable[[float, float], bool], limit: int
    ) -> tuple[Array, int, int]:
        """Iterate from 0 until `stop(‖r‖, ‖Cᵀr‖)`; return z, the iterations and PETSc's reason."""
        z = np.zeros(self.C.local_cols)
        read = self._normal_residual
        start, halted = 0.0, False

        def test(_: object, iteration: int, residual: float) -> int:
            nonlocal start, halted
            if iteration == 0:
                start = residual
                return Reason.CONVERGED_ATOL if residual == 0 else Reason.ITERATING
            normal = read() if read else self._recomputed(b, z, start)
            if not normal >= 0:
                # An exact solution leaves 0/0 in the recurrence.
                return Reason.DIVERGED_BREAKDOWN
            if stop(residual, normal):
                return Reason.CONVERGED_RTOL
            halted = self._control.halted()
            return Reason.DIVERGED_BREAKDOWN if halted or iteration >= limit else Reason.ITERATING

        self.ksp.setConvergenceTest(test)
        call_on_arrays(self.ksp.solve, self._b, self._z, self.C.reorder(b), z)
        if halted:
            raise Stop(Cause.INTERRUPTED)
        return z, self.ksp.getIterationNumber(), self.ksp.getConvergedReason()

    def _recomputed(self, b: Array, z: Array, start: float) -> float:
        """‖Cᵀr‖ from the iterate, for builds that do not give up LSQR's own value."""
        solution = self._z.duplicate()
        y = self.C.apply_t(b - self.C.apply(z))
        if not self._identity:
            self._y.placeArray(y)
            self.pc.apply(self._y, solution)
            self._y.resetArray()
        size = abs(dot(self.C.comm, y, y if self._identity else solution.array_r)) ** 0.5
        solution.destroy()
        return size if size > RECOMPUTED_FLOOR * self.operator_norm * start else 0.0

    def destroy(self) -> None:
        if self in _needing_python:
            _needing_python.remove(self)
        for item in (self.pc, self.ksp, self._b, self._z, self._y):
            item.destroy()
        self.preconditioner.destroy()


# PETSc ends after the interpreter does, and crashes on a Python PC that is still there.
_needing_python: list[Lsqr] = []


@atexit.register
def _destroy_leftovers() -> None:
    while _needing_python:
        _needing_python[-1].destroy()
