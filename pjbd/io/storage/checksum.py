"""A checksum of numbers that is a sum over entries, so any split among ranks gives the same."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

# With so many entries at a time, the temporaries stay in the cache.
CHUNK = 1 << 16

_SHIFT = np.uint64(33)


def hashes(values: NDArray[Any], positions: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A hash of each value with its position. Stored files depend on it, bit for bit."""
    words = np.ascontiguousarray(values, "<f8").reshape(-1).view("<u8")
    words = words + (positions + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):  # This is MurmurHash3's finalizer.
        words ^= words >> _SHIFT
        words *= np.uint64(factor)
    return words ^ (words >> _SHIFT)


def entry_sum(values: NDArray[Any], positions: NDArray[np.uint64]) -> int:
    """Any one changed value changes this. A complex one counts as two real ones side by side."""
    if np.iscomplexobj(values):
        even = positions * np.uint64(2)
        return (entry_sum(values.real, even) + entry_sum(values.imag, even + np.uint64(1))) % 2**64
    return int(hashes(values, positions).sum(dtype=np.uint64))


def row_chunks(rows: NDArray[Any]) -> Iterator[slice]:
    step = max(1, CHUNK // max(1, rows[:1].size))
    return (slice(start, start + step) for start in range(0, len(rows), step))


def rows_sum(rows: NDArray[Any], first_row: int = 0) -> int:
    """The share of consecutive rows in the checksum of an array in C order."""
    position, total = first_row * rows[:1].size, 0
    for chunk in row_chunks(rows):
        end = position + rows[chunk].size
        total += entry_sum(rows[chunk], np.arange(position, end, dtype=np.uint64))
        position = end
    return total


def combine(shares: Iterable[int]) -> str:
    return f"{sum(shares) % 2**64:016x}"
