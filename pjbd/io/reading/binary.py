"""Runs of fixed-width numbers in a binary file."""

from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import joined
from pjbd.parallel.runtime import Array

# So many numbers are converted at a time, so that a run never exists whole in both types.
_RUN = 1 << 18


def read_run(
    source: Source, stream: IO[bytes], offset: int, count: int, stored: np.dtype, wanted: DTypeLike
) -> Array:
    """`count` numbers of type `stored` from byte `offset` on, as type `wanted`."""
    result = np.empty(count, wanted)
    stream.seek(offset)
    for start in range(0, count, _RUN):
        size = min(_RUN, count - start) * stored.itemsize
        data = stream.read(size)
        if len(data) < size:
            raise source.error(f"the file ends at byte {stream.tell()}: it is truncated")
        with np.errstate(all="ignore"):  # What is not finite is reported later, with its place.
            result[start : start + _RUN] = joined(np.frombuffer(data, stored))
    return result
