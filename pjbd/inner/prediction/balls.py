"""How fast balls grow in the graph of a symmetric matrix, which shows its dimension."""

from collections.abc import Callable

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.layout import Layout, random_entries
from pjbd.parallel.runtime import Array

# So many balls even out the irregularities of a mesh.
SEEDS = 4
GOLDEN = 0.618034  # Steps of this share of n scatter the seeds evenly.
# After so many hops, balls show at most this dimension in a plane mesh, and more in a solid one.
PLANE_HOPS, PLANE_DIMENSION = 6, 2.1


def ball_sizes(layout: Layout, product: Callable[[Array], Array], hops: int) -> list[float]:
    """Collective. The vertices within 0, 1, … `hops` of the seeds, or until they are half of all.

    `product` applies the matrix to vectors laid out like the columns of `layout`.
    """
    n = layout.cols
    # Unequal weights keep the sums from cancelling.
    weights = 2 + np.tanh(random_entries(layout.col_range, 0))
    seeds = (n * GOLDEN * np.arange(1, SEEDS + 1)).astype(np.int64) % n
    reached = np.isin(np.arange(*layout.col_range), seeds)
    sizes = [float(SEEDS)]
    while len(sizes) <= hops and sizes[-1] < n / 2:
        reached |= product(weights * reached) != 0
        sizes.append(float(total(layout.comm, np.array([np.count_nonzero(reached)]))[0]))
    return sizes


def dimension(sizes: list[float]) -> float:
    """The d for which a ball of radius r has a volume of r^d, from the last doubling of r."""
    return float(np.log2(sizes[-1] / sizes[len(sizes) // 2]))


def is_plane(sizes: list[float], n: int) -> bool:
    """Balls that hold half of the n vertices are clipped by the boundary, and so look flat."""
    first = sizes[: PLANE_HOPS + 1]
    return first[-1] < n / 2 and dimension(first) <= PLANE_DIMENSION
