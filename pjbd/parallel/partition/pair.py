"""The pair that a solver is given, and the way between its vectors and the user's."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pjbd.parallel.assembly import from_local_rows, has_entries, is_dense, local_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Control, Relay, Snapshot, Space
from pjbd.parallel.layout import Layout, note_numbers
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.partition.choice import best_layout
from pjbd.parallel.partition.locality import is_scattered
from pjbd.parallel.partition.route import Move, Split
from pjbd.parallel.partition.rows import REMOTE_COST, Rows
from pjbd.parallel.precision import copy_precision
from pjbd.parallel.runtime import MPI, Array, Mat, comm_of
from pjbd.parallel.scalars import COMPLEX, REAL, width

Result = TypeVar("Result", bound=Any)

# With fewer columns, a product's messages are so short that only their number matters.
LEAST_COLUMNS = 2000
# What one exchange can count, and a 32-bit index too.
MOST_ON_A_RANK = 2**31 - 1


@dataclass(frozen=True)
class Partition:
    """A and L as the solver has them. Every method is collective."""

    A: Mat
    L: Mat
    moves: Mapping[Space, Move] = field(default_factory=dict)

    def inward(self, space: Space, local: Array) -> Array:
        """The solver's entries of a vector, or of each column of an array, from the user's."""
        return self._carried(space, local, inward=True)

    def outward(self, space: Space, local: Array) -> Array:
        """The way back."""
        return self._carried(space, local, inward=False)

    def for_user(self, result: Result, vectors: Mapping[str, Space]) -> Result:
        """The dataclass `result`, with these fields carried outward."""
        carried = {name: self.outward(s, getattr(result, name)) for name, s in vectors.items()}
        return replace(result, **carried)

    def controlled_by(self, control: Control) -> Control:
        """The solver's side of `control`, which goes on storing vectors in the user's order."""
        ways = (partial(_with_vectors, carry=carry) for carry in (self.inward, self.outward))
        return Relay(control, *ways) if self.moves else control

    def _carried(self, space: Space, local: Array, inward: bool) -> Array:
        if (move := self.moves.get(space)) is None:
            return local
        carry, split = (move.forth, move.new) if inward else (move.back, move.old)
        dtype = COMPLEX if split.comm.allreduce(np.iscomplexobj(local), MPI.LOR) else REAL
        carried = np.empty((split.count, *local.shape[1:]), dtype, order="F")
        for column, given in zip(np.atleast_2d(carried.T), np.atleast_2d(local.T), strict=True):
            column[:] = carry(given.astype(dtype, copy=False))
        return carried


def _with_vectors(state: Snapshot, carry: Callable[[Space, Array], Array]) -> Snapshot:
    vectors = {name: (s, carry(s, block.T).T) for name, (s, block) in state.vectors.items()}
    return replace(state, vectors=vectors)


@contextmanager
def partitioned(
    A: Mat, L: Mat, free_columns: bool = True, symmetric: str = ""
) -> Iterator[Partition]:
    """Collective. The pair itself, or a copy in a better layout that lasts as long as the block.

    Only rows move unless `free_columns`, as when the caller has a preconditioner for the columns.
    The matrices whose letters are in `symmetric` keep their rows in the order of their columns.
    """
    sparse = all(has_entries(M) and not is_dense(M) for M in (A, L))
    large = sparse and Layout(A).cols >= LEAST_COLUMNS
    cut, scattered = large and comm_of(A).size > 1, large and is_scattered(A, L)
    pair = _movable(A, L, symmetric) if cut or (scattered and free_columns) else None
    with ExitStack() as scope:
        yield _laid_out(A, L, pair, free_columns, scattered, scope) if pair else Partition(A, L)


def _laid_out(
    A: Mat, L: Mat, pair: list[Rows], free_columns: bool, scattered: bool, scope: ExitStack
) -> Partition:
    """It empties `pair`, whose rows would otherwise last as long as the solve."""
    comm = comm_of(A)
    pair[:], columns = best_layout(pair, free_columns, scattered)
    moves: dict[Space, Move] = {"n": columns} if columns else {}
    matrices: dict[Space, Mat] = {"m": A, "p": L}
    for space, given in matrices.items():
        rows = pair.pop(0)
        if rows.moving or columns:
            local, moves[space] = rows.moved()
            shape, count = Layout(given, local.dtype).shape, rows.columns.count
            del rows
            mat = scope.enter_context(destroying(from_local_rows(local, shape, comm, count), comm))
            copy_precision(given, mat)
            note_numbers(mat, moves[space].sources(), columns.sources() if columns else None)
            matrices[space] = mat
    return Partition(matrices["m"], matrices["p"], moves)


def _movable(A: Mat, L: Mat, symmetric: str) -> list[Rows] | None:
    comm, dtype = comm_of(A), scalar_type(A, L)
    columns = Split(comm, Layout(A, dtype).local_cols)
    pair = [
        Rows(
            local_rows(M, dtype),
            columns,
            diagonal=columns.indices() if letter in symmetric else None,
        )
        for M, letter in ((A, "A"), (L, "L"))
    ]
    entries = sum(rows.local.nnz for rows in pair)
    # The solver refuses such entries, and must name their place in the user's matrix.
    finite = all(np.isfinite(rows.local.data).all() for rows in pair)
    # So it does a symmetric matrix whose rows are not split like its columns.
    fit = finite and all(
        rows.diagonal is None or len(rows.lengths) == columns.count for rows in pair
    )
    # A layout is taken only if it costs less, which bounds the entries that a rank can receive.
    most = (REMOTE_COST + 1) * 2 * width(dtype) ** 2 * (entries + sum(len(r.lengths) for r in pair))
    short = comm.allreduce(2 * sum(int(rows.weighed.sum()) for rows in pair) - entries) > 0
    return pair if comm.allreduce(fit and most <= MOST_ON_A_RANK, MPI.LAND) and short else None
