"""Who owns which entries, and vectors that do not depend on it."""

import numpy as np

from pjbd.parallel.runtime import Array, Comm, Mat, comm_of
from pjbd.parallel.scalars import COMPLEX, REAL, marked_type, width

_ATTRIBUTE = "pjbd_numbers"


def owned_range(length: int, comm: Comm) -> tuple[int, int]:
    """This rank's half-open share of `length` entries, as PETSc would split them."""
    share, extra = divmod(length, comm.size)
    start = comm.rank * share + min(comm.rank, extra)
    return start, start + share + (comm.rank < extra)


def mix_bits(words: Array) -> Array:
    """The SplitMix64 finalizer: a bijection of 64-bit words that scatters neighbours."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def random_entries(
    owned: tuple[int, int] | Array, seed: int, stream: int = 0, dtype: np.dtype = REAL
) -> Array:
    """Standard normal entries that depend only on their global index, `seed` and `stream`.

    `owned` is a half-open range of the indices, or an array of them.
    """
    indices = np.arange(*owned) if isinstance(owned, tuple) else owned
    if dtype == COMPLEX:
        return random_entries(_doubled(indices), seed, stream).view(COMPLEX) / 2**0.5
    key = mix_bits(mix_bits(np.array([seed % 2**64], np.uint64)) + np.uint64(stream + 1))
    bits = mix_bits(indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key)
    # Box-Muller on the two halves of each word.
    radius = ((bits >> np.uint64(32)).astype(float) + 0.5) / 2**32
    angle = (bits & np.uint64(0xFFFFFFFF)).astype(np.float32) * np.float32(2 * np.pi / 2**32)
    return np.sqrt(-2 * np.log(radius)) * np.cos(angle)


def _doubled(indices: Array) -> Array:
    """Those of the real and imaginary parts, side by side."""
    return (2 * indices[:, None] + np.arange(2)).ravel()


def note_numbers(mat: Mat, rows: Array, columns: Array | None) -> None:
    """Record which of the user's rows and columns this rank has in a reordered copy."""
    mat.setAttr(_ATTRIBUTE, (rows, columns))


def copy_numbers(source: Mat, target: Mat) -> None:
    """`target` has the same order, and may hold the two parts of an entry side by side."""
    target.setAttr(_ATTRIBUTE, source.getAttr(_ATTRIBUTE))


def _numbers(noted: Array | None, owned: tuple[int, int]) -> Array:
    if noted is None:
        return np.arange(*owned)
    return noted if len(noted) == owned[1] - owned[0] else _doubled(noted)


class Layout:
    """The sizes of a Mat, counted in entries of `dtype`: by default, those that it was made of."""

    def __init__(self, mat: Mat, dtype: np.dtype | None = None) -> None:
        self.comm, self.dtype = comm_of(mat), marked_type(mat) if dtype is None else dtype

        def counted(scalars: tuple[int, int]) -> tuple[int, int]:
            return scalars[0] // width(self.dtype), scalars[1] // width(self.dtype)

        self.rows, self.cols = self.shape = counted(mat.getSize())
        self.local_rows, self.local_cols = self.local_shape = counted(mat.getLocalSize())
        self.row_range = counted(mat.getOwnershipRange())
        self.col_range = counted(mat.getOwnershipRangeColumn())
        self._noted = mat.getAttr(_ATTRIBUTE) or (None, None)

    def row_numbers(self) -> Array:
        """The user's index of each local row. A partition changes the solver's."""
        return _numbers(self._noted[0], self.row_range)

    def col_numbers(self) -> Array:
        return _numbers(self._noted[1], self.col_range)

    def random_right(self, seed: int, stream: int = 0) -> Array:
        """`random_entries`, laid out like the columns."""
        return random_entries(self.col_numbers(), seed, stream, self.dtype)

    def random_left(self, seed: int, stream: int = 0) -> Array:
        """The same like the rows."""
        return random_entries(self.row_numbers(), seed, stream, self.dtype)
