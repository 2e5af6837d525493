"""Whether to move a pair's rows, its columns too, or nothing. Everything here is collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from pjbd.parallel.agree import on_root, total
from pjbd.parallel.partition.clusters import (
    column_graph,
    contracted,
    grow_clusters,
    straightened,
    without_hubs,
)
from pjbd.parallel.partition.locality import banded_move
from pjbd.parallel.partition.parts import cut
from pjbd.parallel.partition.route import Move, Split
from pjbd.parallel.partition.rows import Rows
from pjbd.parallel.runtime import INDEX, Array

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


def best_layout(
    pair: list[Rows], free_columns: bool, scattered: bool
) -> tuple[list[Rows], Move | None]:
    """The two matrices, and the move of their columns if they have one.

    A `scattered` pair gains by a new order within the ranks, whatever the partition saves.
    """
    columns, samples = pair[0].columns, [rows.sample() for rows in pair]
    both = [(rows, replace(rows, moving=True)) for rows in samples]
    # The cut of the columns shows only once the rows are with them. Cross products have it too.
    now = np.inf if scattered else sum(min(rows.cost(), mover.cost()) for rows, mover in both)
    if free_columns and (
        scattered or sum(rows.cost(most_remote=0) for rows in samples) < WORTH_A_COPY * now
    ):
        graph = column_graph(columns, *np.hstack([rows.edges() for rows in samples]))
        degrees, graph = np.diff(graph.indptr), without_hubs(columns, graph)
        if (ranks := _parts(columns, graph)) is not None:
            move = banded_move(columns, graph, degrees, ranks)
            if scattered or sum(rows.beside(move).cost() for rows in samples) < WORTH_KEEPING * now:
                return [rows.beside(move) for rows in pair], move
        elif scattered or _is_uneven(samples):
            # A graph with no separators loses nothing if its columns are dealt out in turn.
            # Nor has it a banded order, so the degrees alone decide.
            move = Move(columns.comm, columns.indices() % columns.comm.size, degrees.astype(INDEX))
            return [_moving_if_cheaper(rows.beside(move)) for rows in pair], move
    # A rank receives each column once, however many of its rows use it.
    n = pair[0].columns.size
    return [
        replace(rows, moving=mover.cost(n) < WORTH_A_COPY * sample.cost(n))
        for rows, (sample, mover) in zip(pair, both, strict=True)
    ], None


def _is_uneven(pair: list[Rows]) -> bool:
    """Whether some rank's columns have far more than their share of entries, as hubs do."""
    columns, comm = pair[0].columns, pair[0].columns.comm
    loads = np.zeros(comm.size)
    for rows in pair:
        loads += np.bincount(columns.owners(rows.local.indices), minlength=comm.size) / rows.share
    loads = total(comm, loads)
    return bool(loads.max() > MOST_IMBALANCE * loads.mean())


def _moving_if_cheaper(rows: Rows) -> Rows:
    staying = replace(rows, moving=False)
    return rows if rows.diagonal is not None or rows.cost() < staying.cost() else staying


def _parts(columns: Split, graph: Any) -> Array | None:
    """Each column's rank; None if the graph has no separators, or its parts come out unequal."""
    comm = columns.comm
    if comm.size == 1:
        return np.zeros(columns.count, np.intc)
    wanted = min(columns.size // LEAST_CLUSTER, max(CLUSTERS, CLUSTERS_A_RANK * comm.size))
    clusters, count = grow_clusters(columns, graph, wanted)
    if (small := contracted(columns, graph, clusters, count)) is None:
        return None
    parts = on_root(comm, lambda: cut(small, comm.size))
    # The last entry serves the columns in no cluster, which stay on their rank.
    ranks = straightened(columns, graph, np.append(parts, comm.rank)[clusters])
    most = total(comm, np.bincount(ranks, minlength=comm.size)).max()
    return ranks if most * comm.size <= MOST_IMBALANCE * columns.size else None
