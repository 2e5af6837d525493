"""Whether to move a pair's rows, its columns too, or nothing. Everything here is collective."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pjbd.parallel.agree import on_root
from pjbd.parallel.partition.clusters import column_graph, contracted, grow_clusters
from pjbd.parallel.partition.parts import cut
from pjbd.parallel.partition.route import Move
from pjbd.parallel.partition.rows import Rows
from pjbd.parallel.runtime import MPI, Array

# A new layout takes time and a copy of the matrices, so it must lower a product's cost to this.
MOST_COST = 0.9
# The basis is split like the columns, so no rank may get more than this many fair shares of them.
MOST_IMBALANCE = 1.25
# Columns in a cluster, at least. Smaller ones do not show whether the graph has separators.
LEAST_CLUSTER = 8
# Clusters, at most: in all, or for each rank if that is more. Their sizes vary, and so many of
# them add up to parts that are equal within about a tenth.
CLUSTERS, CLUSTERS_A_RANK = 16_384, 256


def best_layout(pair: list[Rows], free_columns: bool) -> tuple[list[Rows], Move | None]:
    """The two matrices, and the move of their columns if they have one."""
    movers = [replace(rows, moving=True) for rows in pair]
    pair = [
        mover if mover.cost < MOST_COST * rows.cost else rows
        for rows, mover in zip(pair, movers, strict=True)
    ]
    goal = MOST_COST * sum(rows.cost for rows in pair)
    if free_columns and sum(rows.cost_uncut for rows in pair) < goal and (move := _columns(pair)):
        renumbered = [rows.beside(move) for rows in pair]
        if sum(rows.cost for rows in renumbered) < goal:
            return renumbered, move
    return pair, None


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
    move = Move(comm, np.append(parts, comm.rank)[clusters], np.append(places, count)[clusters])
    most = comm.allreduce(move.new.count, MPI.MAX)
    return move if most * comm.size <= MOST_IMBALANCE * columns.size else None
