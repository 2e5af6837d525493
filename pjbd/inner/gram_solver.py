"""Solves with the cross product of the cheap matrix G of a pair, beside the null space of G."""

import numpy as np
import scipy.linalg as la

from pjbd.inner.krylov.cg import ConjugateGradients, with_curvature
from pjbd.inner.krylov.solve import InnerFailure
from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.agree import norm, on_root, total
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.gram_schmidt import orthogonalize
from pjbd.parallel.runtime import Array, Comm
from pjbd.parallel.scalars import along
from pjbd.pencil.operands import Operand
from pjbd.pencil.pencil import Pencil

# Each null vector of G costs two products, and two more whenever values are locked.
MOST_NULL_VECTORS = 16
# If the other matrix leaves less than this share of a null vector of G, the two may share one.
LEAST_NULL_IMAGE = 1e-5
# Iterations for eight digits beyond which C is likely to be far better conditioned than G; and the
# multiple of them at which a solve has failed.
MOST_ITERATIONS, STALL = 300, 10


class GramSolver:
    """The iterations count as those of `outer`. Methods are collective.

    After `start`, the rows of `kernel` are an orthonormal basis of the null space.
    """

    def __init__(self, outer: Projector, G: Operand) -> None:
        self._outer, self.G, self.comm, selector = outer, G, G.comm, outer.selector
        # The inner solver of the pair {G, G} has a preconditioner, and finds the null space.
        self.inner = Projector(Pencil(G, G), selector.request, outer.control, selector.back_ends)
        self.kernel = np.empty((0, G.local_cols), G.dtype)

    def start(self) -> bool:
        """False if the solves are slow, or the null vectors many. May raise Stop."""
        G, null = self.G, self.inner.pencil.null
        if not G.rank_bound or G.cols - G.rank_bound > MOST_NULL_VECTORS:
            return False
        start_projector(self.inner, 1.0, fixed=False)
        few = not null.implicit and null.dimension <= min(MOST_NULL_VECTORS, G.cols - 1)
        if not few or self.inner.calibration.iterations > MOST_ITERATIONS:
            return False
        self.kernel = np.empty((null.dimension, G.local_cols), G.dtype)
        for i, vector in enumerate(self.kernel):
            x = G.random_right(0, i + 1)
            vector[:] = x - null.remove(x * null.used)
            vector /= orthogonalize(self.comm, self.kernel[:i], vector)[1] or np.inf
        return True

    def gram(self, z: Array) -> Array:
        return self.G.apply_gram_block(z[None])[0]

    def beside_kernel(self, y: Array) -> Array:
        return less(self.comm, y, self.kernel, self.kernel)

    def solve(self, y: Array, error: float) -> Array:
        """(GᵀG)⁺y to this relative error, but for a part in the null space."""
        size = norm(self.comm, y := self.beside_kernel(y)) or 1.0
        curved = with_curvature(self.comm, self.gram)
        cg = ConjugateGradients(self.comm, curved, self.inner.precondition, y / size)
        goal = error**2 * cg.rho
        for _ in range(STALL * MOST_ITERATIONS):
            if cg.rho <= goal or not cg.step():
                return size * cg.x
            self._outer.iterations += 1
            if self.inner.control.halted():
                raise Stop(Cause.INTERRUPTED)
        raise InnerFailure(f"the solves with {self.G.name}ᵀ{self.G.name} do not converge")

    def destroy(self) -> None:
        self.inner.destroy()


def less(comm: Comm, z: Array, duals: Array, vectors: Array) -> Array:
    """Collective. z less the multiples of the vectors that their duals measure in it."""
    return z - total(comm, along(z, duals)) @ vectors if len(vectors) else z


def are_clear(K: Operand, images: Array) -> bool:
    """Collective. Whether K is far from zero on the span of the orthonormal rows with these."""
    gram = total(K.comm, along(images, images))
    least = max(LEAST_NULL_IMAGE, K.zero_share**0.5) * norm(K.comm, K.column_norms)
    return not len(gram) or on_root(K.comm, lambda: bool(la.eigvalsh(gram)[0] > least**2 / K.cols))
