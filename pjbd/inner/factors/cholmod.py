"""Cholesky's factorization by CHOLMOD through PETSc, on one rank. It takes the user's options.

PETSc turns its statuses into errors: CHOLMOD_NOT_POSDEF into that of a zero pivot, and
CHOLMOD_OUT_OF_MEMORY and CHOLMOD_TOO_LARGE into others, after which the next package is tried.
"""

from pjbd.inner.factors.factor import Need
from pjbd.inner.factors.petsc_factor import PetscFactor
from pjbd.parallel.environment.petsc_features import has_package, without_openmp_teams


class Cholmod(PetscFactor):
    name = "cholmod"

    @classmethod
    def applies(cls, need: Need) -> bool:
        return need.serial and need.definite and has_package(cls.name)

    def _set_up(self) -> int:
        with without_openmp_teams():
            return super()._set_up()

    def _options(self) -> dict[str, object]:
        # The simplicial factorization is LDLᵀ, and would take a negative pivot in silence.
        strict = {"mat_cholmod_factor": "supernodal"} if self.need.inertia else {}
        return {"mat_cholmod_print": 0, **strict}
