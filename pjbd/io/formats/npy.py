"""NumPy's .npy. Each rank reads its own run of values, and nothing is ever unpickled."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from pjbd.io.reading import distribution
from pjbd.io.reading.binary import read_run
from pjbd.io.reading.capacity import BYTES_PER_DENSE_ENTRY, BYTES_PER_ENTRY, Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import held_as, matrix_shape, require_numbers
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import Comm


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype
    length: int


def read_header(source: Source, stream: IO[bytes], length: int) -> Header:
    """The header of an array of `length` bytes in all, checked against that length."""
    with source.library_errors("NumPy array"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy warns about headers written by Python 2.
        old = npy_format.read_magic(stream) == (1, 0)
        parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        shape, by_columns, dtype = parse(stream)
    header = Header(shape, by_columns, dtype, stream.tell())
    if header.dtype.kind not in "SU":
        require_numbers(source, header.dtype)
    claimed, held = math.prod(header.shape) * header.dtype.itemsize, length - header.length
    if claimed != held or min(header.shape, default=0) < 0:
        cause = "it is truncated" if claimed > held else "there is surplus data"
        raise source.error(
            f"the header claims shape {header.shape}, or {claimed} bytes, and {held} follow: "
            f"{cause} or the header is wrong"
        )
    return header


def read(source: Source, comm: Comm, capacity: Capacity) -> distribution.LocalRows:
    """Collective."""

    def inspect() -> tuple[Header, tuple[int, int], np.dtype]:
        source.refuse_variable("a .npy file")
        with source.open() as stream:
            header = read_header(source, stream, source.length())
        dtype = require_numbers(source, header.dtype)
        shape = matrix_shape(source, header.shape)
        cost = BYTES_PER_ENTRY if header.by_columns else BYTES_PER_DENSE_ENTRY
        capacity.check(source, shape, math.prod(shape), dtype, on_root=False, entry_bytes=cost)
        return header, shape, dtype

    header, shape, dtype = on_root(comm, inspect)
    runs, run_length = (math.prod(shape), 1) if header.by_columns else shape
    start, stop = owned_range(runs, comm)
    with shared_errors(comm), source.open() as stream:
        offset = header.length + start * run_length * header.dtype.itemsize
        count = (stop - start) * run_length
        values = read_run(source, stream, offset, count, header.dtype, held_as(dtype))
    if header.by_columns:
        found = distribution.dense_from_entries(
            distribution.by_columns(values, start, shape[0]), shape, comm
        )
    else:
        found = distribution.LocalRows(shape, values.reshape(stop - start, run_length))
    return replace(found, precision=distribution.precision_of(dtype))
