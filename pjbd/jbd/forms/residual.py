"""The residual form: the basis grows by the projection of a Ritz residual.

With exact projections it spans the same space as the recurrence. The small problem comes from
the basis itself, so a loose projection costs steps and no final accuracy. With one application
of the preconditioner for a projection, it is Davidson's method.
"""

import numpy as np
import scipy.linalg as la

from pjbd.jbd.basis import FRESH_STREAMS
from pjbd.jbd.forms.form import Form, Goal, Materials, Ritz, Situation, Stability, Streams
from pjbd.parallel.agree import dot, local_dot, norm, on_root, total
from pjbd.parallel.control import Snapshot
from pjbd.parallel.gram_schmidt import PASSES, orthonormalize
from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along, hermitian

# A new vector that keeps less than this of its squared norm is orthogonalized once more. With
# less, its row of H would magnify the errors of the earlier rows, step after step.
REPEAT_BELOW = 0.5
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
        self._focus = 0

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        allowed = situation.goal is Goal.FIND and situation.stability < Stability.RECURRENCE
        return allowed and situation.loose_solves_do

    @classmethod
    def sizes(cls, situation: Situation, want: int, room: int, fixed: bool) -> tuple[int, int]:
        room = room if fixed else min(room, want + max(want, MARGIN))
        return room, min(want + 1, room - 1)

    def step_cost(self, want: int, block: int) -> float:
        # It takes the values one by one, and has twice the products.
        return 2.0 * want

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
        self._Z.reserve(len(locked) + max(room, len(vectors)) + 2)

        def fresh(i: int) -> Array:
            return projector.random_vector(self._seed, FRESH_STREAMS + i)

        for block in (locked, vectors):
            self._locked, W = self._Z.size, projector.pencil.null.remove(np.array(block))
            orthonormalize(projector.comm, self._Z.vectors, W, self._normal.gram, 0, len(W), fresh)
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

    def expand(self, error: float, focus: int) -> None:
        projector, comm = self.projector, self.projector.comm
        focus = min(focus, self.size - 1)
        x, theta = self._Y[focus] @ self._Z.vectors[self._locked :], self._theta[focus]
        if self.tau:
            C = projector.C
            t = projector.solve(
                C.stack((1 - theta) * C.A.apply(x), -theta * C.gamma * C.L.apply(x)), self.tau
            )
            size = norm(comm, C.apply(t)) + projector.error
        else:
            r, whole = self._normal.both(x[None])
            r -= theta * whole
            # What the locked vectors' own errors leave in it is not this form's to remove.
            r -= total(comm, along(r, self._Z.vectors[: self._locked])) @ self._locked_images
            t = projector.precondition_block(r)[0]
            size = abs(dot(comm, r[0], t)) ** 0.5 / projector.calibration.smallest
        self._residual[focus], self._focus = size, focus
        if self._Z.size < projector.pencil.dimension and self._append(t):
            self._decompose()

    def _append(self, t: Array) -> bool:
        """False if nothing is left of t beside the basis."""
        Z, comm = self._Z.vectors, self.projector.comm
        for _ in range(PASSES):
            # Orthogonalization is blind to the common null space, and so magnifies a part there.
            t = self.pencil.null.remove(t)
            images = np.vstack(self._normal.both(t[None]))
            summed = total(comm, np.vstack([along(Z, images).conj(), along(images, t)]))
            (upper, h), (own, before) = summed[:-1].T, summed[-1].real
            t -= h @ Z
            if (after := before - local_dot(h, h)) > REPEAT_BELOW * before:
                break
        else:
            return False
        # A locked vector is an eigenvector, so its row of H is its value times `h`.
        locked = self._locked
        column = upper[locked:] - hermitian(self._H) @ h[locked:]
        own -= local_dot(h, upper) + local_dot(h[locked:], column)
        self._H = np.pad(self._H, (0, 1))
        self._H[:, -1] = np.append(column / after**0.5, own / after)
        self._Z.append(t, 1 / after**0.5)
        return True

    def ritz(self, cutoffs: Array) -> Ritz:
        c = np.sqrt(self._theta)
        residual = np.minimum(self._residual / np.maximum(c, TINY), c)
        return Ritz(c, residual, np.zeros((len(cutoffs), len(c))), np.inf)

    def vectors(self, chosen: Array) -> Array:
        return self._Y[chosen] @ self._Z.vectors[self._locked :]

    def restart(self, keep: Array) -> None:
        """The iterate before the last is kept too: with it, the steps go on like those of CG."""
        Y, earlier = self._Y[keep], self._earlier[self._focus]
        for _ in range(2):
            earlier = earlier - along(earlier, Y) @ Y
        if (size := np.linalg.norm(earlier)) > LEAST_MOMENTUM and len(keep) + 2 < self.size:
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
        self._Z.reserve(self._locked + room + 2)
        self._Z.extend(Z)
        self._begin()
