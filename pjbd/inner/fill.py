"""The size and cost of a sparse factorization, predicted without forming the matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.layout import random_entries
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array

# Enough hops and seeds to tell a plane from a volume from a graph with no separators.
HOPS, SEEDS = 20, 4
# On meshes, a factor has about so many entries and flops for its top separator's square and cube,
# and so many entries for each of the matrix.
SEPARATOR_ENTRIES, SEPARATOR_FLOPS, THIN_FILL = 8, 10, 4
# Balls that fill half of a graph have lost surface to its boundary and to each other.
CLIPPED = 1.3
# The factor of a solid mesh has fewer entries than this multiple of n^(4/3).
SOLID_FILL = 30
GOLDEN = 0.618034  # Steps of this share of n scatter the seeds evenly.


@dataclass(frozen=True)
class Fill:
    """A nested dissection factorization, to a small factor."""

    matrix_entries: float
    entries: float
    flops: float
    radius: float = 0.0  # The hops in which a few balls fill half of the graph.

    def widened(self) -> "Fill":
        """For a stencil of twice the reach, whose separators are twice as thick."""
        return Fill(3 * self.matrix_entries, 4 * self.entries, 8 * self.flops, self.radius / 2)

    def beyond_meshes(self, n: int) -> bool:
        """Balls then grow through a few long edges, and tell little of the separators."""
        return self.entries > SOLID_FILL * n ** (4 / 3)

    def corrected(self, entries: float) -> "Fill":
        # The dense blocks take most of the work, which grows with their size to the power 3/2.
        return replace(self, entries=entries, flops=self.flops * (entries / self.entries) ** 1.5)


def predict_fill(layout: Operator, product: Callable[[Array], Array], stored: float) -> Fill:
    """Collective. Estimate the top separator from how fast balls in the graph grow.

    `product` applies the symmetric matrix, which has about `stored` entries in one triangle, to
    vectors laid out like the columns of `layout`.
    """
    n = layout.cols
    # Unequal weights keep the sums from cancelling.
    weights = 2 + np.tanh(random_entries(layout.col_range, 0))
    seeds = (n * GOLDEN * np.arange(1, SEEDS + 1)).astype(np.int64) % n
    reached = np.isin(np.arange(*layout.col_range), seeds)
    sizes = [float(SEEDS)]
    while len(sizes) <= HOPS and sizes[-1] < n / 2:
        reached |= product(weights * reached) != 0
        sizes.append(float(total(layout.comm, np.array([np.count_nonzero(reached)]))[0]))
    width = np.diff(sizes).max(initial=0) / SEEDS
    radius = len(sizes) - 1.0
    if sizes[-1] >= n / 2:
        width *= CLIPPED
    else:
        # A ball of volume r^d has a surface of r^(d-1); extrapolate to half the graph.
        dimension = np.log(sizes[-1] / sizes[HOPS // 2]) / np.log(2)
        growth = (n / 2 * SEEDS / sizes[-1]) ** (1 - 1 / max(dimension, 1))
        radius *= (n / 2 / sizes[-1]) ** (1 / max(dimension, 1))
        # A cut through the middle is about half as large as that surface.
        width = min(width * growth / 2, n / 2)
    # Eliminating the nodes with one or two neighbours leaves little of a graph with few cycles.
    core = min(max(stored - 2 * n, 0) / 2, n)
    entries = min(SEPARATOR_ENTRIES * width**2, core**2 / 2) + THIN_FILL * stored
    return Fill(
        stored, min(entries, n * n / 2), min(SEPARATOR_FLOPS * width**3, core**3 / 3), radius
    )
