"""Classical Gram-Schmidt on distributed vectors, repeated when it is needed."""

from collections.abc import Callable

import numpy as np

from pjbd.parallel.agree import total
from pjbd.parallel.runtime import Array, Comm

# A pass is repeated if it shortens the vector below this share (Daniel et al., 1976).
REPEAT = 0.7
# A vector that still shrinks after so many passes lies in the span.
PASSES = 3


def orthogonalize(
    comm: Comm, block: Array, w: Array, gram: Callable[[Array], Array] | None = None
) -> tuple[Array, float]:
    """Collective. Make w orthogonal to the orthonormal rows of `block`, in place.

    Returns the coefficients and the norm of what is left, which is 0 if w lay in their span.
    `gram` applies the matrix of the inner product. A pass takes one reduction.
    """
    coefficients = np.zeros(len(block))
    for _ in range(PASSES):
        image = w if gram is None else gram(w)
        summed = total(comm, np.append(block @ image, w @ image))
        h, before = summed[:-1], summed[-1]
        if len(block):
            w -= h @ block
        coefficients += h
        if (after := before - h @ h) >= REPEAT**2 * before:
            return coefficients, float(max(after, 0.0) ** 0.5)
    return coefficients, 0.0


def orthogonal_part(comm: Comm, block: Array, w: Array) -> Array:
    """Collective. The part of w that is orthogonal to the orthonormal rows of `block`."""
    w = np.array(w)
    orthogonalize(comm, block, w)
    return w
