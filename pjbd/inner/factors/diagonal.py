"""A diagonal matrix is its own factor, and a solve with it sends nothing."""

import numpy as np

from pjbd.inner.factors.factor import Factor, FactorFailure, Hermitian, Need
from pjbd.inner.petsc_pc import PREFIX
from pjbd.inner.prediction.costs import Cost, Costs
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.environment.petsc_features import user_options
from pjbd.parallel.runtime import Array


class DiagonalFactor(Factor):
    name, distributed, least_spread = "diagonal", True, 0

    @classmethod
    def applies(cls, need: Need) -> bool:
        # The user's options are for a factor of PETSc's.
        return need.fill is not None and need.fill.diagonal and not user_options(PREFIX)

    @classmethod
    def cost(cls, need: Need, costs: Costs) -> Cost:
        return Cost(costs.scaling(), costs.scaling())

    @classmethod
    def block(cls, need: Need) -> int:
        return 1

    def factorize(self, matrix: Hermitian) -> int:
        layout, self.matrix = self.layout, matrix.sparse(self.matrix)
        self._pivots = local_rows(self.matrix, layout.dtype).diagonal(layout.col_range[0]).real
        zero, negative = layout.comm.allreduce(
            np.array([np.count_nonzero(self._pivots == 0), np.count_nonzero(self._pivots < 0)])
        )
        if zero or (negative and self.need.definite):
            kind = "singular" if zero else "not definite"
            raise FactorFailure(f"the diagonal matrix is {kind}", numerical=True)
        return int(negative)

    def solve(self, Y: Array) -> Array:
        return Y / self._pivots
