"""Cutting a small graph into parts of equal size, on one rank."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.environment.petsc_features import default_options, has_scotch, repeatable_scotch
from pjbd.parallel.runtime import MPI, Array, PETSc

PREFIX = "pjbd_"
# Sweeps that straighten a cut. More gain little on meshes of a few thousand clusters.
SWEEPS = 200


def cut(graph: Any, count: int) -> Array:
    """The part of each vertex."""
    return (by_petsc if has_scotch() and graph.nnz else by_bisection)(graph, count)


def by_petsc(graph: Any, count: int) -> Array:
    matrix = from_local_rows(graph, graph.shape, MPI.COMM_SELF)
    partitioner, parts = PETSc.MatPartitioning().create(MPI.COMM_SELF), PETSc.IS()
    partitioner.setOptionsPrefix(PREFIX)
    partitioner.setAdjacency(matrix)
    settings = {"type": "ptscotch", "nparts": count, "use_edge_weights": True}
    options = {f"{PREFIX}mat_partitioning_{name}": value for name, value in settings.items()}
    with default_options(options), repeatable_scotch():
        partitioner.setFromOptions()
        partitioner.apply(parts)
    found = parts.getIndices().copy()
    for item in (parts, partitioner, matrix):
        item.destroy()
    return found


def by_bisection(graph: Any, count: int) -> Array:
    """Halve the graph again and again, along its longest direction."""
    parts = np.zeros(graph.shape[0], int)
    if count > 1 and len(parts):
        order, half = _lengthwise(graph), count // 2
        first, second = np.split(order, [len(order) * half // count])
        parts[first] = by_bisection(graph[first][:, first], half)
        parts[second] = half + by_bisection(graph[second][:, second], count - half)
    return parts


def _lengthwise(graph: Any) -> Array:
    """The vertices by their place in a breadth-first search, averaged with their neighbours'."""
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)).astype(float)
    weights = graph @ np.ones(len(places)) + 1
    for _ in range(SWEEPS):
        places = (graph @ places + places) / weights
    return np.argsort(places, kind="stable")
