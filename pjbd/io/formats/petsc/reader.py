"""PETSc binary files, whatever build wrote them. Each rank reads its own rows.

A file is a sequence of big-endian objects:

    Mat        class, rows, columns, entries; each row's length; column indices; values
    dense Mat  class, rows, columns, -1; values row by row
    Vec        class, length; values
    IS         class, length; indices

The width of an index shows in the first class number. The width of a value is recorded nowhere,
so it is the one with which the objects fill the file. `scalar_type.py` then tells the type.
"""

from dataclasses import dataclass
from typing import IO

import numpy as np
import scipy.sparse as sp

from pjbd.io.formats.petsc.scalar_type import are_doubles, stored_type
from pjbd.io.reading.binary import read_run
from pjbd.io.reading.capacity import BYTES_PER_DENSE_ENTRY, BYTES_PER_ENTRY, Capacity
from pjbd.io.reading.distribution import LocalRows, precision_of
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import held_as
from pjbd.io.text.fields import first_true
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, Array, Comm

MAT, VEC, INDEX_SET = 1211216, 1211214, 1211218
DENSE = -1
# PETSc 3.20 to 3.22 write this in place of a count of entries that 32 bits cannot hold.
UNCOUNTED = 2**31 - 1
_CLASSES = range(1211200, 1211300)
# The type of the values is told from at least this many runs of this length in each object.
_SAMPLE_RUNS, _SAMPLE_LENGTH = 16, 1 << 10
# So many row lengths are summed at a time, so that no rank holds them all.
_ROWS = 1 << 20


@dataclass(frozen=True)
class _Object:
    kind: int
    shape: tuple[int, int]
    entries: int
    sparse: bool
    body: int  # The header ends at this offset.
    index_width: int
    value_width: int

    @property
    def columns_at(self) -> int:
        return self.body + self.sparse * self.shape[0] * self.index_width

    @property
    def values_at(self) -> int:
        return self.columns_at + self.sparse * self.entries * self.index_width

    @property
    def end(self) -> int:
        width = self.index_width if self.kind == INDEX_SET else self.value_width
        return self.values_at + self.entries * width


def index_width(head: bytes) -> int | None:
    """4 or 8 if these are the first bytes of a PETSc file."""
    return next((w for w in (4, 8) if int.from_bytes(head[:w], "big") in _CLASSES), None)


def read(source: Source, comm: Comm, capacity: Capacity) -> LocalRows:
    """Collective."""
    found, dtype = on_root(comm, lambda: _locate(source, capacity))
    start, stop = owned_range(found.shape[0], comm)
    local_shape = (stop - start, found.shape[1])
    precision = precision_of(dtype)
    if not found.sparse:
        with shared_errors(comm), source.open() as stream:
            width = found.shape[1]
            values = _values(source, stream, found, dtype, start * width, local_shape[0] * width)
        return LocalRows(found.shape, values.reshape(local_shape), precision)

    stored = np.dtype(f">i{found.index_width}")
    with shared_errors(comm), source.open() as stream:
        offset = found.body + start * stored.itemsize
        lengths = read_run(source, stream, offset, stop - start, stored, np.int64)
        if (bad := first_true((lengths < 0) | (lengths > found.entries))) is not None:
            raise source.error(f"row {start + bad + 1} claims {lengths[bad]} entries")
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    counts = comm.allgather(int(pointers[-1]))
    if sum(counts) != found.entries:
        raise source.error(f"the rows have {sum(counts)} entries, the header {found.entries}")
    first, count = sum(counts[: comm.rank]), counts[comm.rank]
    with shared_errors(comm), source.open() as stream:
        offset = found.columns_at + first * stored.itemsize
        cols = read_run(source, stream, offset, count, stored, stored.newbyteorder("="))
        if (bad := first_true((cols < 0) | (cols >= found.shape[1]))) is not None:
            raise source.error(
                f"row {start + np.searchsorted(pointers, bad, side='right')} has column index "
                f"{cols[bad]}, out of the range 0 to {found.shape[1] - 1}"
            )
        cols = cols.astype(INDEX, copy=False)
        values = _values(source, stream, found, dtype, first, count)
    rows = sp.csr_matrix((values, cols, pointers), local_shape)
    rows.sum_duplicates()
    return LocalRows(found.shape, rows, precision)


def _values(
    source: Source, stream: IO[bytes], found: _Object, dtype: np.dtype, first: int, count: int
) -> Array:
    offset = found.values_at + first * found.value_width
    return read_run(source, stream, offset, count, dtype, held_as(dtype))


def _locate(source: Source, capacity: Capacity) -> tuple[_Object, np.dtype]:
    """The object that is asked for, and the type of its values."""
    length, width = source.length(), index_width(source.head(8)) or 4
    with source.open() as stream:
        walks = [_walk(stream, length, width, value_width) for value_width in (8, 4, 16)]
        # One long object can fill the file by chance; a class number is not met by chance.
        objects, _, fault = max(walks, key=lambda walk: (walk[1], walk[2] is None))
        if fault:
            raise source.error(fault)
        found, sample = _choose(source, objects), _sample(stream, objects)
    if found.value_width == 4 and objects == [found] and found.sparse and are_doubles(sample):
        raise source.error(f"the file ends at byte {length}, amid its values: it is truncated")
    cost = BYTES_PER_ENTRY if found.sparse else BYTES_PER_DENSE_ENTRY
    dtype = stored_type(source, found.value_width, sample)
    capacity.check(source, found.shape, found.entries, dtype, on_root=False, entry_bytes=cost)
    return found, dtype


def _walk(
    stream: IO[bytes], length: int, width: int, value_width: int
) -> tuple[list[_Object], int, str | None]:
    """With values of this width: the objects, the count of class numbers met, and any fault."""
    objects: list[_Object] = []
    offset, met, fault = 0, 0, None
    while offset < length and not fault:
        stream.seek(offset)
        data = stream.read(4 * width)
        words = np.frombuffer(data, f">i{width}", len(data) // width).tolist()
        if not words or words[0] not in _CLASSES:
            fault = f"the {length - offset} bytes from byte {offset} on are no PETSc object"
            break
        met += 1
        if words[0] not in (MAT, VEC, INDEX_SET):
            break  # The size of this class is unknown, but it starts where it should.
        size = 4 if words[0] == MAT else 2
        if len(words) < size:
            fault = f"the file ends at byte {length}, inside a header: it is truncated"
            break
        rows, cols, entries = words[1:] if words[0] == MAT else (words[1], 1, DENSE)
        sparse = entries != DENSE
        entries = entries if sparse else rows * cols
        body = offset + size * width
        if sparse and entries == UNCOUNTED and 0 <= rows * width <= length - body:
            entries = _count_entries(stream, rows, width)
        objects.append(_Object(words[0], (rows, cols), entries, sparse, body, width, value_width))
        if min(rows, cols, entries) < 0:
            fault = f"the header at byte {offset} has a negative size"
        elif objects[-1].end > length:
            fault = (
                f"the header at byte {offset} claims {rows} x {cols} with {entries} entries, more "
                f"than the file's {length} bytes hold: it is truncated or the header is wrong"
            )
        offset = objects[-1].end
    return objects, met, fault


def _count_entries(stream: IO[bytes], rows: int, width: int) -> int:
    """The sum of the row lengths that come next."""
    runs = (stream.read(width * min(_ROWS, rows - start)) for start in range(0, rows, _ROWS))
    return sum(int(np.frombuffer(run, f">i{width}").sum(dtype=np.int64)) for run in runs)


def _choose(source: Source, objects: list[_Object]) -> _Object:
    """The first matrix or vector; `b`, the first vector; or an object by its number from 1."""
    named = {str(n): found for n, found in enumerate(objects, 1) if found.kind != INDEX_SET}
    if not named:
        raise source.error("this PETSc file starts with neither a Mat nor a Vec")
    vectors = [found for found in objects if found.kind == VEC]
    if source.variable is None:
        return next(iter(named.values()))
    if source.variable == "b" and vectors:
        return vectors[0]
    if source.variable in named:
        return named[source.variable]
    kinds = {MAT: "Mat", VEC: "Vec"}
    raise source.choice_error(
        [f"{n} ({kinds[o.kind]}, {o.shape[0]} x {o.shape[1]})" for n, o in named.items()]
    )


def _sample(stream: IO[bytes], objects: list[_Object]) -> bytes:
    """Values from all over the first objects: imaginary parts may be zero but in a few rows."""
    runs = []
    for found in objects[:8]:
        if found.kind == INDEX_SET:
            continue
        step = _SAMPLE_LENGTH * max(found.entries // (_SAMPLE_RUNS * _SAMPLE_LENGTH), 1)
        for first in range(0, found.entries, step):
            stream.seek(found.values_at + first * found.value_width)
            size = min(found.entries - first, _SAMPLE_LENGTH) * found.value_width
            runs.append(stream.read(size - size % 8))
    return b"".join(runs)
