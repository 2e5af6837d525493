"""MATLAB v5 to v7, read by SciPy once the file's structure has been checked."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import checked_sparse, dense_matrix, matrix_shape

# The dotted name of each numeric variable or field maps to its shape and a function that loads it.
Matrices = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_IS_COMPLEX = 0x800
_NUMERIC = {_SPARSE, *range(6, 16)}
_DOUBLE_DATA = 9
_INTEGERS_OF_32_BITS = {5: "i4", 6: "u4"}


@contextmanager
def matrices(source: Source, stream: IO[bytes], capacity: Capacity) -> Iterator[Matrices]:
    def add_fields(name: str, value: Any) -> None:
        inside_object = isinstance(value, MatlabOpaque | MatlabFunction)
        if inside_object or not (sp.issparse(value) or isinstance(value, np.ndarray)):
            return
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                add_fields(f"{name}.{field}", value.flat[0][field])
        elif value.dtype.kind in "biufc":
            found[name] = value.shape, partial(checked_value, source, capacity, lambda: value)

    found: Matrices = {}
    for name, shape, kind, holder in _checked_listing(source, stream, capacity):
        fetch = partial(variable, holder, name)
        if kind == _STRUCT:
            add_fields(name, fetch())
        else:
            found[name] = shape, partial(checked_value, source, capacity, fetch)
    yield found


def variable(stream: IO[bytes], name: str) -> Any:
    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns about its choice of sparse class.
        return scipy.io.loadmat(stream, variable_names=[name])[name]


def checked_value(source: Source, capacity: Capacity, fetch: Callable[[], Any]) -> Any:
    value = fetch()
    if not sp.issparse(value):
        shape = matrix_shape(source, value.shape)
        capacity.check(source, shape, value.size, value.dtype, on_root=True)
        return dense_matrix(source, value)
    capacity.check(source, value.shape, len(value.data), value.dtype, on_root=True)
    return checked_sparse(source, value, value.shape)


def _checked_listing(
    source: Source, stream: IO[bytes], capacity: Capacity
) -> list[tuple[str, tuple[int, ...], int, IO[bytes]]]:
    """The name, shape and class of each numeric variable and struct, and a file to load it from.

    SciPy trusts a file's types and sizes, and a damaged one can crash the interpreter. Its own
    listing fails at an object, such as a string, a table or a datetime, which has no dimensions.
    """
    listing, length, head = [], source.length(), stream.read(128)
    order = "<" if head.endswith(b"IM") else ">"
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        if size > length - stream.tell():
            raise ValueError(f"a variable claims {size} bytes, and the file ends before that")
        body = memoryview(stream.read(size))
        if kind == _COMPRESSED:
            kind, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))
            capacity.check_bytes(source, f"a variable of {size} bytes", 2 * size, on_root=True)
            body = memoryview(zlib.decompress(body))[8:]
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} where a variable should be")
        _check_array(body, order)
        (_, flags), (_, dimensions), (_, name), *_ = _elements(body, order)
        kind = struct.unpack(f"{order}II", flags)[0] & 0xFF
        # The array with no name holds the contents of the objects.
        if kind in (_STRUCT, *_NUMERIC) and len(name):
            shape = tuple(np.frombuffer(dimensions, f"{order}i4").tolist())
            wide = _widened(body, order)
            holder = stream if wide is None else io.BytesIO(head + _element(_MATRIX, wide, order))
            listing.append((bytes(name).decode("latin-1"), shape, kind, holder))
    return listing


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while offset < len(body):
        kind, size = struct.unpack_from(f"{order}II", body, offset)
        start, offset = offset + 8, offset + 8 + size + -size % 8
        if kind >> 16:  # Up to four bytes of data are stored within the tag.
            kind, size, start, offset = kind & 0xFFFF, kind >> 16, start - 4, start
        if start + size > min(offset, len(body)) or kind not in {_MATRIX, *_DATA_TYPES}:
            raise ValueError(f"an element has type {kind} and claims {size} bytes")
        yield kind, body[start : start + size]


def _element(kind: int, data: Any, order: str) -> bytes:
    return b"".join([struct.pack(f"{order}II", kind, len(data)), data, bytes(-len(data) % 8)])


def _widened(body: memoryview, order: str) -> bytes | None:
    """The array with doubles for real parts that are 32-bit integers; None if it has none.

    MATLAB stores whole numbers so to save room, and SciPy then rounds both parts to singles.
    """
    parts: list[tuple[int, Any]] = list(_elements(body, order))
    flags = struct.unpack(f"{order}II", parts[0][1])[0] if parts else 0
    changed = False
    for place, (kind, data) in enumerate(parts):
        if kind == _MATRIX and (child := _widened(data, order)):
            parts[place], changed = (kind, child), True
        elif flags & _IS_COMPLEX and place == len(parts) - 2 and kind in _INTEGERS_OF_32_BITS:
            doubles = np.frombuffer(data, order + _INTEGERS_OF_32_BITS[kind]).astype(f"{order}f8")
            parts[place], changed = (_DOUBLE_DATA, doubles.tobytes()), True
    return b"".join(_element(*part, order) for part in parts) if changed else None


def _check_array(body: memoryview, order: str) -> None:
    """An array is its flags, dimensions and name, then its data or the arrays that it holds."""
    if not (parts := list(_elements(body, order))):
        return
    flags = struct.unpack(f"{order}II", parts[0][1])[0]
    kind = flags & 0xFF
    children = [data for element, data in parts if element == _MATRIX]
    if kind in (_FUNCTION, _OPAQUE):
        sound = len(children) == 1
    elif kind in (_CELL, _STRUCT, _OBJECT):
        count = math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
        if kind != _CELL:
            (_, width), (_, names) = parts[3 + (kind == _OBJECT) :][:2]
            count *= len(names) // max(struct.unpack(f"{order}i", width)[0], 1)
        sound = len(children) == count
    else:
        arrays = 1 + 2 * (kind == _SPARSE) + bool(flags & _IS_COMPLEX)
        sound = not children and len(parts) == 3 + arrays and len(parts[1][1]) >= 8
    if not sound:
        raise ValueError("an array does not have the parts that its header claims")
    for child in children:
        _check_array(child, order)
