"""Cholesky's factorization by CHOLMOD, which runs on one rank.

PETSc turns its statuses into errors: CHOLMOD_NOT_POSDEF into that of a zero pivot, and
CHOLMOD_OUT_OF_MEMORY and CHOLMOD_TOO_LARGE into others, after which the next package is tried.
"""

from pjbd.inner.factors.factor import USUAL_BLOCK, Need
from pjbd.inner.factors.petsc_factor import PetscFactor
from pjbd.parallel.environment.petsc_features import has_package, without_openmp_teams

# Flops for each entry of a factor, below which it is made as fast without supernodes.
THIN_SUPERNODES = 150
# Entries in a column up to which the solves are faster by about a third once the supernodes are
# taken apart, and the zeros that pad them are dropped.
SHORT_COLUMNS = 100
UNPADDED = {"final_asis": False, "final_super": False, "final_resymbol": True}
# Without supernodes, a block saves less than the vectors that it adds, unless it is this small.
UNPADDED_BLOCK = 2


class Cholmod(PetscFactor):
    name = "cholmod"

    @classmethod
    def applies(cls, need: Need) -> bool:
        return need.serial and need.definite and has_package(cls.name)

    @classmethod
    def block(cls, need: Need) -> int:
        return UNPADDED_BLOCK if _unpadded(need) else USUAL_BLOCK

    def _set_up(self) -> int:
        with without_openmp_teams():
            return super()._set_up()

    def _options(self) -> dict[str, object]:
        options: dict[str, object] = {"print": 0, "supernodal_switch": THIN_SUPERNODES}
        if self.need.inertia:
            # The simplicial factorization is LDLᵀ, and would take a negative pivot in silence.
            options["factor"] = "supernodal"
        elif _unpadded(self.need):
            options |= UNPADDED
        return {f"mat_cholmod_{name}": value for name, value in options.items()}


def _unpadded(need: Need) -> bool:
    return not need.inertia and need.entries < SHORT_COLUMNS * need.layout.cols
