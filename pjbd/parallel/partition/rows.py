"""A sparse matrix on its way to a new layout: where its rows belong, and what a product costs.

Every method is collective.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import total
from pjbd.parallel.partition.route import Move, Split
from pjbd.parallel.runtime import INDEX, Array

# A longer row reaches many ranks under any layout. It stays where it is, and is not weighed.
LONGEST_ROW = 128
# An entry whose column is on another rank counts as this many. It causes traffic, and multigrid
# coarsens and smooths less well across it.
REMOTE_COST = 5
# Finite elements repeat each pattern in many rows. A sample with this many entries for each column
# misses hardly a column.
ENTRIES_A_COLUMN = 16


@dataclass(frozen=True)
class Rows:
    local: Any  # This rank's rows in CSR form, with sorted indices.
    columns: Split
    moving: bool = False  # Whether each row is to go to its columns.
    share: float = 1.0  # That of the matrix's rows, if these are a sample.
    diagonal: Array | None = None  # In a symmetric matrix, the column that each row must follow.

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.local.indptr)

    @cached_property
    def weighed(self) -> Array:
        """The lengths, with 0 for the long rows."""
        return np.where(self.lengths > LONGEST_ROW, 0, self.lengths)

    @cached_property
    def _middles(self) -> Array:
        """Each row's median column. If a rank has most of a row's columns, it has this one."""
        if self.diagonal is not None:
            return self.diagonal
        middles, short = np.full(len(self.lengths), -1, INDEX), self.weighed > 0
        middles[short] = self.local.indices[(self.local.indptr[:-1] + self.lengths // 2)[short]]
        return middles

    @cached_property
    def _targets(self) -> Array:
        targets = np.full(len(self.lengths), self.columns.comm.rank)
        if self.moving:
            targets[self._middles >= 0] = self.columns.owners(self._middles[self._middles >= 0])
        return targets

    @cached_property
    def _loads(self) -> Array:
        """For each rank, the entries that it would hold, and those of them that are remote."""
        first, last = (np.repeat(end, self.lengths) for end in self.columns.runs(self._targets))
        remote = np.flatnonzero((self.local.indices < first) | (self.local.indices >= last))
        counts = np.diff(np.searchsorted(remote, self.local.indptr)) * (self.weighed > 0)
        comm = self.columns.comm
        return total(
            comm,
            np.array([np.bincount(self._targets, w, comm.size) for w in (self.weighed, counts)]),
        )

    def cost(self, most_remote: float = np.inf) -> float:
        """That of a product on the busiest rank, in entries. At most so many count as remote."""
        entries, remote = self._loads / self.share
        return float((entries + (REMOTE_COST - 1) * np.minimum(remote, most_remote)).max())

    def sample(self) -> "Rows":
        """Enough of the rows to judge a layout by."""
        comm = self.columns.comm
        entries = comm.allreduce(int(self.weighed.sum()))
        if entries <= (wanted := ENTRIES_A_COLUMN * self.columns.size):
            return self
        chosen = Split(comm, len(self.lengths)).sample(wanted / entries)
        diagonal = None if self.diagonal is None else self.diagonal[chosen]
        return replace(self, local=self.local[chosen], share=wanted / entries, diagonal=diagonal)

    def edges(self) -> Array:
        """Pairs of columns that follow each other in a row, as two rows. Not collective."""
        indices = self.local.indices.astype(INDEX, copy=False)
        followed = np.repeat(self.weighed > 0, self.lengths)
        followed[self.local.indptr[1:][self.lengths > 0] - 1] = False
        return np.array([indices[followed], indices[1:][followed[:-1]]])

    def beside(self, move: Move) -> "Rows":
        """The rows that go with the columns after their `move`."""
        numbers = move.back(move.new.indices())
        indices = move.old.look_up(numbers, self.local.indices.astype(INDEX, copy=False))
        local = sp.csr_matrix(
            (self.local.data.copy(), indices, self.local.indptr), self.local.shape
        )
        local.sort_indices()
        diagonal = None if self.diagonal is None else numbers[self.diagonal - move.old.start]
        return replace(self, local=local, columns=move.new, moving=True, diagonal=diagonal)

    def moved(self) -> tuple[Any, Move]:
        """This rank's new rows, in the order of their columns, and how they came."""
        move = Move(self.columns.comm, self._targets, self._middles)
        return move.forth_rows(self.local), move
