"""Whether to move a pair's rows, its columns too, or nothing. Everything here is collective."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pjbd.parallel.agree import on_root, total
from pjbd.parallel.balls import PLANE_HOPS, ball_sizes, is_plane
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator, scalar_type
from pjbd.parallel.partition.clusters import column_graph, contracted, grow_clusters, straightened
from pjbd.parallel.partition.parts import cut
from pjbd.parallel.partition.route import Move
from pjbd.parallel.partition.rows import Rows
from pjbd.parallel.runtime import MPI, Array, Mat

# A new layout takes about as long as a hundred products, so it must promise to lower their cost to
# the first share. A partition that has been found already need only reach the second.
WORTH_A_COPY, WORTH_KEEPING = 0.8, 0.9
# The basis is split like the columns, so no rank may get more than this many fair shares of them,
# or of their entries.
MOST_IMBALANCE = 1.25
# Columns in a cluster, at least. Smaller ones do not show whether the graph has separators.
LEAST_CLUSTER = 8
# Clusters, at most: in all, or for each rank if that is more. Their sizes vary, and so many of
# them add up to parts that are equal within about a tenth.
CLUSTERS, CLUSTERS_A_RANK = 16_384, 256
# Up to so many columns, a factor of a plane mesh beats multigrid on two ranks.
PLANE_COLUMNS = 150_000


def suits_one_factor(A: Mat, L: Mat) -> bool:
    """Whether this is a plane mesh of moderate size, on two ranks.

    Its factor finds its own subdomains, and needs so few products that no layout repays its making.
    With more ranks, those products may cross a network, and the traffic is worth saving.
    """
    layout = Layout(A, scalar_type(A, L))
    if layout.comm.size > 2 or layout.cols > PLANE_COLUMNS:
        return False
    # Entries that are not finite are refused later.
    with ExitStack() as scope, np.errstate(all="ignore"):
        pair = [
            scope.enter_context(destroying(Operator(M, layout.dtype), layout.comm)) for M in (A, L)
        ]
        sizes = ball_sizes(
            layout, lambda x: np.add(*(M.apply_t(M.apply(x)) for M in pair)), PLANE_HOPS
        )
    return is_plane(sizes, layout.cols)


def best_layout(pair: list[Rows], free_columns: bool) -> tuple[list[Rows], Move | None]:
    """The two matrices, and the move of their columns if they have one."""
    samples = [rows.sample() for rows in pair]
    movers = [replace(rows, moving=True) for rows in samples]
    # The cut of the columns shows only once the rows are with them. Cross products have it too.
    now = sum(min(rows.cost(), mover.cost()) for rows, mover in zip(samples, movers, strict=True))
    uncut = sum(rows.cost(most_remote=0) for rows in samples)
    if free_columns and uncut < WORTH_A_COPY * now:
        if move := _columns(samples):
            tried = [rows.beside(move) for rows in samples]
            if sum(map(Rows.cost, tried)) < WORTH_KEEPING * now:
                both = zip(pair, tried, strict=True)
                return [rows.beside(move) if new.share < 1 else new for rows, new in both], move
        elif move := _dealt(samples):
            return [_moving_if_cheaper(rows.beside(move)) for rows in pair], move
    # A rank receives each column once, however many of its rows use it.
    n = pair[0].columns.size
    return [
        replace(rows, moving=mover.cost(n) < WORTH_A_COPY * sample.cost(n))
        for rows, sample, mover in zip(pair, samples, movers, strict=True)
    ], None


def _dealt(pair: list[Rows]) -> Move | None:
    """Columns dealt out in turn, if some rank has far more than its share of their entries.

    A graph with no separators often has its hubs first, and loses nothing by any order.
    """
    columns = pair[0].columns
    comm, numbers = columns.comm, columns.indices()
    loads = np.zeros(comm.size)
    for rows in pair:
        loads += np.bincount(columns.owners(rows.local.indices), minlength=comm.size) / rows.share
    loads = total(comm, loads)
    uneven = loads.max() > MOST_IMBALANCE * loads.mean()
    return Move(comm, numbers % comm.size, numbers) if uneven else None


def _moving_if_cheaper(rows: Rows) -> Rows:
    staying = replace(rows, moving=False)
    return rows if rows.diagonal is not None or rows.cost() < staying.cost() else staying


def _columns(pair: list[Rows]) -> Move | None:
    """None if the graph has no separators, or if its parts come out unequal."""
    columns = pair[0].columns
    comm = columns.comm
    graph = column_graph(columns, *np.hstack([rows.edges() for rows in pair]))
    wanted = min(columns.size // LEAST_CLUSTER, max(CLUSTERS, CLUSTERS_A_RANK * comm.size))
    clusters, count = grow_clusters(columns, graph, wanted)
    small = contracted(columns, graph, clusters, count)
    if small is None:
        return None

    def parts_and_places() -> tuple[Array, Array]:
        # Within a rank, neighbouring clusters lie near each other in memory.
        order = reverse_cuthill_mckee(small, symmetric_mode=True)
        return cut(small, comm.size), np.argsort(order)

    parts, places = on_root(comm, parts_and_places)
    # The last entries serve the columns in no cluster, which stay on their rank.
    ranks = straightened(columns, graph, np.append(parts, comm.rank)[clusters])
    move = Move(comm, ranks, np.append(places, count)[clusters])
    most = comm.allreduce(move.new.count, MPI.MAX)
    return move if most * comm.size <= MOST_IMBALANCE * columns.size else None
