"""The process on the normal equations, as block Lanczos.

With one vector a block and no shift it builds the same Z as the recurrence, and BᵀB in place of
B. It needs no vector of m or p entries, and a factor serves a block faster than its vectors.
"""

from abc import abstractmethod

import numpy as np
import scipy.linalg as la

from pjbd.jbd.basis import FRESH_STREAMS
from pjbd.jbd.forms.form import Form, Materials, Ritz, Situation, log_size
from pjbd.jbd.start_weights import RitzPairs, StartWeights
from pjbd.parallel.agree import on_root, total
from pjbd.parallel.control import Snapshot
from pjbd.parallel.gram_schmidt import orthonormalize, subtract
from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array

# A coupling this far below the Ritz values may be a breakdown, after which they are exact.
NEAR_BREAKDOWN = 1e-9
# Vectors in a block for many values, at most, and the values that repay each of them.
LARGE_BLOCK, VALUES_A_VECTOR = 16, 9
# Steps between two restarts, at least, which limits the block in a small basis.
LEAST_CYCLE = 5
# Random vectors beside a caller's own bring in the values that follow, which a warm start lacks
# and the search needs. Beyond this multiple of the usual block, the saved steps cost more time.
BESIDE_HINTS, HINTED_GROWTH = 2, 2


def blocked_sizes(
    situation: Situation, want: int, room: int, fixed: bool, usual: int
) -> tuple[int, int]:
    """Those of the basis and of a block, which is the `usual` one for a few values."""
    if situation.many_infinite:
        return room, 1  # A block would bring back as many null vectors of L.
    largest = max(usual, min(want if situation.copies else want // VALUES_A_VECTOR, LARGE_BLOCK))
    if situation.hints:
        largest = max(largest, min(situation.hints + BESIDE_HINTS, HINTED_GROWTH * usual))
        room = room if fixed else max(room, want + LEAST_CYCLE * largest)
    return room, max(1, min(largest, (room - want) // LEAST_CYCLE))


class Lanczos(Form):
    """T Z = Z H + Z₊ R Eᵀ, where Z₊ is the newest block and Eᵀ picks the one before it,
    or after a restart all that was kept.

    A subclass gives the operator T, which is self-adjoint under `gram` and has an eigenvalue θ
    for each cosine.
    """

    _pairs: RitzPairs  # On rank 0, from the last `ritz`.
    _drawn = 0  # So many start vectors, the last ones, are random and have known weights.

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        self._normal = self.projector.normal(materials.exact)
        self._locked, self._log_coupling = 0, 0.0
        self._H = self._R = np.empty((0, 0), self.pencil.dtype)
        self._weights: StartWeights | None = None

    @abstractmethod
    def apply(self, Z: Array, error: float) -> tuple[Array, Array]:
        """T Z, and this rank's part of its coefficients along Z."""

    def gram(self, Z: Array) -> Array:
        return self._normal.gram(Z)

    @abstractmethod
    def theta(self, c: Array) -> Array: ...

    @abstractmethod
    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        """c², and the size of its derivative."""

    def newest_weights(self, theta: Array, tails: Array) -> Array:
        """Those that Ritz vectors get on Z₊, given those of their residuals."""
        return 0 * tails

    @property
    def size(self) -> int:
        return len(self._H)

    @property
    def invariant(self) -> bool:
        return bool(np.abs(self._R).max(initial=0) <= NEAR_BREAKDOWN * np.abs(self._H).max())

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        """The block size is the number of `vectors`."""
        self._Z.clear()
        self._Z.reserve(min(len(locked) + room + 2 * len(vectors), self.pencil.dimension))
        self._append(np.array(locked))
        self._locked = self._Z.size
        R = self._append(np.array(vectors))[1]
        self._weights = StartWeights(R, self._drawn) if self._drawn and len(R) > 1 else None
        return float(np.linalg.norm(R))

    def _append(self, W: Array) -> tuple[Array, Array]:
        projector = self.projector
        W = projector.pencil.null.remove(W)
        count = min(len(W), projector.pencil.dimension - self._Z.size)

        def fresh(i: int) -> Array:
            return projector.random_vector(self._seed, FRESH_STREAMS + self._Z.size + i)

        h, R = orthonormalize(projector.comm, self._Z.vectors, W, self.gram, count, fresh)
        # The inner product is blind to the common null space, so rounding there would grow.
        self._Z.extend(projector.pencil.null.remove(W[:count]))
        return h, R

    def expand(self, error: float, focus: list[int]) -> None:
        size, first = self.size, self._locked + self.size
        W, own = self.apply(self._Z.vectors[first:], error)
        # T is self-adjoint, so the large coefficients are known. Gram-Schmidt takes what is left.
        before = self._R.conj().reshape(len(W), self._R.shape[1])
        known = np.hstack([before, total(self.projector.comm, own)])
        subtract(W, known, self._Z.vectors[first - before.shape[1] :])
        h, self._R = self._append(W)
        h[len(h) - known.shape[1] :] += known.T
        self._H = np.pad(self._H, (0, len(W)))
        self._H[:, size:] = h[self._locked :]
        self._log_coupling += float(log_size(np.linalg.norm(self._R)))

    def ritz(self, cutoffs: Array) -> Ritz:
        theta, Y = la.eigh(self._H, lower=False, check_finite=False)
        squares, slopes = self.squared_cosines(theta)
        order = np.argsort(-squares, kind="stable")
        theta, Y, squares, slopes = theta[order], Y[:, order], squares[order], slopes[order]
        tails = self._R @ Y[self.size - self._R.shape[1] :]
        self._pairs = RitzPairs(theta, Y.T, tails.T)
        c = np.sqrt(np.clip(squares, 0, None))
        moved = np.linalg.norm(tails, axis=0) * slopes
        residual = moved / np.maximum(np.maximum(c, np.sqrt(moved)), TINY)
        distances = log_size(self.theta(cutoffs)[:, None] - theta)
        chance = self._chance_of_more if self._weights else None
        return Ritz(c, residual, distances, self._log_coupling, False, np.abs(theta), chance)

    def _chance_of_more(self, cosine: float) -> float:
        assert self._weights
        return self._weights.chance_of_more(self._pairs, float(self.theta(np.array(cosine))))

    def vectors(self, chosen: Array) -> Array:
        def weights() -> Array:
            pairs = self._pairs[chosen]
            return np.hstack([pairs.Y, self.newest_weights(pairs.theta, pairs.tails)])

        return on_root(self.projector.comm, weights) @ self._Z.vectors[self._locked :]

    def restart(self, keep: Array) -> None:
        pairs = on_root(self.projector.comm, lambda: self._pairs)
        self._weights, kept = self._weights and self._weights.after(pairs, keep), pairs[keep]
        following = self._Z.vectors[self._locked + self.size :].copy()
        self._Z.rotate(self._locked, kept.Y)
        self._Z.extend(following)
        self._H, self._R = np.diag(kept.theta).astype(self._H.dtype), kept.tails.T
        self._log_coupling = 0.0

    def snapshot(self) -> Snapshot:
        counts = np.array([self._locked, self._log_coupling])
        small = {"lanczos_counts": counts, "lanczos_h": self._H, "lanczos_r": self._R}
        small |= self._weights.arrays() if self._weights else {}
        return Snapshot({}, small, {"lanczos_z": ("n", self._Z.vectors)})

    def restore(self, saved: Snapshot, room: int) -> None:
        locked, *_, self._log_coupling = saved.small["lanczos_counts"]
        self._locked = int(locked)
        self._H, self._R = saved.small["lanczos_h"], saved.small["lanczos_r"]
        self._weights = StartWeights.from_arrays(saved.small)
        Z = saved.vectors["lanczos_z"][1]
        self._Z.clear()
        self._Z.reserve(self._locked + room + 2 * (len(Z) - self._locked - self.size))
        self._Z.extend(Z)
