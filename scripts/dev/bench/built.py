"""The pairs that the benchmark builds itself, and their cache. Nothing here starts MPI."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bench import graphs, orders
from bench.cases import Case

ELEMENT_PAIRS = ("elastic-bar", "poincare", "korn", "korn-clamped", "plate", "jump-3d", "cavity")
DENSE_COLUMNS = 100


def _element_pair(name: str, *cells: int, **options: Any) -> tuple[Any, Any]:
    # Imported late, since scikit-fem is optional.
    return getattr(import_module("bench.elements"), name.replace("-", "_"))(*cells, **options)


def second_difference(n: int) -> Any:
    return sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))


def _second_differences(nx: int, ny: int) -> tuple[Any, Any]:
    along_x = sp.kron(second_difference(nx), sp.identity(ny), "csr")
    along_y = sp.kron(sp.identity(nx), second_difference(ny), "csr")
    return sp.identity(nx * ny), sp.vstack([along_x, along_y])


def _weighted_grid(*shape: int, seed: int) -> tuple[Any, Any]:
    """The identity against a gradient with zero boundary values and a weight on each direction."""
    weight, parts = np.random.RandomState(seed).uniform(0.5, 2), []
    for axis, n in enumerate(shape):
        before, after = sp.identity(prod(shape[:axis])), sp.identity(prod(shape[axis + 1 :]))
        difference = weight**axis * sp.diags([1.0, -1.0], [0, -1], (n + 1, n))
        parts.append(sp.kron(sp.kron(before, difference, "csr"), after, "csr"))
    return sp.identity(prod(shape)), sp.vstack(parts)


def dense_pair(rows: int) -> tuple[Any, Any]:
    """Two data sets with graded columns. It is quicker to draw than to read, so is not cached."""
    A, L = np.random.RandomState(5).standard_normal((2, max(rows, DENSE_COLUMNS), DENSE_COLUMNS))
    return A * np.geomspace(0.1, 10, DENSE_COLUMNS), L


BUILDERS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "fiedler-mesh": partial(graphs.fiedler, graphs.nearest_neighbours),
    "fiedler-powerlaw": partial(graphs.fiedler, graphs.preferential_attachment),
    "sparsifier-mesh": partial(graphs.sparsifier, graphs.nearest_neighbours),
    "sparsifier-powerlaw": partial(graphs.sparsifier, graphs.preferential_attachment),
    "diff2-2d": _second_differences,
    **{name: partial(_element_pair, name) for name in ELEMENT_PAIRS},
    # The families, which also take a seed.
    "mesh-2d": partial(_element_pair, "diffusion"),
    "mesh-3d": partial(_element_pair, "diffusion"),
    "rough-2d": partial(_element_pair, "diffusion", rough=True),
    "rough-3d": partial(_element_pair, "diffusion", rough=True),
    "elastic-2d": partial(_element_pair, "plane_strain"),
    "clustered-korn": partial(_element_pair, "plane_strain", clamped=True),
    "clustered-grid": _weighted_grid,
    "box": _weighted_grid,
    "graph-near": partial(graphs.fiedler, graphs.nearest_neighbours),
    "graph-hubs": partial(graphs.fiedler, graphs.preferential_attachment),
    "subgraph-near": partial(graphs.sparsifier, graphs.nearest_neighbours),
    "subgraph-hubs": partial(graphs.sparsifier, graphs.preferential_attachment),
}


def lacks_package(case: Case) -> bool:
    has_elements = getattr(BUILDERS.get(case.pair), "func", None) is _element_pair
    return has_elements and find_spec("skfem") is None


def built(case: Case) -> tuple[Any, Any]:
    if case.seed is None:
        return BUILDERS[case.pair](*case.shape)
    A, L = BUILDERS[case.pair](*case.shape, seed=case.seed)
    if case.order == "shuffled":
        return orders.shuffled(A, L, case.seed)
    return orders.banded(A, L) if case.order == "banded" else (A, L)


def cached_files(case: Case, cache: Path) -> list[Path]:
    stem = case.pair if case.seed is None else case.name
    return [cache / f"{stem}-{case.size}-{name}.npz" for name in "AL"]


def prepare(case: Case, cache: Path) -> None:
    """Build the case's pair, if it is one of these and the cache does not hold it."""
    files = cached_files(case, cache)
    if case.pair not in BUILDERS or all(path.exists() for path in files):
        return
    cache.mkdir(parents=True, exist_ok=True)
    for path, matrix in zip(files, built(case), strict=True):
        draft = path.with_suffix(".part.npz")
        sp.save_npz(draft, matrix.tocsr().sorted_indices(), compressed=False)
        draft.replace(path)
