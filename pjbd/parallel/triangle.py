"""The R of a tall matrix's QR factorization, whose rows are spread over the ranks."""

from collections.abc import Iterable

import numpy as np

from pjbd.parallel.runtime import Array, Comm


def stacked_triangle(*blocks: Array) -> Array:
    rows = np.vstack(blocks)
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows


def triangle(comm: Comm, blocks: Iterable[Array]) -> Array:
    """Collective. R on rank 0, by a binary tree. Each rank gives one block at least."""
    R = np.empty(0)
    for block in blocks:
        R = stacked_triangle(R.reshape(-1, block.shape[1]), block)
    stride = 1
    while stride < comm.size and comm.rank % stride == 0:
        if comm.rank % (2 * stride):
            comm.send(R, comm.rank - stride)
        elif comm.rank + stride < comm.size:
            R = stacked_triangle(R, comm.recv(source=comm.rank + stride))
        stride *= 2
    return R
