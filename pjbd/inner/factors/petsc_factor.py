"""What the packages that PETSc drives have in common."""

from abc import abstractmethod

from pjbd.inner.factors.factor import Factor, FactorFailure, Hermitian, Need
from pjbd.inner.petsc_pc import PREFIX, PetscPc
from pjbd.parallel.environment.petsc_features import FactorError, error_text, factor_error
from pjbd.parallel.operator import has_imaginary_part
from pjbd.parallel.runtime import MPI, Array, Mat, PETSc
from pjbd.parallel.scalars import width

# The user's options for the preconditioner's factor are not meant for the shifted matrix's.
SHIFT_PREFIX = PREFIX + "shift_"
# PETSc's error codes for a zero pivot in LU and in Cholesky's factorization.
ZERO_PIVOT_ERRORS = (71, 81)


class PetscFactor(Factor):
    """`name` is PETSc's for the package. The ordering is kept from one matrix to the next."""

    def __init__(self, need: Need) -> None:
        super().__init__(need)
        self._pc: PetscPc | None = None
        self.symmetric = True  # And not only Hermitian.

    @abstractmethod
    def _options(self) -> dict[str, object]:
        """PETSc's, without the prefix. `pc_type` is "cholesky" unless they say otherwise."""

    def _negative_pivots(self, factor: Mat) -> int:
        return 0

    def _check(self, factor: Mat) -> None:
        """Raise FactorFailure if the package has reported one."""
        error = self.layout.comm.allreduce(factor_error(factor), MPI.MAX)
        if error == FactorError.OUT_OF_MEMORY:
            raise FactorFailure(f"{self.name} has run out of memory")
        if error:
            raise FactorFailure(f"{self.name} has met a zero pivot", numerical=True)

    def _declare(self) -> None:
        option = PETSc.Mat.Option
        self.matrix.setOption(option.SPD, self.symmetric and not self.need.inertia)
        self.matrix.setOption(option.SYMMETRIC, self.symmetric)
        self.matrix.setOption(option.HERMITIAN, True)

    def factorize(self, matrix: Hermitian) -> int:
        self.matrix = matrix.sparse(self.matrix)
        self.symmetric = not has_imaginary_part(self.matrix)
        self._declare()
        return self._set_up()

    def _set_up(self) -> int:
        options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": self.name} | self._options()
        self._pc = self._pc or PetscPc(self.layout, SHIFT_PREFIX if self.need.inertia else PREFIX)
        try:
            self._pc.set_up(self.matrix, options)
            return self._inspect(self._pc.pc.getFactorMatrix())
        except PETSc.Error as error:
            cause = f"{self.name} has failed: {error_text(error)}"
            raise FactorFailure(cause, error.ierr in ZERO_PIVOT_ERRORS) from error

    def _inspect(self, factor: Mat) -> int:
        try:
            self._check(factor)
            if self._pc and self._pc.pc.getType() == "cholesky":
                self.entries = factor.getInfo()["nz_used"] / width(self.layout.dtype) ** 2
            negative = self._negative_pivots(factor) if self.need.inertia else 0
        finally:
            factor.destroy()
        # A real form has each eigenvalue twice, unless rounding has parted one across zero.
        count, parted = divmod(negative, width(self.layout.dtype))
        if parted:
            raise FactorFailure(f"a pivot of {self.name} is lost in rounding", numerical=True)
        return count

    def solve(self, Y: Array) -> Array:
        assert self._pc is not None
        return self._pc.solve_together(Y) if len(Y) > 1 else self._pc.solve(Y)

    def _drop(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        self._pc = None

    def destroy(self) -> None:
        self._drop()
        super().destroy()
