"""The orthogonal projection onto a space whose basis is known only to the error of a solve."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from pjbd.parallel.agree import row_norms, total
from pjbd.parallel.runtime import Array, Comm
from pjbd.parallel.scalars import along
from pjbd.parallel.triangle import triangle

# A basis is mended at most so many times, until it is this close to its space.
MENDINGS, CLOSE = 2, 1e-8
# One that stays further off than this may leave a part in a vector that a user would notice.
DOUBTFUL = 1e-6

# Takes each row of a block back into the space, in place.
Mend = Callable[[Array], None]


class Projection:
    """Onto the span of the rows of `basis`, which it overwrites. Methods are collective.

    Among columns of very unequal length the rows are nearly parallel, and making them orthonormal
    magnifies their errors. A random combination of them shows whether they then need to be mended.
    """

    def __init__(self, comm: Comm, basis: Array, mend: Mend | None = None) -> None:
        self._comm, self._basis, error = comm, basis, 0.0
        for repeated in range(MENDINGS + 1 if len(basis) else 0):
            if repeated and mend:
                mend(self._basis)
            R = comm.bcast(triangle(comm, [self._basis.T]))
            self._basis = la.solve_triangular(
                R, self._basis, "T", overwrite_b=True, check_finite=False
            )
            if mend and (error := self._distance(mend)) <= CLOSE:
                break
        self.doubtful = not error <= DOUBTFUL

    def _distance(self, mend: Mend) -> float:
        probe = np.random.default_rng(0).standard_normal((1, len(self._basis))) @ self._basis
        mend(mended := probe.copy())
        return float(row_norms(self._comm, mended - probe)[0])

    def __call__(self, Y: Array) -> Array:
        """Of a vector, or of each row."""
        return total(self._comm, along(Y, self._basis)) @ self._basis

    def remove(self, Y: Array) -> Array:
        """What is left of it. A second pass takes off the rounding of a large part."""
        Y = Y - self(Y)
        return Y - self(Y)
