"""What the index type and the memory can hold, asked before anything is allocated."""

import math
import resource
from dataclasses import dataclass

import numpy as np

from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import held_as
from pjbd.parallel.environment.memory import free_bytes_per_rank
from pjbd.parallel.runtime import INDEX, MPI, Comm
from pjbd.parallel.scalars import REAL, bulk, width

LARGEST_INDEX = int(np.iinfo(INDEX).max)
# At the peak of reading, a real entry exists twice with its row and column.
BYTES_PER_ENTRY = 2 * (8 + 2 * INDEX.itemsize)
# Dense rows that are read in place exist twice, without indices.
BYTES_PER_DENSE_ENTRY = 16
# Each row has a pointer in SciPy, and several counters in PETSc.
BYTES_PER_ROW = 8 * INDEX.itemsize


@dataclass(frozen=True)
class Capacity:
    ranks: int
    each_rank: float  # A rank may take so many bytes if all allocate at once.
    root_alone: float  # Rank 0 may take so many if it allocates alone.

    @classmethod
    def of(cls, comm: Comm) -> "Capacity":
        """Collective."""
        each, alone = free_bytes_per_rank(comm), comm.bcast(free_bytes_per_rank(MPI.COMM_SELF))
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        process = comm.allreduce(math.inf if limit == resource.RLIM_INFINITY else limit, MPI.MIN)
        return cls(comm.size, min(each, process), min(alone, process))

    def check(
        self,
        source: Source,
        shape: tuple[int, int],
        entries: int,
        dtype: np.dtype = REAL,
        *,
        on_root: bool,
        line: int | None = None,
        entry_bytes: int = BYTES_PER_ENTRY,
    ) -> None:
        """Refuse a matrix that cannot be held; `on_root` if rank 0 has to read all of it."""
        claim = f"a {shape[0]} x {shape[1]} matrix with {entries} entries"
        if min(*shape, entries) < 0:
            raise source.error(f"the header claims {claim}, but no size can be negative", line)
        if excess := self.excess(max(shape), entries, entry_bytes, held_as(dtype), on_root=on_root):
            raise source.error(f"{claim} {excess}", line)

    def check_array(
        self, source: Source, shape: tuple[int, int], dtype: np.dtype, *, on_root: bool
    ) -> None:
        """The same for a dense array that stays out of PETSc's matrices, and so exists twice."""
        cost = BYTES_PER_DENSE_ENTRY * held_as(dtype).itemsize // REAL.itemsize
        self.check(source, shape, math.prod(shape), on_root=on_root, entry_bytes=cost)

    def check_bytes(self, source: Source, what: str, needed: int, *, on_root: bool) -> None:
        if excess := self._beyond_memory(needed, on_root):
            raise source.error(f"{what} {excess}")

    def excess(
        self,
        length: int,
        entries: int,
        entry_bytes: int,
        dtype: np.dtype = REAL,
        *,
        on_root: bool = False,
    ) -> str:
        """Why a matrix whose longest dimension is `length` cannot be held, or ""."""
        block = width(dtype)
        if max(block * length, block**2 * -(-entries // self.ranks)) > LARGEST_INDEX:
            limits = f"{LARGEST_INDEX} rows, columns, and entries on a rank"
            if block > 1:
                limits = (
                    f"{LARGEST_INDEX // block} rows and columns of a complex matrix, and "
                    f"{LARGEST_INDEX // block**2} entries on a rank"
                )
            return f"is beyond this PETSc's {8 * INDEX.itemsize}-bit indices, which allow {limits}"
        needed = bulk(dtype) * entry_bytes * entries + BYTES_PER_ROW * block * length
        return self._beyond_memory(needed, on_root)

    def _beyond_memory(self, needed: int, on_root: bool) -> str:
        demands = [(needed // self.ranks, self.each_rank, "on each rank")]
        if on_root:
            demands.append((needed, self.root_alone, "on the one rank that reads this format"))
        for demand, supply, where in demands:
            if demand > supply:
                return (
                    f"needs about {demand / 1e9:.3g} GB of memory {where}, "
                    f"and {supply / 1e9:.3g} GB are free"
                )
        return ""
