"""Golub–Kahan bidiagonalization of the costly block K of C, in the inner product of the other, G.

It is the process for γ = ∞ if K is A, and for γ = 0 if K is γL. A step is one product with K, one
with Kᵀ and one solve with GᵀG. The singular values t are the tangents c / s, or the cotangents.
"""

import numpy as np
import scipy.linalg as la

from pjbd.jbd.basis import FRESH_STREAMS, Block
from pjbd.jbd.forms.form import Form, Materials, Ritz, Situation, Streams, log_size
from pjbd.parallel.agree import on_root
from pjbd.parallel.control import Cause, Snapshot, Space, Stop
from pjbd.parallel.gram_schmidt import orthogonalize
from pjbd.parallel.precision import EPS, LEAST_ROUNDINGS
from pjbd.parallel.runtime import Array

# A vector of norm 1 under C that has less than this under G is a null vector of G, or a repeat.
NULL = 1e-7


class GolubKahan(Form):
    """K Z = U B and (GᵀG)⁺KᵀU = Z Bᵀ + β z₊ eᵀ, for orthonormal U and GZ, and triangular B."""

    name, frugal = "golub-kahan", True

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        assert self.projector.metric is not None
        self._metric, self._comm = self.projector.metric, self.projector.comm
        self._U = Block(self._metric.costly.local_rows, self.pencil.dtype)
        self._B = np.empty((0, 0), self.pencil.dtype)
        self._locked, self._beta, self._log_coupling = 0, 0.0, 0.0
        self._svd: tuple[Array, ...] = ()

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return situation.projector.metric is not None

    def rounding(self, locked: Array) -> float:
        return LEAST_ROUNDINGS * self._metric.costly.eps

    def is_outlasted(self, want: int) -> bool:
        return self._metric.is_outlasted(self._locked + want)

    def search_start(self, cosine: float, streams: Streams) -> Array:
        """(GᵀG)⁺Aᵀg, whose weight on a vector y is ‖Ay‖ N(0, 1), and ‖Ay‖ ≥ c for ‖Gy‖ = 1."""
        return self._metric.solve(self.pencil.A.random_gradient(self._seed, streams()))[None]

    def random_starts(self, count: int, streams: Streams) -> Array:
        return self.search_start(1.0, streams)

    @property
    def size(self) -> int:
        return len(self._B)

    @property
    def invariant(self) -> bool:
        return not self._beta

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        self._Z.clear()
        self._Z.reserve(len(locked) + room + 1)
        self._U.reserve(room)
        for z in locked:
            self._append(np.array(z), NULL)
        self._locked = self._Z.size
        return self._append(vectors.sum(axis=0)) or float(self._append_fresh())

    def _append(self, z: Array, least: float = 0.0) -> float:
        """Returns the norm of z beside the basis; 0 if it was not taken."""
        metric = self._metric
        if self._Z.size >= metric.dimension:
            return 0.0
        size = orthogonalize(self._comm, self._Z.vectors, z, metric.gram)[1]
        if size <= least:
            return 0.0
        # The inner product is blind to the null space of G, so rounding there would grow.
        self._Z.append(metric.beside_null(z), 1 / size)
        return size

    def _append_fresh(self) -> bool:
        return self._append(self.projector.random_vector(self._seed, FRESH_STREAMS + self.size)) > 0

    def expand(self, error: float, focus: list[int]) -> None:
        metric, size = self._metric, self.size
        if self._Z.size == self._locked + size and not self._append_fresh():
            raise Stop(Cause.STALLED, "the basis fills the space")
        u = metric.apply(self._Z.vectors[-1])
        column, alpha = orthogonalize(self._comm, self._U.vectors, u)
        # If the range of K is used up, a zero vector keeps the place.
        u *= 1 / alpha if alpha else 0.0
        self._beta = self._append(metric.solve(metric.apply_t(u))) if alpha else 0.0
        self._U.append(u)
        self._B = np.pad(self._B, (0, 1))
        self._B[:, -1] = np.append(column, alpha)
        self._log_coupling += float(log_size(alpha * self._beta))
        metric.steps += 1

    def ritz(self, cutoffs: Array) -> Ritz:
        left, t, right = la.svd(self._B, check_finite=False, lapack_driver="gesvd")
        edges = np.maximum(cutoffs, EPS**2) / np.sqrt(np.maximum(1 - cutoffs**2, EPS))
        c, s = t / np.hypot(1, t), 1 / np.hypot(1, t)
        slopes = s * s
        if not self._metric.dominant:
            left, t, right, edges = left[:, ::-1], t[::-1], right[::-1], 1 / edges
            c, slopes = s[::-1], (c * s)[::-1]
        self._svd = left.T, t, right.conj()
        distances = log_size((edges[:, None] - t) * (edges[:, None] + t))
        return Ritz(c, slopes * self._beta * np.abs(left[-1]), distances, self._log_coupling)

    def vectors(self, chosen: Array) -> Array:
        def weights() -> Array:
            return self._svd[2][chosen] / np.hypot(1, self._svd[1][chosen, None])

        return on_root(self._comm, weights) @ self._Z.vectors[self._locked :][: self.size]

    def restart(self, keep: Array) -> None:
        left, t, right = on_root(self._comm, lambda: [part[keep] for part in self._svd])
        following = self._Z.vectors[self._locked + self.size :].copy()
        self._Z.rotate(self._locked, right)
        self._Z.extend(following)
        self._U.rotate(0, left)
        self._B, self._log_coupling = np.diag(t).astype(self._B.dtype), 0.0

    def snapshot(self) -> Snapshot:
        counts = np.array([self._locked, self._beta, self._log_coupling, self._metric.steps])
        rows: Space = "m" if self._metric.dominant else "p"
        small = {"golub_kahan_counts": counts, "golub_kahan_b": self._B}
        Z, U = self._Z.vectors, self._U.vectors
        return Snapshot({}, small, {"golub_kahan_z": ("n", Z), "golub_kahan_u": (rows, U)})

    def restore(self, saved: Snapshot, room: int) -> None:
        locked, self._beta, self._log_coupling, steps = saved.small["golub_kahan_counts"]
        self._locked, self._metric.steps = int(locked), int(steps)
        self._B = saved.small["golub_kahan_b"]
        self._Z.clear()
        self._Z.reserve(self._locked + room + 1)
        self._Z.extend(saved.vectors["golub_kahan_z"][1])
        self._U.reserve(room)
        self._U.extend(saved.vectors["golub_kahan_u"][1])
