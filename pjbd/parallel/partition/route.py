"""Sending items to other ranks, and answers back. Everything here is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import gather_rows
from pjbd.parallel.layout import mix_bits
from pjbd.parallel.runtime import INDEX, MPI, Array, Comm

DIGIT, DIGIT_BITS = np.uint16, 16
# With up to so many ranks, a comparison with each bound finds an owner faster than a search.
FEW_RANKS = 16


class Exchange:
    """The first `sent[0]` items go to rank 0, the next `sent[1]` to rank 1, and so on.

    Items arrive by their sender's rank, in its order. All ranks must send values of one type.
    """

    def __init__(self, comm: Comm, sent: Array) -> None:
        self._comm, self._sent, self._arriving = comm, sent, np.empty_like(sent)
        comm.Alltoall(sent, self._arriving)
        self.sent, self.arriving = int(sent.sum()), int(self._arriving.sum())

    def forth(self, values: Array) -> Array:
        return self._exchange(values, self._sent, self._arriving)

    def back(self, values: Array) -> Array:
        """One value for each item that has arrived returns to where the item came from."""
        return self._exchange(values, self._arriving, self._sent)

    def forth_rows(self, rows: Any) -> Any:
        """The items are the rows of a CSR matrix."""
        ends = rows.indptr[np.append(0, self._sent.cumsum())]
        entries = Exchange(self._comm, np.diff(ends).astype(int))
        lengths = self._exchange(np.diff(rows.indptr).astype(INDEX), self._sent, self._arriving)
        arrays = entries.forth(rows.data), entries.forth(rows.indices.astype(INDEX, copy=False))
        starts = np.append(0, lengths.cumsum())
        return sp.csr_matrix((*arrays, starts), (self.arriving, rows.shape[1]))

    def _exchange(self, values: Array, sent: Array, arriving: Array) -> Array:
        if values.ndim > 1:
            # A block travels in one message for each rank, which holds that rank's columns.
            parts, height = np.hsplit(values, sent.cumsum()[:-1]), len(values)
            flat = self._exchange(
                np.concatenate(parts, axis=None), height * sent, height * arriving
            )
            parts = np.split(flat, height * arriving.cumsum()[:-1])
            return np.hstack([*map(np.reshape, parts, ((height, count) for count in arriving))])
        values, received = np.ascontiguousarray(values), np.empty(arriving.sum(), values.dtype)
        self._comm.Alltoallv([values, sent.tolist()], [received, arriving.tolist()])
        return received


class Route(Exchange):
    """Item i goes to the rank `targets[i]`."""

    def __init__(self, comm: Comm, targets: Array) -> None:
        self._order: Array | slice = slice(None)
        sent = np.array([len(targets)])
        if comm.size > 1:
            # NumPy sorts short integers in linear time.
            short = targets.astype(np.min_scalar_type(comm.size), copy=False)
            self._order = np.argsort(short, kind="stable")
            ranks = np.arange(comm.size + 1, dtype=short.dtype)
            sent = np.diff(np.searchsorted(short, ranks, sorter=self._order))
        super().__init__(comm, sent)

    def forth(self, values: Array) -> Array:
        return super().forth(values[self._order])

    def forth_rows(self, rows: Any) -> Any:
        return super().forth_rows(rows[self._order]) if self._comm.size > 1 else rows

    def back(self, values: Array) -> Array:
        returned = np.empty(self.sent, values.dtype)
        returned[self._order] = super().back(values)
        return returned


class Split:
    """Global indices in consecutive runs, of which this rank has `count`."""

    def __init__(self, comm: Comm, count: int) -> None:
        self.comm, self.count = comm, count
        self._bounds = np.cumsum([0, *comm.allgather(count)], dtype=INDEX)
        self.start, self.size = int(self._bounds[comm.rank]), int(self._bounds[-1])

    def indices(self) -> Array:
        """This rank's. Like the next three, this is not collective."""
        return np.arange(self.start, self.start + self.count, dtype=INDEX)

    def sample(self, share: float) -> Array:
        """Which of them belong to a scattered `share` of all."""
        return mix_bits(self.indices().astype(np.uint64) + np.uint64(1)) < share * 2.0**64

    def runs(self, ranks: Array) -> tuple[Array, Array]:
        return self._bounds[ranks], self._bounds[ranks + 1]

    def owners(self, indices: Array) -> Array:
        if self.comm.size > FEW_RANKS:
            return np.searchsorted(self._bounds[1:], indices, side="right")
        owners = np.zeros(len(indices), np.uint8)
        for bound in self._bounds[1:-1]:
            owners += indices >= bound
        return owners

    def send(self, indices: Array) -> tuple[Route, Array]:
        """The route to the owners of `indices`, and the local places of those that arrive."""
        route = Route(self.comm, self.owners(indices))
        return route, route.forth(indices) - self.start

    def look_up(self, values: Array, indices: Array) -> Array:
        """The entries at `indices` of the vector whose local entries are `values`."""
        return self.reader(indices)(values)

    def reader(self, indices: Array) -> Callable[[Array], Array]:
        """The same for any number of vectors."""
        if self.comm.allreduce(len(indices), MPI.MIN) >= self.size:
            # The whole vector is then no larger than any rank's answer, and much faster to get.
            return lambda values: gather_rows(self.comm, values).take(indices)
        route, places = self.send(indices)
        return lambda values: route.back(values[places])


class Move:
    """A new order: item i goes to the rank `targets[i]`, which sorts its items by their `keys`."""

    def __init__(self, comm: Comm, targets: Array, keys: Array) -> None:
        self.route = Route(comm, targets)
        self.order = _stable_order(self.route.forth(keys))
        self.old, self.new = Split(comm, len(targets)), Split(comm, len(self.order))

    def forth(self, values: Array) -> Array:
        return self.route.forth(values)[self.order]

    def forth_rows(self, rows: Any) -> Any:
        return self.route.forth_rows(rows)[self.order]

    def back(self, values: Array) -> Array:
        arrived = np.empty(len(values), values.dtype)
        arrived[self.order] = values
        return self.route.back(arrived)

    def sources(self) -> Array:
        """The old index of each item that this rank has now."""
        return self.forth(self.old.indices())


def _stable_order(keys: Array) -> Array:
    """Not collective. Sorting by one short digit after another takes linear time."""
    keys = keys - keys.min(initial=0)
    order = np.argsort(keys.astype(DIGIT), kind="stable")
    for shift in range(DIGIT_BITS, int(keys.max(initial=0)).bit_length(), DIGIT_BITS):
        order = order[np.argsort((keys >> shift).astype(DIGIT)[order], kind="stable")]
    return order
