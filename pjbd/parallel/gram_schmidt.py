"""Classical Gram-Schmidt on distributed vectors, repeated when it is needed."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from pjbd.parallel.agree import local_dot, on_root, total
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.precision import TINY
from pjbd.parallel.runtime import Array, Comm
from pjbd.parallel.scalars import FEW_ROWS, along, squared

# A pass is repeated if it shortens the vector below this share (Daniel et al., 1976).
REPEAT = 0.7
# A vector that still shrinks after so many passes lies in the span.
PASSES = 3
# A block takes more, as each also brings out one more level of its weak directions.
BLOCK_PASSES = 6
# Less than this of a squared norm is rounding, and is not scaled up all the way in one pass.
LEAST_SQUARE = 1e-14


def orthogonalize(
    comm: Comm, block: Array, w: Array, gram: Callable[[Array], Array] | None = None
) -> tuple[Array, float]:
    """Collective. Make w orthogonal to the orthonormal rows of `block`, in place.

    Returns the coefficients and the norm of what is left, which is 0 if w lay in their span.
    `gram` applies the matrix of the inner product. A pass takes one reduction.
    """
    coefficients = np.zeros(len(block), w.dtype)
    for _ in range(PASSES):
        image = w if gram is None else gram(w)
        summed = total(comm, np.append(along(image, block), local_dot(w, image)))
        h, before = summed[:-1], summed[-1].real
        if len(block):
            w -= h @ block
        coefficients += h
        if (after := before - local_dot(h, h)) >= REPEAT**2 * before:
            return coefficients, float(max(after, 0.0) ** 0.5)
    return coefficients, 0.0


def orthogonal_part(comm: Comm, block: Array, w: Array) -> Array:
    """Collective. The part of w that is orthogonal to the orthonormal rows of `block`."""
    w = np.array(w)
    orthogonalize(comm, block, w)
    return w


def orthonormalize(
    comm: Comm,
    block: Array,
    W: Array,
    gram: Callable[[Array], Array],
    count: int,
    fresh: Callable[[int], Array],
) -> tuple[Array, Array]:
    """Collective. Make the first `count` rows of W an orthonormal basis of all, beside `block`.

    Returns h and R with W (before) = h.T `block` + R.T W[:count]. A zero row gives way to a
    `fresh` one. Raises Stop if `gram` is not definite on W.
    """
    h, R = np.zeros((len(block), len(W)), W.dtype), np.eye(len(W), dtype=W.dtype)
    if not len(W):
        return h, R
    for _ in range(BLOCK_PASSES):
        images = gram(W)
        summed = total(comm, np.vstack([along(block, images), along(W, images)]).conj())
        if not np.isfinite(summed).all():
            break
        taken, squares = summed[: -len(W)], summed[-len(W) :]
        subtract(W, taken.T, block)
        h += taken @ R
        if not count:
            return h, R[:0]
        own = squares.diagonal().real
        for i in np.flatnonzero(own <= 0):
            W[i], R[i] = fresh(int(i)), 0.0
        if (own <= 0).any():
            continue
        sizes, values, vectors = on_root(comm, partial(remainder, squares, taken))
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        roots = np.sqrt(np.maximum(values, LEAST_SQUARE))
        W[:count] = (vectors / roots).T / sizes @ W
        W, R = W[:count], (vectors * roots).conj().T * sizes @ R
        if values[-1] >= REPEAT**4:
            return h, R
    raise Stop(Cause.STALLED, "the inner product is lost in rounding")


def remainder(squares: Array, taken: Array) -> tuple[Array, Array, Array]:
    """What is left of vectors with the inner products `squares`, less the coefficients `taken`.

    Returns their norms, and the ascending eigenpairs of the inner products that are left of them
    at norm 1. Rounding may have left a squared norm below what was taken, or below zero.
    """
    lost = taken.conj().T @ taken
    sizes = np.sqrt(np.maximum(np.abs(squares.diagonal()), lost.diagonal().real).clip(TINY))
    return sizes, *np.linalg.eigh((squares - lost) / np.outer(sizes, sizes))


def pivot_columns(comm: Comm, block: Array) -> Array:
    """Collective. The global indices of the columns that QR with column pivoting would take."""
    block, chosen, largest = np.array(block), [], 0.0
    first = comm.scan(block.shape[1]) - block.shape[1] if len(block) else 0
    for _ in range(len(block)):
        sizes = squared(block).sum(axis=0)
        best = np.flatnonzero(sizes == sizes.max(initial=0))[:1]
        size, owner = max(comm.allgather((float(sizes[best].sum()), comm.rank)))
        if size <= LEAST_SQUARE * (largest := max(largest, size)):
            break
        index, column = comm.bcast((first + best, block[:, best]), root=owner)
        subtract(block, column / size, column.conj().T @ block)
        chosen.append(index[0])
    return np.array(chosen, int)


def subtract(W: Array, weights: Array, block: Array) -> None:
    """W −= `weights` `block`, with no block in between."""
    if len(W) <= FEW_ROWS or not W.flags.c_contiguous:
        for w, row in zip(W, weights, strict=True):
            w -= row @ block
    elif W.size and len(block):
        get_blas_funcs("gemm", (W,))(-1.0, block.T, weights.T, beta=1.0, c=W.T, overwrite_c=True)
