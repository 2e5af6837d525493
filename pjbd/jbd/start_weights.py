"""What a block Lanczos run shows of the weights that its random start had on any eigenvector.

An eigenvector with the eigenvalue λ had the weights w F(λ) in the start vectors, where ‖w‖ ≤ 1 and
F is known. If the eigenvalues outnumber the Ritz values, two of them are nearest to the same one,
and F forces their weights to be almost parallel. Random weights rarely are, so the run counts the
eigenvalues (docs/theory.md, "A count by the block"). Nothing here is collective.
"""

from dataclasses import astuple, dataclass

import numpy as np

from pjbd.parallel.precision import NEGLIGIBLE
from pjbd.parallel.runtime import Array

# Further start vectors would lower the chance, but it is small enough with so many.
MOST_COLUMNS = 3
# F is looked at between a Ritz value and each end of its cell, at these shares of the way.
SAMPLES = np.array([-1.0, -0.5, 0.5, 1.0])
# The greatest density of |x| for a standard normal x.
DENSITY = 0.8

KEY = "start_weights"


@dataclass(frozen=True)
class RitzPairs:
    """T z = θ z + Z₊ t for each z = Z y, where Z₊ is the newest block. y and t are in rows."""

    theta: Array
    Y: Array
    tails: Array

    def __getitem__(self, chosen: Array | slice) -> "RitzPairs":
        return RitzPairs(self.theta[chosen], self.Y[chosen], self.tails[chosen])

    def coordinates(self, heads: Array) -> Array:
        """Those along the Ritz vectors, of vectors with these along the first rows of Z."""
        return np.asarray(self.Y[:, : heads.shape[-2]].conj() @ heads)

    def on_newest(self, heads: Array, points: Array) -> Array:
        """For each λ in `points`, what an eigenvector sees of these Ritz vectors, through Z₊."""
        return self.tails.T @ (self.coordinates(heads) / (points[:, None] - self.theta)[..., None])


@dataclass(frozen=True)
class StartWeights:
    """The start vectors were the first block times `first`."""

    first: Array
    restarts: tuple[tuple[RitzPairs, RitzPairs], ...] = ()  # What each has kept, and dropped.

    def after(self, pairs: RitzPairs, keep: Array) -> "StartWeights":
        dropped = np.setdiff1d(np.arange(len(pairs.theta)), keep)
        return StartWeights(self.first, (*self.restarts, (pairs[keep], pairs[dropped])))

    def _heads(self, points: Array) -> Array:
        """For each λ, combinations of the present basis with the same weights as the start."""
        first = self.first[:, :MOST_COLUMNS]
        heads = np.broadcast_to(first, (len(points), *first.shape))
        for kept, dropped in self.restarts:
            heads = np.hstack([kept.coordinates(heads), dropped.on_newest(heads, points)])
        return heads

    def chance_of_more(self, pairs: RitzPairs, low: float) -> float:
        """A bound on the chance of this run if more eigenvalues than Ritz values exceed `low`.

        The Ritz values descend. The weights on an eigenvector are N(0, 1) times √λ or more.
        """
        theta = pairs.theta[pairs.theta > low]
        below = theta - np.append((theta[:-1] + theta[1:]) / 2, low)
        highest_dropped = max((each.theta.max(initial=0) for _, each in self.restarts), default=0)
        if highest_dropped >= low or (below < NEGLIGIBLE * theta).any():
            return np.inf
        reach = np.where(SAMPLES < 0, below[:, None], np.append(below[0], below[:-1])[:, None])
        points = (theta[:, None] + SAMPLES * reach).ravel()
        F = pairs.on_newest(self._heads(points), points) / np.sqrt(points)[:, None, None]
        # The combinations of the start vectors that have no weight on a cell's own Ritz vector.
        own = np.einsum("iij->ij", pairs[: len(theta)].coordinates(self._heads(theta)))
        others = np.linalg.svd(own[:, None])[2][:, 1:].conj().transpose(0, 2, 1)
        offset = np.linalg.norm(F @ others.repeat(len(SAMPLES), axis=0), axis=(1, 2)).max()
        return float(2 * len(theta) * (2 * DENSITY * offset) ** others.shape[-1])

    def arrays(self) -> dict[str, Array]:
        parts = [each for restart in self.restarts for pairs in restart for each in astuple(pairs)]
        return {f"{KEY}_{i}": part for i, part in enumerate([self.first, *parts])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "StartWeights | None":
        count = sum(name.startswith(KEY) for name in arrays)
        parts = [arrays[f"{KEY}_{i}"] for i in range(count)]
        pairs = [RitzPairs(*parts[i : i + 3]) for i in range(1, count, 3)]
        return cls(parts[0], tuple(zip(pairs[::2], pairs[1::2], strict=True))) if parts else None
