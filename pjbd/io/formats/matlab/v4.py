"""MATLAB v4, read by SciPy once the file's structure has been checked.

The file has no header of its own. Each variable is five 32-bit integers (type, rows, columns,
whether complex, length of the name), its name, and its values. The type's decimal digits are the
byte order, 0, the type of a value, and whether it is full, text or sparse.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import scipy.io

from pjbd.io.formats.matlab.v5 import Matrices, checked_value, variable
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source

_HEADER_BYTES = 20
# MATLAB's names have at most 63 characters; other programs write this format too.
_LONGEST_NAME = 256
_NAME = re.compile(rb"[ -~]+\0*")
_VALUE_BYTES = (8, 4, 4, 2, 2, 1)
_SPARSE = 2


def variable_bytes(head: bytes) -> int | None:
    """The whole length of the variable that starts with `head`, or None if none does."""
    if len(head) < _HEADER_BYTES:
        return None
    for order, thousands in (("<", 0), (">", 1000)):
        code, rows, cols, imaginary, name = struct.unpack_from(f"{order}5i", head)
        precision, form = divmod(code - thousands, 10)
        if (
            0 <= precision < len(_VALUE_BYTES)
            and form <= _SPARSE
            and min(rows, cols) >= 0
            and imaginary in (0, 1)
            and 0 < name <= _LONGEST_NAME
            and _NAME.fullmatch(head[_HEADER_BYTES : _HEADER_BYTES + name])
        ):
            parts = 1 + (imaginary and form != _SPARSE)  # A sparse one has a column more instead.
            return _HEADER_BYTES + name + rows * cols * parts * _VALUE_BYTES[precision]
    return None


@contextmanager
def matrices(source: Source, stream: IO[bytes], capacity: Capacity) -> Iterator[Matrices]:
    offset, length = 0, source.length()
    while offset < length:
        stream.seek(offset)
        size = variable_bytes(stream.read(_HEADER_BYTES + _LONGEST_NAME))
        if size is None or size > length - offset:
            raise ValueError(f"the {length - offset} bytes from byte {offset} on are no variable")
        capacity.check_bytes(source, f"a variable of {size} bytes", 2 * size, on_root=True)
        offset += size
    stream.seek(0)
    yield {
        name: (shape, partial(checked_value, source, capacity, partial(variable, stream, name)))
        for name, shape, kind in scipy.io.whosmat(stream)
        if kind != "char"
    }
