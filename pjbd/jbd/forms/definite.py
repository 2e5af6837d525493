"""The process as a test: is there a cosine beyond the cutoff c₀, beside the locked vectors?

There is none if S = c₀²CᵀC − AᵀA is positive definite beside them. Conjugate gradients on S,
from a random residual, either meet a direction of negative curvature or converge. Until they
meet one, they cannot shrink the residual's weight on an eigenvector with a negative eigenvalue:
so a small residual shows that the random weight was small, or that there is none. This holds for
any definite preconditioner, and takes no inner solve and no basis.

A block of random residuals is iterated as one long vector, so that one polynomial serves them
all. A small residual then shows that all their weights were small, which is far less likely.
"""

import numpy as np

from pjbd.inner.krylov.cg import ConjugateGradients
from pjbd.jbd.forms.form import Form, Goal, Materials, Ritz, Situation, Streams, log_size
from pjbd.parallel.agree import local_dot, total
from pjbd.parallel.control import Snapshot
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import along

# After a warm start, the screen would take half of the steps. Two vectors share the reading of a
# factor, and each then has to shrink by only half as many digits.
WARM_BLOCK = 2


class Definite(Form):
    name = "definite"

    def __init__(self, materials: Materials) -> None:
        super().__init__(materials)
        self._normal, self._square = self.projector.normal(materials.exact), materials.cutoff**2
        self._block, self._detected = 1, False

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return situation.goal is Goal.SCREEN and situation.loose_solves_do

    @classmethod
    def search_block(cls, situation: Situation) -> int:
        factored = situation.projector.selector.kind == "cholesky"
        return WARM_BLOCK if situation.warm and factored else 1

    def search_start(self, cosine: float, streams: Streams) -> Array:
        """Aᵀg, whose weight on a vector y is ‖Ay‖ N(0, 1)."""
        return self.pencil.A.random_gradient(self._seed, streams())[None]

    @property
    def size(self) -> int:
        return 0

    @property
    def invariant(self) -> bool:
        return self._detected or not self._cg.rho

    def start(self, locked: Array, vectors: Array, room: int) -> float:
        self._block = len(vectors)
        self._lock(locked)
        self._begin(vectors - total(self.projector.comm, along(vectors, locked)) @ self._images)
        self._first = abs(self._cg.rho)
        return self._first**0.5 / self.projector.calibration.smallest

    def _begin(self, residual: Array) -> None:
        def precondition(r: Array) -> Array:
            return self.projector.precondition_block(self._rows(r)).ravel()

        comm = self.projector.comm
        self._cg = ConjugateGradients(comm, self._apply, precondition, residual.ravel())

    def _rows(self, long: Array) -> Array:
        return long.reshape(self._block, self.pencil.A.local_cols)

    def _lock(self, locked: Array) -> None:
        """A term for each locked vector gives it the curvature of a zero value."""
        upper, images = self._normal.both(locked)
        self._lifts, gram = total(
            self.projector.comm, np.array([along(locked, upper), along(locked, images)]).conj()
        )
        self._images, self._locked = np.linalg.inv(gram).conj() @ images, locked

    def _apply(self, p: Array) -> tuple[Array, float]:
        upper, image = self._normal.both(P := self._rows(p))
        image *= self._square
        image -= upper
        local = along(P, self._images)
        summed = total(self.projector.comm, np.append(local, local_dot(image.ravel(), p)))
        lifted = summed[:-1].reshape(local.shape) @ self._lifts.T
        image += lifted @ self._images
        return image.ravel(), summed[-1].real + local_dot(lifted.ravel(), summed[:-1])

    def expand(self, error: float, focus: list[int]) -> None:
        # Rounding can leave the preconditioner indefinite. A search then has to decide.
        self._detected = bool(self._cg.rho) and not (self._cg.rho > 0 and self._cg.step())
        self._detected |= self._cg.rho < 0

    def ritz(self, cutoffs: Array) -> Ritz:
        shrunk = float(log_size(self._cg.rho) - log_size(self._first)) / 2
        return Ritz(np.empty(0), np.empty(0), np.empty((1, 0)), shrunk, self._detected)

    def vectors(self, chosen: Array) -> Array:
        """The directions whose curvatures have a negative sum, if such were met."""
        return self._rows(self._cg.direction)[: self._block * (self._detected and self._cg.rho > 0)]

    def restart(self, keep: Array) -> None:
        raise AssertionError("there is no basis to fill")

    def snapshot(self) -> Snapshot:
        """Only of a single vector: a block ends soon, and is begun anew after a resume."""
        state = np.vstack([self._cg.residual, self._cg.direction, self._locked])
        sizes = np.array([self._first, self._cg.rho])
        return Snapshot({}, {"definite_sizes": sizes}, {"definite_vectors": ("n", state)})

    def restore(self, saved: Snapshot, room: int) -> None:
        state = np.array(saved.vectors["definite_vectors"][1], order="C")
        self._lock(state[2:])
        self._begin(state[0])
        self._cg.direction, (self._first, self._cg.rho) = state[1], saved.small["definite_sizes"]
