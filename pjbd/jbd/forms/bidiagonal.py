"""The paper's recurrence as a form of the process."""

import numpy as np
import scipy.linalg as la

from pjbd.jbd.forms.form import (
    START_ERROR,
    Form,
    Materials,
    Ritz,
    Situation,
    Streams,
    log_size,
    random_projection,
)
from pjbd.jbd.recurrence import Recurrence
from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.control import Snapshot
from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array

# A β this far below its α may be a breakdown, after which the Ritz values are exact.
NEAR_BREAKDOWN = 1e-6
# Up to this size, LAPACK's QR iteration is faster than its divide and conquer.
SMALL_SVD = 25


class Bidiagonal(Form):
    """Unless the user has given τ, it follows the error that each step is allowed."""

    name, stable = "rjbd", True

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        self._given = materials.tau
        self.process = Recurrence(self.projector, self._seed, capacity=0, basis=self._Z)
        self._svd: tuple[Array, ...] = ()

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return True

    def rounding(self, locked: Array) -> float:
        """That of Cz for ‖Cz‖ = 1, which measures the condition that a projection meets."""
        A, L = self.pencil.A, self.pencil.L
        weights = np.hypot(A.eps * A.column_norms, self.projector.gamma * L.eps * L.column_norms)
        sizes = (norm(A.comm, weights * z) for z in (*locked[:1], self.process.Z[0]))
        return max(*sizes, super().rounding(locked))

    def random_starts(self, count: int, streams: Streams) -> Array:
        cosine = min(1.0, self.pencil.balanced / self.projector.gamma)
        return random_projection(self.projector, self._seed, streams(), cosine, error=START_ERROR)[
            None
        ]

    @property
    def size(self) -> int:
        return self.process.steps

    @property
    def invariant(self) -> bool:
        return self.process.beta[-1] <= NEAR_BREAKDOWN * self.process.alpha[-1]

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        self.process.reset(locked, room + 1)
        size = self.process.start(vectors.sum(axis=0))
        return 0.0 if self.process.exhausted else max(size, TINY)

    def expand(self, error: float, focus: list[int]) -> None:
        self.tau = self._given or self.projector.tau_for(error)
        self.process.step(self.tau)
        self.error = self.projector.error

    def ritz(self, cutoffs: Array) -> Ritz:
        B, beta = self.process.B, self.process.beta
        driver = "gesvd" if len(B) <= SMALL_SVD else "gesdd"
        left, c, right = la.svd(B, check_finite=False, lapack_driver=driver)
        self._svd = left.T, c, right
        couplings = (B.diagonal() * beta)[self.process.kept :]
        distances = log_size((cutoffs[:, None] - c) * (cutoffs[:, None] + c))
        return Ritz(c, np.abs(beta[-1] * left[-1]), distances, float(log_size(couplings).sum()))

    def vectors(self, chosen: Array) -> Array:
        right = on_root(self.process.comm, lambda: self._svd[2][chosen])
        return right @ self.process.Z[: self.size]

    def restart(self, keep: Array) -> None:
        kept = on_root(self.process.comm, lambda: [part[keep] for part in self._svd])
        self.process.restart(*kept)

    def snapshot(self) -> Snapshot:
        return self.process.snapshot()

    def restore(self, saved: Snapshot, room: int) -> None:
        self.process.restore(saved)
