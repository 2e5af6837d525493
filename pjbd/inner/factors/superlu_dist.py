"""LU by SuperLU_DIST, distributed over the ranks.

Its INFO tells a zero pivot from a failed allocation, and PETSc passes that on.
"""

from pjbd.inner.factors.factor import FactorFailure, Need
from pjbd.inner.factors.petsc_factor import PetscFactor
from pjbd.parallel.environment.petsc_features import (
    gives_superlu_pivots,
    has_package,
    superlu_pivots,
)
from pjbd.parallel.runtime import Array, Mat

# A pivot whose imaginary part is this share of its real one has no sign.
UNREAL = 0.1


class SuperluDist(PetscFactor):
    name, distributed = "superlu_dist", True

    @classmethod
    def applies(cls, need: Need) -> bool:
        counts = gives_superlu_pivots() or not need.inertia
        return bool(need.fill) and counts and has_package(cls.name)

    def _options(self) -> dict[str, object]:
        # Exchanging rows would spoil the signs of the pivots.
        unpivoted = {"mat_superlu_dist_rowperm": "NOROWPERM"} if self.need.inertia else {}
        return {"pc_type": "lu", **unpivoted}

    def _negative_pivots(self, factor: Mat) -> int:
        # PETSc's own call would refuse pivots with ten roundings in their imaginary parts.
        pivots = superlu_pivots(factor)
        if not (abs(pivots.imag) < UNREAL * abs(pivots.real)).all():
            raise FactorFailure(f"a pivot of {self.name} has no sign", numerical=True)
        return int((pivots.real < 0).sum())

    def solve(self, Y: Array) -> Array:
        # It overruns its buffers when the number of vectors changes.
        assert self._pc is not None
        return self._pc.solve(Y)
