"""How well a subgraph stands in for a graph: the condition number of one against the other.

With incidence matrices G and H, it is (largest σ / smallest σ)² of {G, H}. Both vanish on the
constants; no node needs to be grounded.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

import pjbd

rng, side = np.random.default_rng(0), 20
path = sp.eye(side, k=1)
graph = sp.kronsum(path, path).tocoo()
graph.data = rng.uniform(1, 2, graph.nnz)


def incidence(edges):
    nodes = sp.identity(side**2, format="csr")
    return sp.diags(np.sqrt(edges.data)) @ (nodes[edges.row] - nodes[edges.col])


# A spanning tree, and a fifth of the other edges.
in_tree = minimum_spanning_tree(graph).toarray()[graph.row, graph.col] > 0
G = incidence(graph)
H = G[in_tree | (rng.random(graph.nnz) < 0.2)]

largest, smallest = (pjbd.gsvd(G, H, k=1, which=end).sigma[0] for end in ("largest", "smallest"))
condition = (largest / smallest) ** 2
print(f"{H.shape[0]} of {G.shape[0]} edges give a condition number of {condition:.2f}")

grounded = scipy.linalg.eigvalsh(*((M.T @ M).toarray()[1:, 1:] for M in (G, H)))
assert np.isclose(condition, grounded[-1] / grounded[0], rtol=1e-7)
