"""PETSc's own LDLᵀ, which every build has. It runs on one rank, and does not pivot."""

from pjbd.inner.factors.factor import THIN_FACTOR, Need
from pjbd.inner.factors.petsc_factor import PetscFactor
from pjbd.parallel.environment.petsc_features import has_package
from pjbd.parallel.runtime import Mat
from pjbd.parallel.scalars import NATIVE, REAL


class PetscOwn(PetscFactor):
    name, simplicial = "petsc", True

    @classmethod
    def applies(cls, need: Need) -> bool:
        return need.serial and (NATIVE == REAL or not need.inertia)

    def _options(self) -> dict[str, object]:
        # PETSc's nested dissection cuts along breadth-first searches, which suits only a mesh.
        thin = self.need.entries < THIN_FACTOR * self.layout.cols
        minimum_degree = "amd" if has_package("cholmod") else "qmd"
        return {
            "pc_type": "cholesky" if self.symmetric else "lu",
            "pc_factor_mat_ordering_type": minimum_degree if thin else "nd",
            # The default is an absolute size, and would reject a small column.
            "pc_factor_zeropivot": 0.0,
        }

    def _negative_pivots(self, factor: Mat) -> int:
        return int(factor.getInertia()[0])
