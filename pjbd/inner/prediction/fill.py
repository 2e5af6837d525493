"""The size and cost of a sparse factorization, predicted without forming the matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pjbd.inner.prediction.balls import SEEDS, ball_sizes, dimension, is_plane
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array

# Enough hops to tell the size of a separator from.
HOPS = 20
# On meshes, a factor has about so many entries and flops for its top separator's square and cube,
# and so many entries for each of the matrix.
SEPARATOR_ENTRIES, SEPARATOR_FLOPS, THIN_FILL = 8, 10, 4
# Balls that fill half of a graph have lost surface to its boundary and to each other.
CLIPPED = 1.3
# The factor of a solid mesh has fewer entries than n^(1/3) times these multiples of n, and of the
# matrix's entries.
SOLID_FILL, STENCIL_FILL = 30, 6
# What `matrix_entries` is for each node of a tree.
TREE_ENTRIES = 2.5


@dataclass(frozen=True)
class Fill:
    """A nested dissection factorization, to a small factor."""

    matrix_entries: float
    entries: float
    flops: float
    radius: float = 0.0  # The hops in which a few balls fill half of the graph.
    excess: float = 1.0  # So many times more entries were predicted, before a correction.
    plane: bool = True  # The balls grow no faster than in a plane mesh.
    counted: bool = False  # The entries have had their check, by an ordering or a factor.
    diagonal: bool = False  # The matrix has no other entries.

    @property
    def predicted(self) -> float:
        """The entries by the growth of balls, which says more of the graph than the true count."""
        return self.excess * self.entries

    @property
    def separator(self) -> float:
        """The columns that part one half of the graph from the other."""
        return float((self.flops / SEPARATOR_FLOPS) ** (1 / 3))

    def widened(self) -> "Fill":
        """For a stencil of twice the reach, whose separators are twice as thick."""
        sizes = 3 * self.matrix_entries, 4 * self.entries, 8 * self.flops
        return Fill(*sizes, self.radius / 2, plane=self.plane)

    def beyond_meshes(self, n: int) -> bool:
        """Balls then grow through a few long edges, and tell little of the separators."""
        return self.predicted > min(SOLID_FILL * n, STENCIL_FILL * self.matrix_entries) * n ** (
            1 / 3
        )

    def corrected(self, entries: float) -> "Fill":
        # The dense blocks take most of the work, which grows with their size to the power 3/2.
        flops = self.flops * (entries / self.entries) ** 1.5
        excess = self.predicted / entries
        return replace(self, entries=entries, flops=flops, excess=excess, counted=True)

    def if_connected(self, n: int) -> "Fill":
        """A connected graph leaves a dense block of at most a third of its independent cycles."""
        core = max(self.matrix_entries - TREE_ENTRIES * n, 0) / 3
        entries = min(self.entries, core**2 / 2 + THIN_FILL * self.matrix_entries)
        return replace(self, entries=entries, flops=min(self.flops, core**3 / 3))


def predict_fill(layout: Operator, product: Callable[[Array], Array], stored: float) -> Fill:
    """Collective. Estimate the top separator from how fast balls in the graph grow.

    `product` applies the symmetric matrix, which has about `stored` entries in one triangle, to
    vectors laid out like the columns of `layout`.
    """
    n, sizes = layout.cols, ball_sizes(layout, product, HOPS)
    width = np.diff(sizes).max(initial=0) / SEEDS
    radius = len(sizes) - 1.0
    if sizes[-1] >= n / 2:
        width *= CLIPPED
    else:
        # A ball of volume r^d has a surface of r^(d-1); extrapolate to half the graph.
        d = max(dimension(sizes), 1)
        growth = (n / 2 * SEEDS / sizes[-1]) ** (1 - 1 / d)
        radius *= (n / 2 / sizes[-1]) ** (1 / d)
        # A cut through the middle is about half as large as that surface.
        width = min(width * growth / 2, n / 2)
    # Eliminating the nodes with one or two neighbours leaves little of a graph with few cycles.
    core = min(max(stored - 2 * n, 0) / 2, n)
    entries = min(SEPARATOR_ENTRIES * width**2, core**2 / 2) + THIN_FILL * stored
    flops = min(SEPARATOR_FLOPS * width**3, core**3 / 3)
    return Fill(stored, min(entries, n * n / 2), flops, radius, plane=is_plane(sizes, n))
