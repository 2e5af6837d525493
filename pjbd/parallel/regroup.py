"""Moving the rows of a sparse matrix to the ranks that own their columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import total
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.parallel.scalars import width

# Worth it if this share of all entries becomes local, and no rank gets this much more work.
LEAST_GAIN, MOST_IMBALANCE = 0.1, 1.25
# What one exchange can count, and a 32-bit index too. Beyond it the rows stay where they are.
MOST_ON_A_RANK = 2**31 - 1


def regroup_rows(rows: Any, columns: tuple[int, int], comm: Comm) -> tuple[Any, Array] | None:
    """Collective. This rank's new rows and their old global indices; None if it would not pay.

    An L that stacks one difference operator per axis, split evenly, has most of its rows far
    from their columns, and every product then sends whole vectors instead of their edges.
    """
    if comm.size == 1:
        return None
    ends = np.array(comm.allgather(columns[1]))
    lengths = np.diff(rows.indptr)
    filled = lengths > 0
    middles = rows.indices[(rows.indptr[:-1] + lengths // 2)[filled]]
    targets = np.full(len(lengths), comm.rank)
    targets[filled] = np.searchsorted(ends, middles, side="right")

    owners = np.searchsorted(ends, rows.indices, side="right")
    gain = np.count_nonzero(owners == np.repeat(targets, lengths)) - (owners == comm.rank).sum()
    sent = np.bincount(targets, lengths, comm.size)
    summed = total(comm, np.append(sent, gain))
    loads, gain = summed[:-1], summed[-1]
    heaviest = comm.allreduce(rows.nnz, MPI.MAX)
    if gain <= LEAST_GAIN * loads.sum() or loads.max() > MOST_IMBALANCE * heaviest:
        return None
    # A rank ends up with its empty rows, and at most one other for each entry that arrives.
    most = max(loads.max(), heaviest) + comm.allreduce(len(lengths), MPI.MAX)
    if most * width(rows.dtype) ** 2 > MOST_ON_A_RANK:
        return None

    order = np.argsort(targets, kind="stable")
    first = comm.scan(len(lengths)) - len(lengths)
    rows, counts = rows[order], np.bincount(targets, minlength=comm.size)
    sources, lengths = (_exchange(comm, part, counts) for part in (first + order, lengths[order]))
    indices, data = (_exchange(comm, part, sent) for part in (rows.indices, rows.data))
    indptr = np.append(0, np.cumsum(lengths))
    return sp.csr_matrix((data, indices, indptr), (len(lengths), rows.shape[1])), sources


def _exchange(comm: Comm, values: Array, counts: Array) -> Array:
    """Send consecutive runs of `counts[rank]` values to each rank."""
    # SciPy picks its index type rank by rank.
    values = values.astype(np.int64, copy=False) if values.dtype.kind == "i" else values
    sent = [int(count) for count in counts]
    arriving = comm.alltoall(sent)
    received = np.empty(sum(arriving), values.dtype)
    comm.Alltoallv([values, sent], [received, arriving])
    return received
