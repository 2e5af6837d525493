"""Pairs on random graphs: spectral partitioning, and the quality of a sparsifier."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

# The strict upper triangle of a connected graph's adjacency matrix.
Graph = Any

# Enough neighbours to connect nearly all points of the plane; the usual count for attachment.
NEIGHBOURS, ATTACHMENTS = 8, 3
# Of the edges outside its spanning tree, a sparsifier keeps this share.
KEPT_SHARE = 0.1


def _connected(tails: Any, heads: Any, nodes: int) -> Graph:
    """The largest component, without loops and repeated edges."""
    edges = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (nodes, nodes))
    labels = connected_components(edges, directed=False)[1]
    inside = labels == np.bincount(labels).argmax()
    return sp.triu((edges + edges.T)[inside][:, inside], 1, "csr").sign()


def nearest_neighbours(nodes: int, seed: int = 1) -> Graph:
    # RandomState's stream is frozen, so every NumPy builds the same graph.
    points = np.random.RandomState(seed).rand(nodes, 2)
    heads = KDTree(points).query(points, NEIGHBOURS + 1)[1]
    return _connected(np.repeat(np.arange(nodes), NEIGHBOURS + 1), heads.ravel(), nodes)


def preferential_attachment(nodes: int, seed: int = 2) -> Graph:
    """An edge's head copies a random earlier end, which picks a node by its degree."""
    tails = np.repeat(np.arange(nodes), ATTACHMENTS)
    source = np.arange(2 * len(tails))  # Even places hold tails, and odd ones heads.
    source[1::2] = np.random.RandomState(seed).rand(len(tails)) * source[1::2]
    while (source % 2).any():
        source = source[source]
    return _connected(tails, tails[source[1::2] // 2], nodes)


def _incidence(graph: Graph) -> Any:
    nodes, (tails, heads) = sp.identity(graph.shape[0], format="csr"), graph.nonzero()
    return nodes[tails] - nodes[heads]


def fiedler(draw: Callable[..., Graph], nodes: int, **seeded: int) -> tuple[Any, Any]:
    """The squared values are the eigenvalues of the normalized Laplacian."""
    A = _incidence(draw(nodes, **seeded))
    return A, sp.diags(np.sqrt(A.getnnz(axis=0)))


def sparsifier(draw: Callable[..., Graph], nodes: int, **seeded: int) -> tuple[Any, Any]:
    """A graph against a subgraph. Grounding a node removes their common null vector."""
    graph, random = draw(nodes, **seeded), np.random.RandomState(3)
    lengths, extra = graph.copy(), graph.copy()
    lengths.data = 1 + random.rand(graph.nnz)
    extra.data = 1.0 * (random.rand(graph.nnz) < KEPT_SHARE)
    subgraph = minimum_spanning_tree(lengths) + extra
    return _incidence(graph)[:, 1:], _incidence(subgraph)[:, 1:]
