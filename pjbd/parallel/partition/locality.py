"""The order of the columns within a rank. Everything here is collective.

In no useful order, nearly every entry of a large matrix misses the cache, and multigrid coarsens
irregularly. A solve then takes up to three times as long, on one rank as on many.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pjbd.parallel.cleanup import destroying
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator, scalar_type
from pjbd.parallel.partition.route import Move, Split
from pjbd.parallel.partition.rows import Rows
from pjbd.parallel.runtime import Array, Mat, comm_of

# A vector with fewer entries stays in the cache in any order.
CACHED_COLUMNS = 20_000
# The consecutive rows whose columns are looked at, and the columns in a line of the cache.
WINDOW, LINE = 256, 8
# A gap between those columns is wide if it has this share of the mean gap. A mesh in any good order
# has a few wide gaps. In a random order, four in five are wide; or one in three, if each node
# keeps its three unknowns together.
WIDE_GAP, MOST_WIDE = 0.25, 0.2
# Where the degrees deviate by this share of their mean, as beside hubs, a product loses a third of
# its time to mispredicted ends of rows. Each run of so many columns is then sorted by degree.
UNEVEN, RUN = 0.7, 4096


def is_scattered(A: Mat, L: Mat) -> bool:
    """Whether consecutive rows have their columns all over a vector that is too long to cache."""
    comm, n, dtype = comm_of(A), Layout(A).cols, scalar_type(A, L)
    if n < CACHED_COLUMNS:
        return False
    touched = _touched(A, dtype) | _touched(L, dtype)
    count, gaps = comm.allreduce(int(touched.sum())), np.diff(np.flatnonzero(touched))
    wide = np.count_nonzero(gaps > max(WIDE_GAP * n / max(count, 1), LINE))
    return bool(comm.allreduce(wide) > MOST_WIDE * count)


def _touched(mat: Mat, dtype: np.dtype) -> Array:
    """Which of this rank's columns have an entry in a window of consecutive rows."""
    with destroying(Operator(mat, dtype), comm_of(mat)) as M:
        places = np.arange(*M.row_range) - M.rows // 3
        inside, weights = (places >= 0) & (places < WINDOW), np.zeros(M.local_rows)
        weights[inside] = np.log(places[inside] + 2)  # Unequal ones keep the sums from cancelling.
        return np.asarray(M.apply_t(weights) != 0)


def banded_move(columns: Split, graph: Any, degrees: Array, ranks: Array) -> Move:
    """The columns go to these ranks, and each puts its own in Cuthill and McKee's order."""
    move = Move(columns.comm, ranks, columns.indices())
    degrees = move.forth(degrees.astype(np.intc))
    if columns.comm.size > 1:
        arrived = Rows(graph, columns, diagonal=columns.indices()).beside(move).moved()[0]
        graph = arrived[:, move.new.start : move.new.start + move.new.count]
    if move.new.count:
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        if degrees.std() > UNEVEN * degrees.mean():
            order = order[np.lexsort((degrees[order], np.arange(len(order)) // RUN))]
        move.order = move.order[order]
    return move
