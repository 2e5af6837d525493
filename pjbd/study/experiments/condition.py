"""An estimate of κ(C) for a pair that is too large for a dense factorization."""

from collections.abc import Callable

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import dot, norm, on_root, total
from pjbd.parallel.runtime import Array

# An estimate has settled when WINDOW iterations change it by less than SETTLED, relatively.
WINDOW, SETTLED, MOST_ITERATIONS = 20, 1e-6, 5000


def condition_number(projector: Projector) -> float:
    """Collective. κ(C) from below, so that no bound is wider than it should be."""
    largest = _extreme(projector, lambda residual: residual, -1)
    return largest / _extreme(projector, projector.precondition, 0)


def _extreme(projector: Projector, precondition: Callable[[Array], Array], end: int) -> float:
    """The smallest (`end` 0) or largest (−1) singular value of C, by LOBPCG with one vector."""
    C, comm = projector.C, projector.comm
    x = projector.random_vector(0, 1)
    change, history = np.zeros_like(x), []
    for _ in range(MOST_ITERATIONS):
        x /= norm(comm, x)
        image = C.apply(x)
        history.append(value := norm(comm, image))
        if len(history) > WINDOW and abs(history[-1 - WINDOW] - value) <= SETTLED * value:
            break
        basis = [x]
        for w in (precondition(C.apply_t(image) - value**2 * x), change):
            before = norm(comm, w)
            for vector in 2 * basis:
                w = w - dot(comm, vector, w) * vector
            if (size := norm(comm, w)) > 1e-10 * before:
                basis.append(w / size)
        block = np.array(basis)
        images = C.apply_block(block)
        gram = total(comm, images @ images.T)
        y = on_root(comm, lambda gram=gram: np.linalg.eigh(gram)[1][:, end])  # type: ignore[misc]
        x, change = y @ block, y[1:] @ block[1:]
    return value
