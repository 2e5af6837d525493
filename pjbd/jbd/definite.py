"""The process as a test: is there a cosine beyond the cutoff c₀, beside the locked vectors?

There is none if S = c₀²CᵀC − AᵀA is positive definite beside them. Conjugate gradients on S,
from a random residual, either meet a direction of negative curvature or converge. Until they
meet one, they cannot shrink the residual's weight on an eigenvector with a negative eigenvalue:
so a small residual shows that the random weight was small, or that there is none. This holds for
any definite preconditioner, and takes no inner solve and no basis.
"""

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.jbd.form import Form, Ritz, log_size
from pjbd.parallel.agree import dot, local_dot, total
from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along


class Definite(Form):
    name = "definite"
    focused = True

    def __init__(self, projector: Projector, cutoff: float, exact: bool) -> None:
        self.projector, self._normal, self._square = projector, projector.normal(exact), cutoff**2
        self._sighted = False

    @property
    def size(self) -> int:
        return 0

    @property
    def invariant(self) -> bool:
        return False

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        """`vectors` holds Aᵀg, whose weight on a vector y is ‖Ay‖ N(0, 1)."""
        self._lock(locked)
        r = vectors[0]
        self._r = r - total(self.projector.comm, along(r, locked)) @ self._images
        self._p = self.projector.precondition_block(self._r[None])[0]
        self._first = self._rho = abs(dot(self.projector.comm, self._r, self._p))
        return self._first**0.5 / self.projector.calibration.smallest

    def _lock(self, locked: Array) -> None:
        """A term for each locked vector gives it the curvature of a zero value."""
        upper, images = self._normal.both(locked)
        self._lifts, gram = total(
            self.projector.comm, np.array([along(locked, upper), along(locked, images)]).conj()
        )
        self._images, self._locked = np.linalg.inv(gram).conj() @ images, locked

    def expand(self, error: float, focus: int) -> None:
        comm, p = self.projector.comm, self._p
        upper, image = (part[0] for part in self._normal.both(p[None]))
        image *= self._square
        image -= upper
        summed = total(comm, np.append(along(p, self._images), local_dot(image, p)))
        lifted = self._lifts @ summed[:-1]
        curvature = summed[-1].real + local_dot(lifted, summed[:-1])
        if not curvature > 0:
            self._sighted = bool(self._rho)
            return
        image += lifted @ self._images
        self._r -= self._rho / curvature * image
        z = self.projector.precondition_block(self._r[None])[0]
        before, self._rho = self._rho, abs(dot(comm, self._r, z))
        p *= self._rho / before
        p += z

    def ritz(self, cutoffs: Array) -> Ritz:
        shrunk = float(log_size(self._rho) - log_size(self._first)) / 2
        return Ritz(np.empty(0), np.empty(0), np.empty((1, 0)), shrunk, self._sighted)

    def vectors(self, chosen: Array) -> Array:
        """The direction that was sighted."""
        return self._p[None][: int(self._sighted)]

    def restart(self, keep: Array) -> None:
        raise AssertionError("there is no basis to fill")

    def snapshot(self) -> Snapshot:
        state = np.vstack([self._r, self._p, self._locked])
        sizes = np.array([self._first, self._rho])
        return Snapshot({}, {"definite_sizes": sizes}, {"definite_vectors": ("n", state)})

    def restore(self, saved: Snapshot, room: int) -> None:
        state = np.array(saved.vectors["definite_vectors"][1], order="C")
        self._r, self._p = state[:2]
        self._lock(state[2:])
        self._first, self._rho = saved.small["definite_sizes"]
