"""An array of any shape from a file: an image, an HDF5 data set, a table, or any matrix."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from pjbd.io.formats import archive, detect, hdf5, npy
from pjbd.io.formats.images import image_kind, load_image
from pjbd.io.formats.matlab import reader as matlab
from pjbd.io.formats.table import data as table
from pjbd.io.reader import read_share
from pjbd.io.reading import distribution
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import held_as, joined, require_numbers
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import Array, Comm

# The channels of a colour image are red, green and blue.
COLOURS = 3


@dataclass(frozen=True)
class DistributedArray:
    """An array whose entries, in C order, lie on the ranks in turn. `name` is for messages.

    They are doubles, real on every rank or complex on every rank.
    """

    name: str
    shape: tuple[int, ...]
    local: Array
    colour: bool = False  # The last axis holds the channels of an image.
    depth: Any = None  # The pixels had this type, if they came from an image file.
    masked: Array | None = None  # It is true for the local entries that a NumPy mask hides.
    # The rest is known only of a text table. `DataTable` explains it.
    lines: Array | None = None  # Only rank 0 has them.
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    with_gaps: "DistributedArray | None" = (
        None  # In this one, blank lines stand for missing values.
    )

    @property
    def size(self) -> int:
        return prod(self.shape)

    def rows(self, count: int, width: int, comm: Comm) -> Array:
        """Collective. `count` rows of `width` entries on this rank."""
        sizes = comm.allgather(count * width)
        return distribution.resplit(self.local, sizes, comm).reshape(count, width)


def has_channels(shape: tuple[int, ...]) -> bool:
    """For an array that does not say what it is."""
    return len(shape) == 3 and shape[2] == COLOURS


def read_array(argument: str, comm: Comm) -> DistributedArray:
    """Collective. From `path`, `path:variable` or `path:column`. Entries may be infinite or NaN."""
    source, kind = on_root(comm, partial(_identify, argument))
    capacity = Capacity.of(comm)
    if kind == "table":
        return _read_table(source, capacity, comm)
    if kind == "matrix":
        found = read_share(argument, comm, finite=False)[1]
        capacity.check_array(source, found.shape, found.rows.dtype, on_root=False)
        values = found.values if found.dense else found.rows.toarray().reshape(-1)
        return DistributedArray(source.name, found.shape, values)
    if kind in ("hdf5", "npy"):
        return _read_slabs(source, hdf5.data_set if kind == "hdf5" else _mapped, capacity, comm)
    about: list[Any] = []

    def load() -> Array:
        pixels, colour = load_image(source, kind, capacity)
        about.extend((pixels.shape, colour, pixels.dtype.newbyteorder("=")))
        return pixels.reshape(len(pixels), -1)

    values = distribution.from_root(load, comm).values
    shape, colour, depth = comm.bcast(about)
    return DistributedArray(source.name, shape, values, colour, depth)


def _identify(argument: str) -> tuple[Source, str]:
    source = Source.find(os.fspath(argument))
    head = source.head(512)
    if head.startswith(b"\x93NUMPY") and source.plain:
        with source.open() as stream:
            if len(npy.read_header(source, stream, source.length()).shape) > 2:
                return source, "npy"
    if kind := image_kind(head):
        return source, kind
    # A MATLAB v7.3 file is HDF5 too, and a tar archive may have an HDF5 file as its first member.
    of_matrices = matlab.version(head) or archive.is_tar(head)
    if not of_matrices and hdf5.has_signature(source):
        return source, "hdf5"
    member, name = detect.identify(source)
    return (member, name) if name == "table" else (source, "matrix")


def _read_table(source: Source, capacity: Capacity, comm: Comm) -> DistributedArray:
    held: list[table.DataTable] = []

    def load() -> int:
        held.append(table.load(source, capacity))
        if len(held[0].blank_lines):
            held.append(held[0].with_blank_lines_as_gaps())
        return len(held)

    def spread(which: int, with_gaps: DistributedArray | None) -> DistributedArray:
        found = distribution.from_root(lambda: held[which].values, comm)
        notes, doubts = on_root(comm, lambda: (held[which].notes, held[which].doubts))
        lines = held[which].lines if held else None
        plain = DistributedArray(source.name, found.shape, found.values)
        return replace(plain, lines=lines, notes=notes, doubts=doubts, with_gaps=with_gaps)

    return spread(0, spread(1, None) if on_root(comm, load) > 1 else None)


def _read_slabs(
    source: Source,
    opened: Callable[[Source], AbstractContextManager[Any]],
    capacity: Capacity,
    comm: Comm,
) -> DistributedArray:
    """Each rank reads its own part of the first axis."""
    with shared_errors(comm), opened(source) as array:
        shape = tuple(array.shape)
        dtype = require_numbers(source, array.dtype)
        if not (shape and prod(shape)):
            raise source.error(f"an array of shape {shape} holds no data")
        flat = shape[0], prod(shape[1:])
        capacity.check_array(source, flat, dtype, on_root=False)
        slab = joined(array[slice(*owned_range(shape[0], comm))])
        local = np.array(slab, held_as(dtype)).reshape(-1)
    return DistributedArray(source.name, shape, local, has_channels(shape))


def _mapped(source: Source) -> AbstractContextManager[Any]:
    source.refuse_variable("a .npy file")
    with source.library_errors("NumPy array"):
        return nullcontext(np.load(source.path, mmap_mode="r", allow_pickle=False))
