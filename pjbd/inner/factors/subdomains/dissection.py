"""Cutting the graph of a sparse Hermitian matrix into subdomains, and bringing each to its rank."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from pjbd.parallel.agree import on_root
from pjbd.parallel.environment.cholmod import bisection
from pjbd.parallel.layout import Layout
from pjbd.parallel.partition.choice import MOST_IMBALANCE
from pjbd.parallel.partition.route import Exchange
from pjbd.parallel.runtime import Array

# Columns that stay on their ranks save so much traffic that the interface may be this much larger.
WORTH_STAYING = 1.5
# In a solid mesh, the square of a separator exceeds this multiple of the vertices. The work that
# goes with it then repays a slower search for a smaller one.
SOLID = 8


def dissect(graph: Any, count: int) -> list[Array]:
    """The vertices of so many subdomains that no edge joins, and then those of the interface.

    The graph is halved again and again, at a level of a breadth-first search or by METIS.
    Neighbours stay near each other in that search's order, which also speeds up the factorization.
    """
    n = graph.shape[0]
    if not n:
        return [np.arange(0)] * (count + 1)
    orders = [breadth_first_order(graph, 0, return_predecessors=False)]
    if len(orders[0]) < n:
        orders = [reverse_cuthill_mckee(graph, symmetric_mode=True)]
    elif count > 1:
        # The levels about a far vertex are thin, and often much thinner from one of the two ends.
        for _ in range(2):
            orders.append(breadth_first_order(graph, orders[-1][-1], return_predecessors=False))
    if count == 1:
        return [orders[0], orders[0][:0]]
    counts = count // 2, count - count // 2
    halvings = [_halved(graph, order, n * counts[0] // count) for order in orders[-2:]]
    if not count % 2 and min(len(parts[-1]) for parts in halvings) ** 2 > SOLID * n:
        halvings += _by_metis(graph, orders[-1])
    *halves, separator = min(halvings, key=lambda parts: len(parts[-1]))
    subdomains, interface = [], [separator]
    for half, within in zip(halves, counts, strict=True):
        if within == 1:
            subdomains.append(half)
        else:
            *parts, between = (half[each] for each in dissect(graph[half][:, half], within))
            subdomains, interface = subdomains + parts, [*interface, between]
    return [*subdomains, np.concatenate(interface)]


def _halved(graph: Any, order: Array, size: int) -> tuple[Array, Array, Array]:
    """The first so many vertices but those that touch the rest, the rest, and those between."""
    first, second = np.split(order, [size])
    beyond = np.bincount(second, minlength=len(order)).astype(float)
    touching = (graph @ beyond + graph.T @ beyond)[first] > 0  # A zero may be stored on one side.
    return first[~touching], second, first[touching]


def _by_metis(graph: Any, order: Array) -> list[tuple[Array, Array, Array]]:
    """The same for two equal halves, if METIS is at hand and finds such."""
    if (sides := bisection(graph + graph.T)) is None:
        return []
    first, second, between = (order[sides[order] == side] for side in range(3))
    even = 2 * max(len(first), len(second)) <= MOST_IMBALANCE * len(order)
    return [(first, second, between)] * even


def along_ranks(graph: Any, counts: list[int], most: float) -> list[Array] | None:
    """The same if each rank keeps so many vertices; None if the interface then exceeds `most`."""
    ends, edges = np.cumsum(counts), graph.tocoo(copy=False)
    earlier, later = np.minimum(edges.row, edges.col), np.maximum(edges.row, edges.col)
    between = np.zeros(ends[-1], bool)
    between[earlier[later >= np.repeat(ends, counts)[earlier]]] = True
    if between.sum() > most:
        return None
    inner = np.flatnonzero(~between)
    return [*np.split(inner, np.searchsorted(inner, ends[:-1])), np.flatnonzero(between)]


class Dissection:
    """For the matrices with the pattern of this rank's CSR `rows`. Methods are collective.

    A rank gets the columns of its subdomain, and those of the interface that they touch: its
    `border`, which comes first. The entries of a vector on the interface stay with their owners.
    """

    order: Array | None = None  # That in which a factor has eliminated the columns.

    def __init__(self, layout: Layout, rows: Any) -> None:
        comm, n = layout.comm, layout.cols
        self._comm, patterns = comm, comm.gather((np.diff(rows.indptr), rows.indices))

        def parts() -> list[Array]:
            lengths, indices = map(np.concatenate, zip(*patterns, strict=True))
            arrays = np.ones(len(indices)), indices, np.append(0, lengths.cumsum())
            graph, counts = sp.csr_matrix(arrays, (n, n)), [len(each) for each, _ in patterns]
            best = dissect(graph, comm.size)
            if comm.size == 1 or max(counts) * comm.size > MOST_IMBALANCE * n:
                return best
            return along_ranks(graph, counts, WORTH_STAYING * len(best[-1])) or best

        *subdomains, self._interface = on_root(comm, parts)
        self.interface_size, (first, last) = len(self._interface), layout.col_range
        # The local columns in the order of sending, and what arrives in the subdomain's order.
        sent = [each[(each >= first) & (each < last)] for each in subdomains]
        self._sent, self._own = np.concatenate(sent) - first, subdomains[comm.rank]
        self._counts = np.array([len(each) for each in sent])
        self._stays = not comm.allreduce(len(self._sent) - len(sent[comm.rank]))
        self._exchange, self._local_length = Exchange(comm, self._counts), last - first
        arriving = self._exchange.forth(self._sent + first)
        self._arrivals = _places(arriving, n)[self._own]
        # The local columns that lie on the interface, and their places there.
        self.kept_places = np.flatnonzero((self._interface >= first) & (self._interface < last))
        self.kept = self._interface[self.kept_places] - first

    def matrices(self, rows: Any) -> tuple[Any, Any]:
        """The subdomain's matrix with its border, whose upper right block is left out; and the
        block of the interface, on every rank."""
        n, inside = rows.shape[1], self._moved(rows[self._sent])
        own_block = self._comm.allgather((self.kept_places, rows[self.kept][:, self._interface]))
        places, blocks = zip(*own_block, strict=True)
        block = sp.vstack(blocks, "csr")[np.argsort(np.concatenate(places))]
        touched = np.zeros(n, bool)
        touched[inside.indices] = True
        self.border = np.flatnonzero(touched[self._interface])
        numbers = _places(np.concatenate([self._interface[self.border], self._own]), n)
        size, corner = len(self.border) + len(self._own), block[self.border][:, self.border]
        arrays = (
            np.concatenate([corner.data, inside.data]),
            np.concatenate([corner.indices, numbers[inside.indices]]),
            np.concatenate([corner.indptr[:-1], inside.indptr + corner.nnz]),
        )
        return sp.csr_matrix(arrays, (size, size)), block

    def _moved(self, rows: Any) -> Any:
        return rows if self._stays else self._exchange.forth_rows(rows)[self._arrivals]

    def reorder(self, order: Array) -> None:
        """Not collective. Vectors are to have their entries in this order of the columns."""
        self.order, inner = order, order >= len(self.border)
        self._sources = np.zeros(len(order), int)
        self._sources[inner] = self._arrivals[order[inner] - len(self.border)]
        self._targets = np.flatnonzero(inner)[_places(self._sources[inner], len(self._own))]
        if self._stays:  # One permutation then serves each way.
            self._sources = self._sent[self._sources]
            self._targets = np.bincount(self._sent, self._targets, self._local_length).astype(int)

    def forth(self, Y: Array) -> Array:
        """The subdomain's entries of each row. Those of the border are arbitrary."""
        if not self._stays:
            Y = self._exchange.forth(Y.take(self._sent, axis=1))
        return Y.take(self._sources, axis=1)

    def back(self, X: Array) -> Array:
        """The way back. The entries on the interface are arbitrary."""
        if self._stays and X.size:
            return X.take(self._targets, axis=1)
        local = np.empty((len(X), self._local_length), X.dtype)
        if not self._stays:
            local[:, self._sent] = self._exchange.back(X.take(self._targets, axis=1))
        return local


def _places(numbers: Array, n: int) -> Array:
    """For each number below n its place among these, if it has one."""
    places = np.zeros(n, np.intc)
    places[numbers] = np.arange(len(numbers))
    return places
