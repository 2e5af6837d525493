"""Cholesky's factorization by CHOLMOD, which runs on one rank.

PETSc turns its statuses into errors: CHOLMOD_NOT_POSDEF into that of a zero pivot, and
CHOLMOD_OUT_OF_MEMORY and CHOLMOD_TOO_LARGE into others, after which the next package is tried.
"""

from pjbd.inner.factors.factor import Need
from pjbd.inner.factors.petsc_factor import PetscFactor
from pjbd.parallel.environment.petsc_features import has_package, without_openmp_teams

# Flops for each entry of a factor, below which its solves are faster without supernodes.
THIN_SUPERNODES = 150


class Cholmod(PetscFactor):
    name = "cholmod"

    @classmethod
    def applies(cls, need: Need) -> bool:
        return need.serial and need.definite and has_package(cls.name)

    def _set_up(self) -> int:
        with without_openmp_teams():
            return super()._set_up()

    def _options(self) -> dict[str, object]:
        if self.need.inertia:
            # The simplicial factorization is LDLᵀ, and would take a negative pivot in silence.
            return {"mat_cholmod_print": 0, "mat_cholmod_factor": "supernodal"}
        return {"mat_cholmod_print": 0, "mat_cholmod_supernodal_switch": THIN_SUPERNODES}
