"""The graph of a pair's columns, contracted to one that is small enough for a single rank.

Everything here is collective.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.partition.route import Route, Split
from pjbd.parallel.runtime import INDEX, Array

# A column with this many times the mean number of neighbours would join distant regions, so it
# loses its edges.
HUB = 20
# Contraction leaves a mesh at most a quarter of its edges, and a graph with no separators over
# half. This share lies between them.
MOST_EDGES_LEFT = 0.4
# The clusters of a mesh have 6 to 30 neighbours. This limit bounds what is gathered.
MOST_NEIGHBOURS = 64
# Two sweeps shorten the borders by about a tenth, and more add little.
STRAIGHTENINGS = 2


def column_graph(columns: Split, first: Array, second: Array) -> Any:
    """This rank's rows of the symmetric matrix that counts the edges from `first` to `second`."""
    one_way = _summed(columns, first, second, np.ones(len(first), np.float32))
    starts = np.repeat(columns.indices(), np.diff(one_way.indptr))
    return one_way + _summed(columns, one_way.indices.astype(INDEX), starts, one_way.data)


def _summed(columns: Split, first: Array, second: Array, weights: Array) -> Any:
    route, places = columns.send(first)
    entries = route.forth(weights), (places, route.forth(second))
    return sp.csr_matrix(entries, (columns.count, columns.size))


def without_hubs(columns: Split, graph: Any) -> Any:
    degrees = np.diff(graph.indptr)
    edges, joined = columns.comm.allreduce(np.array([graph.nnz, np.count_nonzero(degrees)]))
    hubs = degrees * joined > HUB * edges
    if not columns.comm.allreduce(int(hubs.sum())):
        return graph
    graph = graph.copy()
    graph.data[np.repeat(hubs, degrees) | columns.look_up(hubs, graph.indices.astype(INDEX))] = 0
    graph.eliminate_zeros()
    return graph


def grow_clusters(columns: Split, graph: Any, wanted: int) -> tuple[Array, int]:
    """For each column the nearest of about `wanted` scattered seeds, or −1; and their count."""
    comm = columns.comm
    front = np.flatnonzero(columns.sample(wanted / columns.size))
    seeds, clusters = Split(comm, len(front)), np.full(columns.count, -1, INDEX)
    clusters[front] = seeds.indices()
    while comm.allreduce(len(front)):
        rows = graph[front]
        route, places = columns.send(rows.indices.astype(INDEX))
        offers = route.forth(np.repeat(clusters[front], np.diff(rows.indptr)))
        free = clusters[places] < 0
        places, tickets = places[free], np.arange(np.count_nonzero(free), dtype=INDEX)
        # Of the offers to one column, the one whose ticket is left there is taken.
        clusters[places] = tickets
        taken = clusters[places] == tickets
        clusters[front := places[taken]] = offers[free][taken]
    return clusters, seeds.size


def contracted(columns: Split, graph: Any, clusters: Array, count: int) -> Any:
    """The graph of the clusters, whole on rank 0 and empty elsewhere; None with no separators."""
    comm = columns.comm
    own = np.repeat(clusters, np.diff(graph.indptr))
    other = columns.look_up(clusters, graph.indices.astype(INDEX))
    between = (own != other) & (own >= 0) & (other >= 0)
    own, other, weights = own[between], other[between], graph.data[between]
    # Every rank first sums the edges of some of the clusters.
    route = Route(comm, own % comm.size)
    weights, own, other = map(route.forth, (weights, own, other))
    share = sp.csr_matrix((weights, (own, other)), (count, count)).tocoo()
    left, before = comm.allreduce(np.array([share.nnz, graph.nnz]))
    if not count or left > min(MOST_EDGES_LEFT * before, MOST_NEIGHBOURS * count):
        return None
    route = Route(comm, np.zeros(share.nnz, np.intc))
    weights, own, other = map(route.forth, (share.data, share.row, share.col))
    return sp.csr_matrix((weights, (own, other)), (count, count))


def straightened(columns: Split, graph: Any, ranks: Array) -> Array:
    """The clusters leave ragged borders. A column whose edges mostly lead abroad follows one."""
    ends = np.repeat(np.arange(columns.count), np.diff(graph.indptr))
    ranks, weights = ranks.astype(np.intc), graph.sum(axis=1).A1
    at_neighbours = columns.reader(graph.indices.astype(INDEX, copy=False))
    for _ in range(STRAIGHTENINGS):
        others = at_neighbours(ranks)
        abroad = np.flatnonzero(others != ranks[ends])
        leaving = 2 * np.bincount(ends[abroad], graph.data[abroad], columns.count) > weights
        followed = abroad[leaving[ends[abroad]]]
        ranks[ends[followed]] = others[followed]
    return ranks
