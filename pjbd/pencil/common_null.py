"""The common null space of A and L, which every projection is kept clear of.

A small one is held as a basis, and removed. A large one is only known to be there: the inner
solver then damps it, as LSQR never looks where C is zero.
"""

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.gram_schmidt import orthogonalize, pivot_columns
from pjbd.parallel.runtime import MPI, Array
from pjbd.parallel.scalars import along
from pjbd.pencil.normal import Product
from pjbd.pencil.operands import Operand

# A basis is held if it has at most this many vectors, each of which costs a solve to find, or at
# most this many entries, which then cost no more than the call that removes them.
MOST_VECTORS, MOST_ENTRIES = 16, 400_000


class CommonNull:
    """Methods are collective. `rank` is that of [A; L], or an upper bound if `implicit`."""

    def __init__(self, A: Operand, L: Operand, dropped: int = 0) -> None:
        self.comm, self._cols = A.comm, A.cols
        # Columns that are zero in both matrices take no part: every z is zero there.
        self.used: Array = (A.column_norms > A.zero_level) | (L.column_norms > L.zero_level)
        nonzero = (A.column_norms > 0) | (L.column_norms > 0)
        counts = total(self.comm, np.array([self.used.sum(), nonzero.sum()]))
        self.columns = A.cols - int(counts[0])
        self._masks = bool(counts[1] > counts[0])
        self._most_rank = A.rank_bound + L.rank_bound
        self._room = max(MOST_VECTORS, MOST_ENTRIES // A.cols)
        # The rows are null vectors times `_metric`, and orthonormal.
        self._basis, self._metric = np.empty((0, A.local_cols), A.dtype), np.ones(A.local_cols)
        self._least = max(int(counts[0]) - self._most_rank, 0)
        self.implicit = self._least > self._room  # It is too large for a basis to be held.
        self.dropped = dropped  # Dependent columns that were taken out of the user's pair.
        self.known = False  # It has been looked for, and nothing more is added.

    @property
    def dimension(self) -> int:
        """Not collective. With the zero columns; a lower bound if `implicit`."""
        return self.columns + (self._least if self.implicit else len(self._basis))

    @property
    def rank(self) -> int:
        """Not collective."""
        return self._cols - self.dimension

    @property
    def present(self) -> bool:
        """Not collective. Whether vectors have to be kept clear of it."""
        return self.implicit or self._masks or len(self._basis) > 0

    def notes(self, parts: int = 1) -> list[str]:
        """Not collective. So many `parts` of the columns make one of the user's."""
        if not self.dimension + self.dropped:
            return []
        size = f"{'at least ' * self.implicit}{-(-(self.dimension + self.dropped) // parts)}"
        zero = self.columns // parts
        columns = f" ({zero} of the columns are zero in both)" * bool(zero)
        return [
            f"A and L have a common null space of dimension {size}{columns}. The pair was solved "
            "on its orthogonal complement, so x has no part in it"
        ]

    def add(self, vector: Array, metric: Array) -> None:
        """Take in one more null vector. The first call's `metric` says what is orthogonal."""
        if not len(self._basis):
            self._metric = metric
        w = vector * self._metric
        size = orthogonalize(self.comm, self._basis, w)[1]
        if size and len(self._basis) < self._room:
            self._basis = np.vstack([self._basis, w / size])
        else:
            self._least = max(self._least, len(self._basis) + bool(size))
            # From now on it is only known to be there.
            self._basis, self.implicit = self._basis[:0], True

    def remove(self, z: Array) -> Array:
        """z, or each of its rows, less its part in the null space that is held."""
        return self._beside(z * self._metric) / self._metric if self.present else z

    def remove_from_gradient(self, y: Array) -> Array:
        """The transpose of `remove`."""
        return self._beside(y / self._metric) * self._metric if self.present else y

    def _beside(self, w: Array) -> Array:
        w = w * self.used
        return w - total(self.comm, along(w, self._basis)) @ self._basis if len(self._basis) else w

    @property
    def vectors(self) -> Array:
        """Not collective. The null vectors that are held."""
        return self._basis / self._metric

    def pivots(self) -> Array:
        """A mask of columns without which the pair has full rank, and keeps its values.

        Of the columns that the null vectors involve, those are taken that they involve most.
        """
        first = self.comm.scan(len(self.used)) - len(self.used)
        own = first + np.arange(len(self.used))
        return ~self.used | np.isin(own, pivot_columns(self.comm, self._basis))

    def guard(
        self, inverse: Product, gram: Product | None = None, commuting: bool = False
    ) -> Product:
        """A preconditioner that stays out of the null space.

        M⁻¹ magnifies whatever rounding leaves there. With `gram` for CᵀC, M⁻¹CᵀC M⁻¹ does not.
        If M and CᵀC are `commuting`, the product comes last, and leaves least there.
        """

        def guarded(y: Array) -> Array:
            return self.remove(inverse(self.remove_from_gradient(y)))

        if gram is None:
            return guarded
        if commuting:
            return lambda y: self.remove(gram(guarded(guarded(y))))
        return lambda y: guarded(gram(guarded(y)))

    def unevenness(self) -> float:
        """The longest column over the shortest, in the metric in which the basis is orthonormal."""
        lengths = self._metric[self.used]
        longest = self.comm.allreduce(lengths.max(initial=0), MPI.MAX)
        return float(longest / self.comm.allreduce(lengths.min(initial=np.inf), MPI.MIN))
