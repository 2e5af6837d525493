"""The ranks in two groups, and the way of matrices and vectors to a group and back."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import broadcast
from pjbd.parallel.assembly import from_local_rows, local_rows
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Snapshot, Space
from pjbd.parallel.environment.memory import sharing_nodes
from pjbd.parallel.layout import Layout, note_numbers
from pjbd.parallel.partition.route import Exchange
from pjbd.parallel.precision import copy_precision
from pjbd.parallel.products import products_of
from pjbd.parallel.runtime import INDEX, Array, Comm, Mat, PETSc

T = TypeVar("T")


def first_share(comm: Comm) -> float:
    """The share of the ranks that the first group gets."""
    return _sizes(comm)[0] / int(comm.size)


def _sizes(comm: Comm) -> tuple[int, int]:
    return (comm.size + 1) // 2, comm.size // 2


class Halves:
    """Neighbouring ranks give their entries to one rank of a group, so a partition stays good.

    `own` is this rank's group, and `comm` its communicator. Methods are collective on all ranks.
    """

    def __init__(self, A: Layout, L: Layout, scope: ExitStack) -> None:
        self.whole, self._dtype, self._scope = A.comm, A.dtype, scope
        self._leaders = 0, _sizes(self.whole)[0]
        self.own = int(self.whole.rank >= self._leaders[1])
        self.comm = scope.enter_context(_freeing(self.whole.Split(self.own)))
        # Messages between the groups overlap with others, and must not be taken for those.
        self.between = scope.enter_context(_freeing(self.whole.Dup()))
        scope.enter_context(sharing_nodes(self.whole))
        counts: Mapping[Space, int] = {"n": A.local_cols, "m": A.local_rows, "p": L.local_rows}
        self._ways = {space: self._ways_for(count) for space, count in counts.items()}

    def _ways_for(self, count: int) -> list[Exchange]:
        """For so many items on this rank, to each group."""
        ways, whole = [], self.whole
        for leader, size in zip(self._leaders, _sizes(whole), strict=True):
            sent = np.zeros(whole.size, np.int64)
            sent[leader + whole.rank * size // whole.size] = count
            ways.append(Exchange(whole, sent))
        return ways

    def _to_own(self, ways: list[Exchange], values: Array) -> Array:
        return [way.forth(values) for way in ways][self.own]

    def copy(self, mat: Mat) -> Mat:
        """The own group's copy of a sparse matrix, which lasts as long as the groups."""
        layout, rows = Layout(mat, self._dtype), local_rows(mat, self._dtype)
        by_row, by_entry = self._ways_for(layout.local_rows), self._ways_for(rows.nnz)
        starts = np.append(0, self._to_own(by_row, np.diff(rows.indptr).astype(INDEX)).cumsum())
        indices = self._to_own(by_entry, rows.indices.astype(INDEX, copy=False))
        shape = len(starts) - 1, layout.cols
        rows = sp.csr_matrix((self._to_own(by_entry, rows.data), indices, starts), shape)
        columns = self._to_own(self._ways["n"], layout.col_numbers().astype(np.int64))
        copy = from_local_rows(rows, layout.shape, self.comm, len(columns))
        self._scope.enter_context(destroying(copy, self.comm))
        copy_precision(mat, copy)
        note_numbers(copy, self._to_own(by_row, layout.row_numbers().astype(np.int64)), columns)
        return copy

    @contextmanager
    def counting(self, mat: Mat) -> Iterator[None]:
        """The products that the other group makes with its copy count here too."""
        products = products_of(mat)
        before = np.array([products.plain, products.transposed])
        yield
        made = self.told(np.array([products.plain, products.transposed]) - before)
        products.plain, products.transposed = (before + sum(made)).tolist()

    def told(self, value: T) -> list[T]:
        """The value that each group has."""
        return [broadcast(self.between, value, leader) for leader in self._leaders]

    def spread(self, group: int, space: Space, block: Array) -> Array:
        """The rows of `block` as a group holds them. The other group gets no entries."""
        way = self._ways[space][group]
        carried = np.empty((len(block), way.arriving), self._dtype)
        for row, given in zip(carried, block, strict=True):
            row[:] = way.forth(np.ascontiguousarray(given, self._dtype))
        return carried

    def handed_out(self, states: list[Snapshot | None]) -> Snapshot | None:
        """Of one state for each group, the own one in the group's layout."""
        own = None
        for group, state in enumerate(states):
            if state:
                vectors = state.vectors.items()
                spread = {name: (s, self.spread(group, s, block)) for name, (s, block) in vectors}
                own = replace(state, vectors=spread) if group == self.own else own
        return own

    def collected(self, own: Snapshot | None) -> list[Snapshot | None]:
        """The way back."""
        vectors = own.vectors if own else {}
        # The outline has each block's length where the block was.
        lengths = {name: (space, np.array(len(block))) for name, (space, block) in vectors.items()}
        states = self.told(own and replace(own, vectors=lengths))
        nothing = np.empty(0, self._dtype)
        for group, state in enumerate(states):
            for name, (space, length) in (state.vectors if state else {}).items():
                way = self._ways[space][group]
                block = np.empty((int(length), way.sent), self._dtype)
                for i, row in enumerate(block):
                    given = vectors[name][1][i] if group == self.own else nothing
                    row[:] = way.back(np.ascontiguousarray(given, self._dtype))
                assert state is not None
                state.vectors[name] = space, block
        return states


@contextmanager
def _freeing(comm: Comm) -> Iterator[Comm]:
    """Only after work that has ended on all ranks."""
    yield comm
    if hasattr(PETSc, "garbage_cleanup"):
        PETSc.garbage_cleanup(comm)
    comm.Free()
