"""The size and cost of a sparse factorization, predicted without forming the matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.layout import random_entries
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array

# Enough hops and seeds to tell a plane from a volume from a graph with no separators.
HOPS, SEEDS = 20, 4


@dataclass(frozen=True)
class Fill:
    """A nested dissection factorization, to a small factor."""

    matrix_entries: float
    entries: float
    flops: float


def predict_fill(layout: Operator, product: Callable[[Array], Array], stored: float) -> Fill:
    """Collective. Estimate the top separator from how fast balls in the graph grow.

    `product` applies the symmetric matrix, which has about `stored` entries, to vectors laid out
    like the columns of `layout`.
    """
    n = layout.cols
    # Unequal weights keep the sums from cancelling.
    weights = 2 + np.tanh(random_entries(layout.col_range, 0))
    seeds = (n * (0.37 + 0.618034 * np.arange(SEEDS))).astype(np.int64) % n
    reached = np.isin(np.arange(*layout.col_range), seeds)
    sizes = [float(SEEDS)]
    while len(sizes) <= HOPS and sizes[-1] < n / 2:
        reached |= product(weights * reached) != 0
        sizes.append(float(total(layout.comm, np.array([np.count_nonzero(reached)]))[0]))
    width = np.diff(sizes).max(initial=0) / SEEDS
    if sizes[-1] < n / 2:
        # A ball of volume r^d has a surface of r^(d-1); extrapolate to half the graph.
        dimension = np.log(sizes[-1] / sizes[HOPS // 2]) / np.log(2)
        growth = (n / 2 * SEEDS / sizes[-1]) ** (1 - 1 / max(dimension, 1))
        # A cut through the middle is about half as large as that surface.
        width = min(width * growth / 2, n / 2)
    return Fill(stored, min(8 * width**2 + 4 * stored, n * n / 2), min(10 * width**3, n**3 / 3))
