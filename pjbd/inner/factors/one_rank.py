"""A sparse factor that rank 0 keeps alone, while the rest of the work is split over all ranks.

A thin factor is read at the speed of memory, and a distributed package solves with it several
times more slowly than a serial one.
"""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from pjbd.inner.factors.factor import Factor, FactorFailure, Hermitian, Need
from pjbd.inner.prediction.costs import Cost, Costs
from pjbd.parallel.agree import on_root
from pjbd.parallel.assembly import from_csr
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.environment.petsc_features import csr_arrays
from pjbd.parallel.runtime import INDEX, MPI, Array, Mat, comm_of

# Rank 0 holds so many whole vectors at a time. A larger block would save little more.
MOST_VECTORS = 8


class OnOneRank(Factor):
    serial: type[Factor]

    def __init__(self, need: Need) -> None:
        super().__init__(need)
        self._counts = np.array(self.layout.comm.allgather(self.layout.local_cols))
        # Asking for the free memory is collective, so rank 0 cannot leave it until it needs it.
        memory: Any = SimpleNamespace(limit=need.memory.limit if need.inertia else np.inf)
        self._factor = self.serial(replace(_serial(need), memory=memory))

    @classmethod
    def applies(cls, need: Need) -> bool:
        return bool(need.fill) and need.layout.comm.size > 1 and cls.serial.applies(_serial(need))

    @classmethod
    def cost(cls, need: Need, costs: Costs) -> Cost:
        alone = cls.serial.cost(_serial(need), replace(costs, ranks=1))
        return Cost(alone.setup, alone.solve + costs.gathering())

    @classmethod
    def bytes_on_a_rank(cls, need: Need) -> float:
        return cls.serial.bytes_on_a_rank(_serial(need))

    @classmethod
    def block(cls, need: Need) -> int:
        return cls.serial.block(_serial(need))

    @classmethod
    def foreseen_entries(cls, need: Need, matrix: Hermitian) -> float:
        comm = need.layout.comm
        with destroying(matrix.sparse(), comm) as mat:
            whole = _gathered(mat)
            return on_root(comm, lambda: cls.serial.foreseen_entries(_serial(need), whole))

    @property
    def method(self) -> str:
        return f"{self.name} on one rank"

    def factorize(self, matrix: Hermitian) -> int:
        self.matrix = matrix.sparse(self.matrix)
        whole = _gathered(self.matrix)

        def attempt() -> tuple[int, float, tuple[str, bool] | None]:
            try:
                return self._factor.factorize(whole), self._factor.entries, None
            except FactorFailure as failure:
                return 0, 0.0, (str(failure), failure.numerical)

        count, self.entries, failure = on_root(self.layout.comm, attempt)
        if failure:
            raise FactorFailure(*failure)
        return count

    def solve(self, Y: Array) -> Array:
        X = np.array(Y, self.layout.dtype, order="C")
        for first in range(0, len(X), MOST_VECTORS):
            self._solve_in_place(X[first : first + MOST_VECTORS])
        return X

    def _solve_in_place(self, X: Array) -> None:
        """Each vector travels by itself, which spares rank 0 two transpositions of the block."""
        comm = self.layout.comm
        whole = np.empty((len(X), self.layout.cols * (comm.rank == 0)), X.dtype)
        for local, vector in zip(X, whole, strict=True):
            comm.Gatherv(local, [vector, self._counts])
        if comm.rank == 0:
            whole = np.ascontiguousarray(self._factor.solve(whole), X.dtype)
        for local, vector in zip(X, whole, strict=True):
            comm.Scatterv([vector, self._counts], local)

    def destroy(self) -> None:
        self._factor.destroy()
        super().destroy()


@cache
def on_one_rank(serial: type[Factor]) -> type[Factor]:
    shared = {"serial": serial, "name": serial.name, "simplicial": serial.simplicial}
    return type(f"{serial.__name__}OnOneRank", (OnOneRank,), shared)


def _gathered(matrix: Mat) -> Any:
    """Collective. On rank 0, a `Hermitian` that has only a sparse form."""
    blocks = comm_of(matrix).gather(csr_arrays(matrix))

    def whole(earlier: Mat = None) -> Mat:
        starts, indices, data = zip(*blocks, strict=True)
        lengths = np.concatenate([np.diff(each) for each in starts])
        rows = np.append(0, lengths.cumsum()).astype(INDEX), *map(np.concatenate, (indices, data))
        if earlier is None:
            return from_csr(rows, matrix.getSize(), matrix.getBlockSize(), MPI.COMM_SELF)
        earlier.setValuesCSR(*rows)
        earlier.assemble()
        return earlier

    return SimpleNamespace(sparse=whole)


def _serial(need: Need) -> Need:
    n = need.layout.cols
    sizes = {"cols": n, "local_cols": n, "col_range": (0, n)}
    layout: Any = SimpleNamespace(comm=MPI.COMM_SELF, dtype=need.layout.dtype, **sizes)
    # No other rank sees these orderings, so they are kept apart from those that all ranks share.
    return replace(need, layout=layout, orderings=need.orderings.setdefault(OnOneRank, {}))
