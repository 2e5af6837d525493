"""The process on the normal equations, as block Lanczos: with no shift, or with a true one.

With one vector a block and no shift it builds the same Z as the recurrence, and BᵀB in place of
B. It needs no vector of m or p entries, and a factor serves a block faster than its vectors.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg as la

from pjbd.inner.projector import Projector
from pjbd.inner.shifted import Shifted
from pjbd.jbd.basis import Basis
from pjbd.jbd.form import FRESH_STREAMS, TINY, Form, Ritz, log_size
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Snapshot
from pjbd.parallel.gram_schmidt import orthonormalize
from pjbd.parallel.runtime import Array

# A coupling this far below the Ritz values may be a breakdown, after which they are exact.
NEAR_BREAKDOWN = 1e-9


class Transform(ABC):
    """An operator T that is self-adjoint under `gram`, with an eigenvalue θ for each cosine."""

    name: str

    @abstractmethod
    def apply(self, Z: Array, error: float) -> tuple[Array, Array | None]:
        """T Z, and its product with `gram` if that comes for nothing."""

    @abstractmethod
    def gram(self, Z: Array) -> Array: ...

    @abstractmethod
    def theta(self, c: Array) -> Array: ...

    @abstractmethod
    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        """c², and the size of its derivative."""


class Unshifted(Transform):
    """T = M⁻¹AᵀA for a near-exact M ≈ CᵀC, so that θ = c²."""

    name = "cross"

    def __init__(self, projector: Projector) -> None:
        self._projector, self._normal = projector, projector.normal(exact=False)
        # T is self-adjoint under M itself, whatever its defect.
        self._gram = projector.approximation or self._normal.gram

    def apply(self, Z: Array, error: float) -> tuple[Array, Array | None]:
        images = self._normal.upper(Z)
        return self._projector.precondition_block(images), images

    def gram(self, Z: Array) -> Array:
        return self._gram(Z)

    def theta(self, c: Array) -> Array:
        return c**2

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        return theta, np.ones_like(theta)


class Diagonal(Transform):
    """T = −γ²(AᵀA)⁻¹LᵀL for a diagonal AᵀA, so that θ = 1 − 1/c²: γ as far out as it goes."""

    name = "diagonal"

    def __init__(self, projector: Projector) -> None:
        self._normal, self._squares = (
            projector.normal(exact=False),
            projector.pencil.A.column_norms**2,
        )

    def apply(self, Z: Array, error: float) -> tuple[Array, Array | None]:
        images = self._normal.lower(Z)
        images *= -(self._normal.gamma**2)
        return images / self._squares, images

    def gram(self, Z: Array) -> Array:
        return Z * self._squares

    def theta(self, c: Array) -> Array:
        return 1 - 1 / c**2

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        squares = 1 / (1 - np.minimum(theta, 0))
        return squares, squares**1.5


class Inverted(Transform):
    """T = (c₀²CᵀC − AᵀA)⁻¹CᵀC, with c₀ the cosine of the shift, so that θ = 1 / (c₀² − c²)."""

    name = "shifted"

    def __init__(self, shifted: Shifted, exact: bool) -> None:
        self._shifted, self._exact = shifted, exact
        self._normal = shifted.projector.normal(exact)
        self._square = 1 / (1 + (self._normal.gamma / shifted.shift) ** 2)

    def apply(self, Z: Array, error: float) -> tuple[Array, Array | None]:
        return self._shifted.solve(self.gram(Z), error, self._exact) / (1 - self._square), None

    def gram(self, Z: Array) -> Array:
        return self._normal.gram(Z)

    def theta(self, c: Array) -> Array:
        return 1 / (self._square - c**2)

    def squared_cosines(self, theta: Array) -> tuple[Array, Array]:
        distance = 1 / np.where(np.abs(theta) > 1, theta, np.copysign(1.0, theta))
        return self._square - distance, distance**2


class Lanczos(Form):
    """T Z = Z H + Z₊ R Eᵀ, where Z₊ is the newest block and Eᵀ picks the one before it."""

    def __init__(self, projector: Projector, transform: Transform, basis: Basis, seed: int) -> None:
        self.projector, self.transform, self.name = projector, transform, transform.name
        self._Z, self._seed = basis, seed
        self._locked, self._kept, self._log_coupling = 0, 0, 0.0
        self._H, self._R = np.empty((0, 0), projector.pencil.dtype), np.empty((0, 0))
        self._small: tuple[Array, ...] = ()

    @property
    def size(self) -> int:
        return len(self._H)

    @property
    def invariant(self) -> bool:
        return bool(np.abs(self._R).max(initial=0) <= NEAR_BREAKDOWN * np.abs(self._H).max())

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        """The block size is the number of `vectors`."""
        self._Z.clear()
        self._Z.reserve(min(len(locked) + room + 2 * len(vectors), self.projector.pencil.dimension))
        self._append(np.array(locked), 0)
        self._locked = self._Z.size
        R = self._append(np.array(vectors), 0)[1]
        return float(np.linalg.norm(R))

    def _append(self, W: Array, recent: int, images: Array | None = None) -> tuple[Array, Array]:
        projector = self.projector
        W = projector.pencil.null.remove(W)
        count = min(len(W), projector.pencil.dimension - self._Z.size)

        def fresh(i: int) -> Array:
            return projector.random_vector(self._seed, FRESH_STREAMS + self._Z.size + i)

        h, R = orthonormalize(
            projector.comm, self._Z.vectors, W, self.transform.gram, recent, count, fresh, images
        )
        self._Z.extend(W[:count])
        return h, R

    def expand(self, error: float, focus: int) -> None:
        size, first = self.size, self._locked + self.size
        W, images = self.transform.apply(self._Z.vectors[first:], error)
        # Just after a restart, the newest block is coupled to all the kept vectors.
        recent = self._locked if size == self._kept else first - self._R.shape[1]
        h, self._R = self._append(W, recent, images)
        self._H = np.pad(self._H, (0, len(W)))
        self._H[:, size:] = h[self._locked :]
        self._log_coupling += float(log_size(np.linalg.norm(self._R)))

    def ritz(self, cutoffs: Array) -> Ritz:
        theta, Y = la.eigh(self._H, lower=False, check_finite=False)
        squares, slopes = self.transform.squared_cosines(theta)
        order = np.argsort(-squares, kind="stable")
        theta, Y, squares, slopes = theta[order], Y[:, order], squares[order], slopes[order]
        tails = self._R @ Y[self.size - self._R.shape[1] :]
        self._small = theta, Y.T, tails.T
        c = np.sqrt(np.clip(squares, 0, None))
        moved = np.linalg.norm(tails, axis=0) * slopes
        residual = moved / np.maximum(np.maximum(c, np.sqrt(moved)), TINY)
        distances = log_size(self.transform.theta(cutoffs)[:, None] - theta)
        return Ritz(c, residual, distances, self._log_coupling, weight=np.abs(theta))

    def vectors(self, chosen: Array) -> Array:
        def weights() -> Array:
            theta, Y, tails = (part[chosen] for part in self._small)
            # Under a shift, one more product with T makes the residual small, and it is free.
            tails = tails / theta[:, None] if self.name == Inverted.name else 0 * tails
            return np.hstack([Y, tails])

        return on_root(self.projector.comm, weights) @ self._Z.vectors[self._locked :]

    def restart(self, keep: Array) -> None:
        theta, Y = on_root(self.projector.comm, lambda: [part[keep] for part in self._small[:2]])
        following = self._Z.vectors[self._locked + self.size :].copy()
        self._Z.rotate(self._locked, Y)
        self._Z.extend(following)
        self._H = np.diag(theta).astype(self._H.dtype)
        self._kept, self._log_coupling = len(theta), 0.0
        self._R = np.zeros((len(following), 0))

    def snapshot(self) -> Snapshot:
        counts = np.array([self._locked, self._kept, self._log_coupling])
        small = {"lanczos_counts": counts, "lanczos_h": self._H, "lanczos_r": self._R}
        return Snapshot({}, small, {"lanczos_z": ("n", self._Z.vectors)})

    def restore(self, saved: Snapshot, room: int) -> None:
        locked, kept, self._log_coupling = saved.small["lanczos_counts"]
        self._locked, self._kept = int(locked), int(kept)
        self._H, self._R = saved.small["lanczos_h"], saved.small["lanczos_r"]
        Z = saved.vectors["lanczos_z"][1]
        self._Z.clear()
        self._Z.reserve(self._locked + room + 2 * (len(Z) - self._locked - self.size))
        self._Z.extend(Z)
