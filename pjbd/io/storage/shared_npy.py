"""One .npy file of real or complex doubles, of which each rank writes or reads its own rows."""

import io
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from pjbd.errors import InputError
from pjbd.io.storage.checksum import combine, row_chunks, rows_sum
from pjbd.io.storage.durable import os_errors
from pjbd.io.storage.shared_file import Part, write_shared
from pjbd.parallel.agree import shared_errors
from pjbd.parallel.runtime import MPI, Array, Comm

REAL, COMPLEX = np.dtype("<f8"), np.dtype("<c16")


@dataclass(frozen=True)
class OwnedRange:
    """This rank holds entries `start` to `stop` of `total`."""

    start: int
    stop: int
    total: int

    @property
    def length(self) -> int:
        return self.stop - self.start


def write_rows(comm: Comm, path: Path, rows: Array, share: OwnedRange) -> dict[str, Any]:
    """Collective. Write the array to a new file, and return its record for `read_rows`."""
    if len(rows) != share.length:
        raise ValueError(f"{path.name}: {len(rows)} local rows, where {share.length} are owned")
    shape = (share.total, *rows.shape[1:])
    dtype = COMPLEX if comm.allreduce(np.iscomplexobj(rows), MPI.LOR) else REAL
    rows = rows.astype(dtype, copy=False)
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    parts = [
        Part.of([header.getvalue()] if comm.rank == 0 else []),
        Part(rows.nbytes, (rows[chunk].tobytes() for chunk in row_chunks(rows))),
    ]
    write_shared(comm, path, parts, path.name)
    record = {"shape": list(shape), "checksum": _checksum(comm, rows, share)}
    return record if dtype == REAL else {**record, "dtype": dtype.name}


def read_rows(
    comm: Comm, path: Path, record: dict[str, Any], share: OwnedRange, order: Any = "C"
) -> Array:
    """Collective. This rank's rows; InputError unless the file is what `record` describes."""
    shape, dtype = tuple(record["shape"]), COMPLEX if record.get("dtype") == COMPLEX.name else REAL
    rows = np.empty((share.length, *shape[1:]), dtype, order=order)
    row_bytes = dtype.itemsize * math.prod(shape[1:])
    with shared_errors(comm), os_errors(f"read {path.name}"), open(path, "rb") as file:
        if shape[0] != share.total or _header(file) != (shape, False, dtype):
            raise InputError(f"{path.name} does not hold an array of the expected shape")
        if os.fstat(file.fileno()).st_size != file.tell() + share.total * row_bytes:
            raise InputError(f"{path.name} has the wrong length")
        file.seek(share.start * row_bytes, os.SEEK_CUR)
        for chunk in row_chunks(rows):
            part = rows[chunk]
            part[...] = np.frombuffer(file.read(part.nbytes), dtype).reshape(part.shape)
    if _checksum(comm, rows, share) != record["checksum"]:
        raise InputError(f"{path.name} does not match its checksum")
    return rows


def _checksum(comm: Comm, rows: Array, share: OwnedRange) -> str:
    return combine(comm.allgather(rows_sum(rows, share.start)))


def _header(file: BinaryIO) -> Any:
    try:
        npy.read_magic(file)
        return npy.read_array_header_1_0(file)
    except Exception:  # NumPy parses the header as Python, which can fail in many ways.
        return None
