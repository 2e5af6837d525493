"""Agreement between ranks, so that no rank enters a collective that another skips."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.parallel.scalars import as_reals, kind_of, squared

T = TypeVar("T")

# MPI counts in C ints, so larger data travels in pieces of this many bytes.
MESSAGE_BYTES = 1 << 30


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Collective. Raise the lowest rank's InputError on all; the body must be local work."""
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    lowest = np.array([comm.size if message is None else comm.rank], np.intc)
    comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    if lowest[0] < comm.size:
        raise InputError(comm.bcast(message, root=int(lowest[0])))


def on_root(comm: Comm, decide: Callable[[], T]) -> T:
    """Collective. Run `decide` on rank 0 and give every rank its value, or its InputError."""
    if comm.size == 1:
        return decide()
    value, message = None, None
    if comm.rank == 0:
        try:
            value = decide()
        except InputError as error:
            message = str(error)
    value, message = broadcast(comm, (value, message))
    if message is not None:
        raise InputError(message)
    return value  # type: ignore[return-value]


def broadcast(comm: Comm, value: T, root: int = 0) -> T:
    """Collective. A copy of that rank's value, of any size."""
    packed = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if comm.rank == root else b""
    first = comm.bcast(packed if len(packed) <= MESSAGE_BYTES else len(packed), root)
    if isinstance(first, bytes):
        return pickle.loads(first)
    whole = memoryview(packed if comm.rank == root else bytearray(first))
    for start in range(0, first, MESSAGE_BYTES):
        comm.Bcast([whole[start : start + MESSAGE_BYTES], MPI.BYTE], root)
    return pickle.loads(whole)


def total(comm: Comm, local: Array) -> Array:
    """Collective. The entrywise sum over ranks, in one reduction unless it is huge."""
    result = np.array(local, dtype=kind_of(local), order="C")
    if comm.size > 1:
        entries, step = result.reshape(-1), MESSAGE_BYTES // result.itemsize
        for start in range(0, len(entries), step):
            comm.Allreduce(MPI.IN_PLACE, entries[start : start + step])
    return result


def dot(comm: Comm, x: Array, y: Array) -> float:
    """Collective. The real part of the inner product of two distributed vectors."""
    return local_dot(x, y) if comm.size == 1 else float(dots(comm, (x, y))[0])


def dots(comm: Comm, *pairs: tuple[Array, Array]) -> Array:
    """Collective. The same for several pairs, in one reduction."""
    return total(comm, np.array([local_dot(x, y) for x, y in pairs]))


def local_dot(x: Array, y: Array) -> float:
    return float(as_reals(x) @ as_reals(y))


def norm(comm: Comm, x: Array) -> float:
    """Collective. The 2-norm of a distributed vector."""
    return dot(comm, x, x) ** 0.5


def row_norms(comm: Comm, block: Array) -> Array:
    """Collective. The 2-norm of each distributed vector in the rows of `block`."""
    # NumPy sums pairwise, which keeps the error of a long vector's norm near one rounding.
    return np.sqrt(total(comm, np.array([np.sum(squared(row)) for row in block])))


def gather_rows(comm: Comm, local: Array) -> Array:
    """Collective. Every rank's rows, in a new array on every rank, which must have the room."""
    if comm.size == 1:
        return np.array(local)
    described = np.empty((comm.size, 2), np.int64)
    comm.Allgather(np.array([len(local), ord(local.dtype.char)], np.int64), described)
    firsts = np.append(0, described[:, 0].cumsum())
    dtype = np.result_type(*map(chr, np.unique(described[:, 1])))
    whole = np.empty((firsts[-1], *local.shape[1:]), dtype)
    whole[firsts[comm.rank] : firsts[comm.rank + 1]] = local
    content, bounds = whole.reshape(-1).view(np.uint8), firsts * whole[:1].nbytes
    for start in range(0, len(content), MESSAGE_BYTES):
        piece = content[start : start + MESSAGE_BYTES]
        counts = np.diff(bounds.clip(start, start + len(piece)))
        comm.Allgatherv(MPI.IN_PLACE, [piece, counts.tolist(), MPI.BYTE])
    return whole
