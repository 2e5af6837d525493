"""Whether the vectors of a solve fit in memory, before any work is done."""

from pjbd.errors import InputError
from pjbd.inner.prediction.costs import SURELY_FREE
from pjbd.parallel.environment.memory import free_bytes_per_rank
from pjbd.parallel.layout import Layout
from pjbd.partial_gsvd.options import GsvdOptions, default_basis_size
from pjbd.partial_gsvd.regions.slices import MOST_AT_ONCE

# Copies of the k × k matrices and of the basis's own, which every rank or rank 0 holds.
SMALL_COPIES = 8


def least_entries(sizes: tuple[int, int, int], k: int, basis: int, ranks: int) -> float:
    """On each rank, for a pair of (m, n, p): the part of docs/cluster.md's formula that k sets."""
    (m, n, p), basis = sizes, min(basis, sizes[1])
    return ((basis + 4 * k) * n + 2 * k * (m + p)) / ranks + SMALL_COPIES * basis**2


def check_room(A: Layout, L: Layout, options: GsvdOptions, count: int | None = None) -> None:
    """Collective. `count` is the number of values in an interval."""
    comm, sizes = A.comm, (*A.shape, L.rows)
    asked = (options.k or 0) if count is None else count

    def needed(k: int) -> float:
        basis = options.basis_size or default_basis_size(
            k if count is None else min(k, MOST_AT_ONCE)
        )
        listed = k * (1 + (options.which == "both"))
        return A.dtype.itemsize * least_entries(sizes, listed, basis, comm.size)

    if needed(asked) < SURELY_FREE or needed(asked) <= (free := free_bytes_per_rank(comm)):
        return
    fits, too_many = 0, asked
    while too_many - fits > 1:
        middle = (fits + too_many) // 2
        fits, too_many = (middle, too_many) if needed(middle) <= free else (fits, middle)
    what = f"-k {asked} needs" if count is None else f"the interval's {count} values need"
    smaller = f"At most -k {fits} would fit" if fits else "No k would fit with this --basis-size"
    ranks = f"; or use {needed(asked) / max(free, 1):.2g} times the memory, on more nodes"
    raise InputError(
        f"{what} {needed(asked) / 1e9:.3g} GB of memory on each rank for the basis and the "
        f"vectors, and {free / 1e9:.3g} GB are free. {smaller}{ranks}"
    )
