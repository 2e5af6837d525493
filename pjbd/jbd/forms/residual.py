"""The residual form: the basis grows by the projections of a few Ritz residuals.

With exact projections it spans the same space as the recurrence. The small problem comes from
the basis itself, so a loose projection costs steps and no final accuracy. With one application
of the preconditioner for a projection, it is Davidson's method.
"""

from functools import partial

import numpy as np
import scipy.linalg as la

from pjbd.jbd.basis import FRESH_STREAMS
from pjbd.jbd.forms.form import Form, Goal, Materials, Ritz, Situation, Stability, Streams
from pjbd.parallel.agree import dots, norm, on_root, total
from pjbd.parallel.control import Snapshot
from pjbd.parallel.gram_schmidt import LEAST_SQUARE, PASSES, orthonormalize, remainder, subtract
from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along, hermitian

# New vectors that lose more than this multiple of what they keep are orthogonalized once more.
# Their rows of H would magnify the errors of the earlier rows, step after step.
MOST_CANCELLED = 1.0
# So are those of which a combination of norm 1 keeps a smaller squared norm than this.
INDEPENDENT = 1e-2
# The values that a step works on: from random vectors, and from a caller's. Together they take
# about as many solves as one by one, and share the reductions and the passes over the basis.
WIDTH, WARM_WIDTH = 2, 6
# Steps between two restarts, at least, which limits the width in a small basis.
LEAST_CYCLE = 3
# At a restart, an earlier iterate that adds less than this to the kept vectors is rounding.
LEAST_MOMENTUM = 1e-13
# Vectors beyond the wanted ones: few, as a step reads the whole basis three times.
MARGIN = 16


class Residual(Form):
    """H = Zᵀ AᵀA Z for Z orthonormal under CᵀC. With a `tau`, a projection is an inner solve."""

    name = "residual"
    focused = True

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        self._normal, self.tau = self.projector.normal(materials.exact), materials.tau or 0.0
        self._locked = 0
        self._H = np.empty((0, 0))
        # The Ritz values c², the vectors' coefficients in rows, and the residuals as last measured.
        self._theta, self._Y, self._residual = np.empty(0), np.empty((0, 0)), np.empty(0)
        self._earlier = np.empty((0, 0))  # The coefficients before the last step.
        self._focus = [0]

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        allowed = situation.goal is Goal.FIND and situation.stability < Stability.RECURRENCE
        return allowed and situation.loose_solves_do

    @classmethod
    def sizes(cls, situation: Situation, want: int, room: int, fixed: bool) -> tuple[int, int]:
        room = room if fixed else min(room, want + max(want, MARGIN))
        return room, min(want + 1, room - 1)

    @classmethod
    def width(cls, situation: Situation, want: int, room: int) -> int:
        return max(min(WARM_WIDTH if situation.warm else WIDTH, (room - want) // LEAST_CYCLE), 1)

    def step_cost(self, want: int, block: int) -> tuple[float, float]:
        # It takes the values one by one, and has twice the products.
        return 2.0 * want, 1.0

    def cross_error(self) -> float:
        return self.projector.drift()

    def may_stall(self, at_floor: bool) -> bool:
        return True

    def random_starts(self, count: int, streams: Streams) -> Array:
        """Smoothed, as the first step of Lanczos' method would do."""
        draws = super().random_starts(count, streams)
        return self.projector.precondition_block(draws * self.projector.scales**2)

    @property
    def size(self) -> int:
        return len(self._H)

    @property
    def invariant(self) -> bool:
        return False

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        projector = self.projector
        self._Z.clear()
        self._Z.reserve(len(locked) + max(room, len(vectors)) + WARM_WIDTH)

        def fresh(i: int) -> Array:
            return projector.random_vector(self._seed, FRESH_STREAMS + i)

        for block in (locked, vectors):
            self._locked, W = self._Z.size, projector.pencil.null.remove(np.array(block))
            orthonormalize(projector.comm, self._Z.vectors, W, self._normal.gram, len(W), fresh)
            self._Z.extend(W)
        self._H = total(projector.comm, along(W, self._normal.upper(W)).conj())
        self._begin()
        return 1.0

    def _begin(self) -> None:
        self._locked_images = self._normal.gram(self._Z.vectors[: self._locked])
        self._decompose()

    def _decompose(self) -> None:
        """New Ritz pairs. Each inherits the residuals of those that it is made of."""
        old = np.pad(self._Y, (0, self.size - len(self._Y)))
        old[len(self._Y) :, len(self._Y) :] = np.eye(self.size - len(self._Y))

        def decompose() -> tuple[Array, Array]:
            theta, Y = la.eigh(self._H, lower=False, check_finite=False)
            return np.clip(theta[::-1], 0, None), Y.T[::-1]

        self._theta, self._Y = on_root(self.projector.comm, decompose)
        # One that was never measured is as large as the value that it is mixed into.
        known = np.pad(self._residual, (0, self.size - len(self._residual)), constant_values=np.inf)
        sizes = np.minimum(known, self._theta[:, None])
        self._residual = np.linalg.norm(along(self._Y, old) * sizes, axis=1)
        self._residual[self._residual > self._theta / 2] = np.inf
        self._earlier = old

    def expand(self, error: float, focus: list[int]) -> None:
        projector, comm = self.projector, self.projector.comm
        self._focus = focus = [i for i in focus if i < self.size] or [self.size - 1]
        X, theta = self._Y[focus] @ self._Z.vectors[self._locked :], self._theta[focus]
        if self.tau:
            C, T = projector.C, np.empty_like(X)
            for i, x, t, value in zip(focus, X, T, theta, strict=True):
                residual = C.stack((1 - value) * C.A.apply(x), -value * C.gamma * C.L.apply(x))
                t[:] = projector.solve(residual, self.tau)
                self._residual[i] = norm(comm, C.apply(t)) + projector.error
        else:
            R, whole = self._normal.both(X)
            whole *= theta[:, None]
            R -= whole
            # What the locked vectors' own errors leave in it is not this form's to remove.
            subtract(R, total(comm, along(R, self._Z.vectors[: self._locked])), self._locked_images)
            T = projector.precondition_block(R)
            squares = dots(comm, *zip(R, T, strict=True))
            self._residual[focus] = np.abs(squares) ** 0.5 / projector.calibration.smallest
        if self._append(T[: projector.pencil.dimension - self._Z.size]):
            self._decompose()

    def _append(self, T: Array) -> bool:
        """False if nothing is left of the rows of T beside the basis."""
        Z, comm, size = self._Z.vectors, self.projector.comm, self._Z.size
        for _ in range(PASSES):
            if not len(T):
                return False
            # Orthogonalization is blind to the common null space, and so magnifies a part there.
            T = self.pencil.null.remove(T)
            images = np.vstack(self._normal.both(T))
            summed = total(comm, np.vstack([along(Z, images), along(T, images)]).conj())
            (upper, h), (own, before) = (np.hsplit(part, 2) for part in np.split(summed, [size]))
            subtract(T, h.T, Z)
            mixing, safe = on_root(comm, partial(_orthonormalizing, before, h))
            T = mixing.T @ T
            if safe:
                break
        else:
            return False
        # A locked vector is an eigenvector, so its row of H is its value times `h`.
        locked = self._locked
        columns = upper[locked:] - hermitian(self._H) @ h[locked:]
        own = own - upper.conj().T @ h - h[locked:].conj().T @ columns
        self._H = np.pad(self._H, (0, len(T)))
        self._H[:, -len(T) :] = np.vstack([columns, mixing.conj().T @ own]) @ mixing
        self._H[-len(T) :, -len(T) :] = hermitian(self._H[-len(T) :, -len(T) :])
        self._Z.extend(T)
        return True

    def ritz(self, cutoffs: Array) -> Ritz:
        c = np.sqrt(self._theta)
        residual = np.minimum(self._residual / np.maximum(c, TINY), c)
        return Ritz(c, residual, np.zeros((len(cutoffs), len(c))), np.inf)

    def vectors(self, chosen: Array) -> Array:
        return self._Y[chosen] @ self._Z.vectors[self._locked :]

    def restart(self, keep: Array) -> None:
        """The iterates before the last are kept too, so that the steps go on like those of CG."""
        Y = self._Y[keep]
        for earlier in self._earlier[self._focus]:
            for _ in range(2):
                earlier = earlier - along(earlier, Y) @ Y
            if (size := np.linalg.norm(earlier)) > LEAST_MOMENTUM and len(Y) + 2 < self.size:
                Y = np.vstack([Y, earlier / size])
        Y = self.projector.comm.bcast(Y)
        self._Z.rotate(self._locked, Y)
        self._H = Y.conj() @ hermitian(self._H) @ Y.T
        self._Y, self._residual = np.eye(len(keep)), self._residual[keep]
        self._decompose()

    def snapshot(self) -> Snapshot:
        small = {"h": self._H, "y": self._Y, "residual": self._residual}
        small = {f"residual_{name}": array for name, array in small.items()}
        return Snapshot({}, small, {"residual_z": ("n", self._Z.vectors)})

    def restore(self, saved: Snapshot, room: int) -> None:
        self._H, self._Y = saved.small["residual_h"], saved.small["residual_y"]
        self._residual = np.array(saved.small["residual_residual"])
        Z = saved.vectors["residual_z"][1]
        self._locked = len(Z) - self.size
        self._Z.clear()
        self._Z.reserve(self._locked + room + WARM_WIDTH)
        self._Z.extend(Z)
        self._begin()


def _orthonormalizing(before: Array, h: Array) -> tuple[Array, bool]:
    """The combinations, in columns, that make vectors orthonormal beside the basis.

    `before` holds their inner products, and `h` their coefficients along the basis. Also whether
    that is safe without another pass.
    """
    sizes, values, vectors = remainder(before, h)
    mixing = vectors / np.sqrt(np.maximum(values, LEAST_SQUARE)) / sizes[:, None]
    mixing = mixing[:, values > min(values[-1] / 2, LEAST_SQUARE)]
    safe = mixing.size and values[0] > INDEPENDENT and la.norm(h @ mixing, 2) < MOST_CANCELLED
    return mixing, bool(safe)
