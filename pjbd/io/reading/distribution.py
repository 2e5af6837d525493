"""Each rank's rows of a matrix, and the exchanges that take entries to their owners."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py.util import pkl5

from pjbd.parallel.agree import norm, on_root
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, MPI, Array, Comm
from pjbd.parallel.scalars import COMPLEX, as_reals, kind_of

# A rank sends so many entries at a time, which bounds the temporaries and MPI's 32-bit counts.
ROUND = 1 << 17

# A rank's part of a file that is to be written has a list of buffers for each section.
Sections = list[list[Any]]


@dataclass(frozen=True)
class LocalRows:
    """Rows `owned_range(shape[0])` of a matrix: a CSR matrix with no duplicates, or an array."""

    shape: tuple[int, int]
    rows: Any
    # The values are doubles, real on every rank or complex on every rank. This is the coarsest
    # floating type that they, or their two parts, have been through.
    precision: type[np.floating[Any]] = np.float64

    @property
    def dense(self) -> bool:
        return not sp.issparse(self.rows)

    @property
    def is_complex(self) -> bool:
        return kind_of(self.rows) == COMPLEX

    @property
    def values(self) -> Array:
        return self.rows.reshape(-1) if self.dense else self.rows.data

    def nonzeros(self, comm: Comm) -> int:
        """Collective. Stored zeros do not count."""
        return comm.allreduce(int(np.count_nonzero(self.values)))

    def frobenius(self, comm: Comm) -> float:
        """Collective. Scaled by a power of two, so that no square overflows or underflows."""
        parts = as_reals(self.values)
        largest = comm.allreduce(float(np.abs(parts).max(initial=0)), op=MPI.MAX)
        scale = 2.0 ** (math.frexp(largest)[1] - 1)
        return scale * norm(comm, parts / scale)


def precision_of(stored: np.dtype) -> type[np.floating[Any]]:
    """Integers and wider types lose nothing before they become doubles."""
    part = np.empty(0, stored).real.dtype
    return part.type if part.kind == "f" and part.itemsize < 8 else np.float64


def to_owners(fields: list[Array], length: int, comm: Comm) -> None:
    """Collective. Send each record to the rank that owns `fields[0]`, which becomes local.

    The list is changed in place, so that what was sent is freed as soon as it can be.
    """
    if comm.size == 1:
        return
    first, stop = owned_range(length, comm)
    stops = np.array(comm.allgather(stop))
    rounds = range(0, comm.allreduce(len(fields[0]), op=MPI.MAX), min(ROUND, 2**30 // comm.size))
    parts = [slice(start, start + rounds.step) for start in rounds]

    def owners(part: slice) -> Array:
        ranks = np.searchsorted(stops, fields[0][part], side="right")
        return ranks.astype(np.min_scalar_type(comm.size))  # Narrow keys sort in linear time.

    sent = np.zeros((comm.size, len(parts)), np.int64)
    for turn, part in enumerate(parts):
        sent[:, turn] = np.bincount(owners(part), minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    arrived = [np.empty(received.sum(), field.dtype) for field in fields]
    filled = 0
    for part, out, into in zip(parts, sent.T, received.T, strict=True):
        order = np.argsort(owners(part), kind="stable")
        window = slice(filled, filled + into.sum())
        for field, target in zip(fields, arrived, strict=True):
            comm.Alltoallv([field[part][order], out.tolist()], [target[window], into.tolist()])
        filled = window.stop
    arrived[0] -= first
    fields[:] = arrived


def resplit(values: Array, sizes: list[int], comm: Comm) -> Array:
    """Collective. The same distributed vector with `sizes[r]` consecutive entries on rank r."""
    held, wanted = np.cumsum([0, *comm.allgather(len(values))]), np.cumsum([0, *sizes])
    sent = np.diff(wanted.clip(*held[comm.rank : comm.rank + 2]))
    received = np.diff(held.clip(*wanted[comm.rank : comm.rank + 2]))
    result = np.empty(sizes[comm.rank], kind_of(values))
    comm.Alltoallv([values, sent.tolist()], [result, received.tolist()])
    return result


def from_entries(entries: list[Array], shape: tuple[int, int], comm: Comm) -> LocalRows:
    """Collective. From [rows, columns, values] held anywhere; duplicates are summed.

    The list is emptied.
    """
    to_owners(entries, shape[0], comm)
    start, stop = owned_range(shape[0], comm)
    rows = sp.coo_matrix((entries[2], (entries[0], entries[1])), (stop - start, shape[1]))
    entries.clear()
    return LocalRows(shape, rows.tocsr())


def dense_from_entries(entries: list[Array], shape: tuple[int, int], comm: Comm) -> LocalRows:
    """Collective. As `from_entries`, for a dense matrix given with no duplicates."""
    to_owners(entries, shape[0], comm)
    start, stop = owned_range(shape[0], comm)
    rows = np.zeros((stop - start, shape[1]), entries[2].dtype)
    rows[entries[0], entries[1]] = entries[2]
    entries.clear()
    return LocalRows(shape, rows)


def by_columns(values: Array, first: int, height: int) -> list[Array]:
    """The entries for a run of `values` that starts at place `first` in column-major order."""
    cols, rows = np.divmod(np.arange(first, first + len(values)), max(height, 1))
    return [rows.astype(INDEX), cols.astype(INDEX), values]


@contextmanager
def private_channel(comm: Comm) -> Iterator[Comm]:
    """Collective. For objects of any size, apart from the caller's own messages on `comm`."""
    channel = pkl5.Intracomm(comm.Dup())
    yield channel
    channel.Free()


def from_root(load: Callable[[], Any], comm: Comm) -> LocalRows:
    """Collective. Share out the SciPy matrix or the array that `load` returns on rank 0."""
    held = []

    def describe() -> tuple[tuple[int, int], type[np.floating[Any]]]:
        whole = load()
        precision = precision_of(whole.dtype)
        if sp.issparse(whole):
            whole.data = _as_doubles(whole.data)  # Duplicates are then summed as doubles.
        held.append(whole.tocsr() if sp.issparse(whole) else _as_doubles(whole))
        return (int(whole.shape[0]), int(whole.shape[1])), precision

    shape, precision = on_root(comm, describe)
    ranges = comm.gather(owned_range(shape[0], comm))
    if comm.size == 1:
        rows = held[0]
    else:
        with private_channel(comm) as channel:
            if comm.rank == 0:
                for rank in range(1, comm.size):
                    channel.send(held[0][slice(*ranges[rank])], rank)
                rows = held[0][slice(*ranges[0])].copy()
            else:
                rows = channel.recv(source=0)
    found = LocalRows(shape, rows, precision)
    if not found.dense:
        found.rows.sum_duplicates()
    return found


def _as_doubles(array: Array) -> Array:
    with np.errstate(all="ignore"):  # What is not finite is reported later, with its place.
        # The view drops the explicit byte order of arrays from files, which mpi4py refuses.
        return np.ascontiguousarray(array, kind_of(array)).view(kind_of(array))


def to_root(matrix: LocalRows, comm: Comm) -> Any:
    """Collective. The whole matrix on rank 0, and None elsewhere."""
    with private_channel(comm) as channel:
        if comm.rank != 0:
            return channel.send(matrix.rows, 0)
        parts = [matrix.rows, *(channel.recv(source=rank) for rank in range(1, comm.size))]
    return np.vstack(parts) if matrix.dense else sp.vstack(parts, format="csr")
