"""Refuse a pair that cannot be indexed or stored, before anything is allocated for it."""

from collections.abc import Callable

from pjbd.errors import InputError
from pjbd.io.reading import capacity
from pjbd.parallel.runtime import INDEX, Comm

# During assembly a sparse entry exists in SciPy's arrays, in PETSc's, and in index temporaries;
# a dense one in A, L and two work arrays.
ENTRY_BYTES = 32

Shape = tuple[int, ...]


def check_capacity(name: str, length: int, entries: int, comm: Comm) -> None:
    """Collective. `length` is the longest dimension; `entries` are spread evenly over ranks."""
    if excess := capacity.Capacity.of(comm).excess(length, entries, ENTRY_BYTES):
        raise InputError(f"{name} is too large: it {excess}")


def check_indices(name: str, rows: int, cols: int, heaviest: int, ranks: int) -> None:
    """The solvers stack A on L: `rows` is m + p, and `heaviest` the most entries on a rank."""
    most, indices = capacity.LARGEST_INDEX, f"this PETSc's {8 * INDEX.itemsize}-bit indices"
    wider = ", or a PETSc with 64-bit indices" * (INDEX.itemsize < 8)
    if max(rows, cols) > most:
        what = f"{rows} rows together" if rows > most else f"{cols} columns"
        raise InputError(
            f"{name} is too large: A and L have {what}, and {indices} allow {most}. "
            f"Use a smaller pair{wider}"
        )
    if heaviest > most:
        raise InputError(
            f"{name} is too large: A and L have {heaviest} entries on one rank, and {indices} "
            f"allow {most}. Use at least {-(-heaviest * ranks // most)} ranks{wider}"
        )


def check_built_in(
    kind: str, shape: Shape, sizes: Callable[[Shape], tuple[int, int]], comm: Comm
) -> None:
    """Collective. `sizes` gives m + p and the entries of the pair `kind` with a given shape."""

    def name(shape: Shape) -> str:
        return f"{kind}:{'x'.join(map(str, shape))}"

    def shrunk(longest: int) -> Shape:
        return tuple(max(1, side * longest // max(shape)) for side in shape)

    def refusal(shape: Shape) -> str:
        rows, entries = sizes(shape)
        try:
            check_indices(name(shape), rows, 0, -(-entries // comm.size), comm.size)
        except InputError as error:
            return str(error)
        return ""

    if not (message := refusal(shape)):
        return
    fits, exceeds = 1, max(shape)
    while exceeds - fits > 1:
        middle = (fits + exceeds) // 2
        fits, exceeds = (fits, middle) if refusal(shrunk(middle)) else (middle, exceeds)
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    raise InputError(f"{message}. On {ranks} the indices reach as far as {name(shrunk(fits))}")
