"""What a block Lanczos run shows of the weights that its random start had on any eigenvector.

An eigenvector with the eigenvalue λ had the weights w F(λ) in the start vectors, where ‖w‖ ≤ 1 and
F is known. If the eigenvalues outnumber the Ritz values, two of them are nearest to the same one,
and F forces their weights to be almost parallel. Random weights rarely are, so the run counts the
eigenvalues (docs/theory.md, "A count by the block"). Nothing here is collective.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np

from pjbd.parallel.precision import NEGLIGIBLE
from pjbd.parallel.runtime import Array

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
    """The start vectors were the first block times `first`. The last `drawn` were random."""

    first: Array
    drawn: int
    restarts: tuple[tuple[RitzPairs, RitzPairs], ...] = ()  # What each has kept, and dropped.

    def after(self, pairs: RitzPairs, keep: Array) -> "StartWeights":
        dropped = np.setdiff1d(np.arange(len(pairs.theta)), keep)
        return replace(self, restarts=(*self.restarts, (pairs[keep], pairs[dropped])))

    def _heads(self, points: Array) -> Array:
        """For each λ, combinations of the present basis with the same weights as the start."""
        heads = np.broadcast_to(self.first, (len(points), *self.first.shape))
        for kept, dropped in self.restarts:
            heads = np.hstack([kept.coordinates(heads), dropped.on_newest(heads, points)])
        return heads

    def chance_of_more(self, pairs: RitzPairs, low: float) -> float:
        """A bound on the chance of this run if more eigenvalues than Ritz values exceed `low`.

        The Ritz values descend. The random weights on an eigenvector are N(0, 1) times √λ or more.
        """
        theta = pairs.theta[pairs.theta > low]
        below = theta - np.append((theta[:-1] + theta[1:]) / 2, low)
        highest_dropped = max((each.theta.max(initial=0) for _, each in self.restarts), default=0)
        if highest_dropped >= low or (below < NEGLIGIBLE * theta).any():
            return np.inf
        reach = np.where(SAMPLES < 0, below[:, None], np.append(below[0], below[:-1])[:, None])
        points = (theta[:, None] + SAMPLES * reach).ravel()
        F = pairs.on_newest(self._heads(points), points) / np.sqrt(points)[:, None, None]
        own = np.einsum("iij->ij", pairs[: len(theta)].coordinates(self._heads(theta)))
        F = F.reshape(len(theta), len(SAMPLES), *F.shape[1:])
        chances = [self._chances(F, own, pivot) for pivot in range(own.shape[1])]
        return float(own.size * np.min(chances, axis=0).max())

    def _chances(self, F: Array, own: Array, pivot: int) -> Array:
        """For each cell. The start vector `pivot` takes their `own` weights off the random ones."""
        others = np.setdiff1d(np.arange(own.shape[1])[-self.drawn :], pivot)
        with np.errstate(all="ignore"):  # The pivot may have no such weight.
            shares = (own[:, others] / own[:, [pivot]])[:, None, None]
            left = np.linalg.norm(F[..., others] - shares * F[..., [pivot]], axis=2)
            bound = np.nan_to_num(left, nan=np.inf).max(axis=(1, 2), initial=0)
            return np.asarray((DENSITY * 2**0.5 * bound) ** len(others))

    def arrays(self) -> dict[str, Array]:
        parts = [each for restart in self.restarts for pairs in restart for each in astuple(pairs)]
        parts = [self.first, np.array(self.drawn), *parts]
        return {f"{KEY}_{i}": part for i, part in enumerate(parts)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "StartWeights | None":
        count = sum(name.startswith(KEY) for name in arrays)
        if not (parts := [arrays[f"{KEY}_{i}"] for i in range(count)]):
            return None
        pairs = [RitzPairs(*parts[i : i + 3]) for i in range(2, count, 3)]
        return cls(parts[0], int(parts[1]), tuple(zip(pairs[::2], pairs[1::2], strict=True)))
