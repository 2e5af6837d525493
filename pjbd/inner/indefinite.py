"""Factorizations of symmetric matrices of one pattern, with the number of negative eigenvalues."""

import numpy as np
import scipy.linalg as la

from pjbd.inner.preconditioners import PREFIX, Solver, cholesky, declare_hermitian, mumps_ordering
from pjbd.parallel.agree import gather_rows, on_root
from pjbd.parallel.operator import Operator
from pjbd.parallel.petsc_features import (
    default_options,
    gives_superlu_pivots,
    has_package,
    set_up_now,
    superlu_pivots,
)
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.scalars import NATIVE, REAL, along, width

SHIFT_PREFIX = PREFIX + "shift_"
# Stricter pivots than the default, which cost no time; room for those that are delayed, in
# percent; and no ScaLAPACK at the root, which would hide its pivots.
MUMPS_OPTIONS = {"mat_mumps_cntl_1": 0.1, "mat_mumps_icntl_14": 100, "mat_mumps_icntl_13": 1}
# Exchanging rows would spoil the signs of the pivots.
SUPERLU_OPTIONS = {"mat_superlu_dist_rowperm": "NOROWPERM"}
# A pivot whose imaginary part is this share of its real one has no sign.
UNREAL = 0.1
NEGATIVE_PIVOTS = 12  # Their place in MUMPS's INFOG.


def inertia_package(ranks: int) -> str | None:
    """Only MUMPS pivots, so backward errors have to be measured. It counts only in real scalars."""
    if NATIVE != REAL:
        return "superlu_dist" if gives_superlu_pivots() else None
    return "mumps" if has_package("mumps") else "petsc" if ranks == 1 else None


class SparseFactor:
    """Of `matrix`, whose entries may change between calls; the ordering is kept. Collective.

    If `definite`, it may be Cholesky's, which is faster, and fails for an indefinite matrix.
    """

    def __init__(self, matrix: Mat, layout: Operator, fill: float, definite: bool) -> None:
        self.matrix, self.definite, self._width = matrix, definite, width(layout.dtype)
        plan = cholesky(matrix, fill)
        self._cholesky = definite and plan.method.startswith("cholmod")
        self._package = inertia_package(layout.comm.size)
        options: dict[str, object] = {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": self._package,
        }
        if self._cholesky:
            options = {name.removeprefix(PREFIX): value for name, value in plan.options.items()}
            # The simplicial factorization is LDLᵀ, and would take a negative pivot in silence.
            options[f"{'redundant_' * (plan.pc_type == 'redundant')}mat_cholmod_factor"] = (
                "supernodal"
            )
            options["pc_type"] = plan.pc_type
        elif self._package == "mumps":
            options |= MUMPS_OPTIONS | mumps_ordering(fill, layout.cols)
        elif self._package == "superlu_dist":
            options |= SUPERLU_OPTIONS
        else:
            options |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
        self._options = {SHIFT_PREFIX + name: value for name, value in options.items()}
        self._pc = PETSc.PC().create(layout.comm)
        self._pc.setOptionsPrefix(SHIFT_PREFIX)
        self._solver, self._fresh = Solver(self._pc, layout), True

    def refresh(self) -> int | None:
        """Factor the entries as they now are, and return the number of negative eigenvalues.

        A failure gives None, or shows only in the solves: the caller has to try one.
        """
        if not (self._cholesky or self._package):
            return None
        pc = self._pc
        declare_hermitian(
            self.matrix, self._cholesky, "cholmod" if self._cholesky else self._package
        )
        try:
            pc.setOperators(self.matrix)
            with default_options(self._options):
                if self._fresh:
                    pc.setFromOptions()
                set_up_now(pc)
            self._fresh = False
            if self._cholesky:
                return 0
            factor = pc.getFactorMatrix()
            negative = self._negative_pivots(factor)
            factor.destroy()
        except PETSc.Error:
            return None
        # A real form has each eigenvalue twice, unless rounding has parted one across zero.
        return None if negative is None or negative % self._width else negative // self._width

    def _negative_pivots(self, factor: Mat) -> int | None:
        # PETSc's own call would have MUMPS set small pivots aside as zero, and would refuse
        # SuperLU_DIST's for ten roundings in their imaginary parts.
        if self._package == "mumps":
            return int(factor.getMumpsInfog(NEGATIVE_PIVOTS))
        if self._package == "petsc":
            return int(factor.getInertia()[0])
        pivots = superlu_pivots(factor)
        signed = (abs(pivots.imag) < UNREAL * abs(pivots.real)).all()
        return int((pivots.real < 0).sum()) if signed else None

    def solve(self, Y: Array) -> Array:
        return self._solver.block(Y)

    def destroy(self) -> None:
        self._solver.destroy()
        self._pc.destroy()


class DenseFactor:
    """The same for a small matrix that every rank holds, by its eigenvalues. Collective."""

    def __init__(self, layout: Operator) -> None:
        self._layout = layout

    def refresh(self, upper_triangle: Array, scales: Array, added: Array) -> int:
        """With this rank's parts of a scaling that equilibrates it, and of an `added` diagonal."""
        whole = gather_rows(self._layout.comm, scales)
        scaled = upper_triangle / np.outer(whole, whole)
        scaled += np.diag(gather_rows(self._layout.comm, added / scales**2))
        values, vectors = on_root(self._layout.comm, lambda: la.eigh(scaled, lower=False))
        self._vectors = vectors / whole[:, None]
        self._values = np.where(values == 0, np.finfo(float).eps, values)
        return int((values < 0).sum())

    def solve(self, Y: Array) -> Array:
        whole = gather_rows(self._layout.comm, Y.T).T
        owned = self._vectors[slice(*self._layout.col_range)]
        return (along(whole, self._vectors.T) / self._values) @ owned.T
