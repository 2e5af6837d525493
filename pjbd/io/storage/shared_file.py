"""The one way in which several ranks write one file, safe on NFS and Lustre too.

An NFS client writes back a whole page, and so over a neighbour's bytes, once it believes that it
knows the page: if the file is open for reading too, or if a write has extended it. So the file is
new, is sized before its first byte is written, and is opened for writing only. Plain writes are
used because, unlike MPI-IO, they report a full disk dependably.
"""

import os
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pjbd.errors import InputError
from pjbd.io.storage.durable import os_errors
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.runtime import MPI, Comm

# Reading back so many bytes at a time takes few calls to the server, and little memory.
READ_BYTES = 1 << 22


@dataclass(frozen=True)
class Part:
    """This rank's bytes of one section of a file. `pieces` are buffers, and are taken once."""

    size: int
    pieces: Iterable[Any]

    @classmethod
    def of(cls, pieces: Sequence[Any]) -> "Part":
        return cls(sum(memoryview(piece).nbytes for piece in pieces), pieces)


def write_shared(comm: Comm, path: Path, parts: Sequence[Part], name: str) -> None:
    """Collective. Create a file of sections, each of which is every rank's part in rank order.

    On return it is on disk, and has been read back. Errors call the file `name`.
    """
    sizes = np.array(comm.allgather([part.size for part in parts]), np.int64).T
    starts = sizes.cumsum().reshape(sizes.shape) - sizes
    action = f"write {name}"

    def create() -> None:
        with os_errors(action), open(path, "xb") as file:
            file.truncate(int(sizes.sum()))

    on_root(comm, create)
    written = 0
    with shared_errors(comm), os_errors(action), open(os.open(path, os.O_WRONLY), "wb") as file:
        for start, part in zip(starts[:, comm.rank], parts, strict=True):
            file.seek(start)
            for piece in part.pieces:
                file.write(piece)
                written = zlib.crc32(piece, written)
        file.flush()
        os.fsync(file.fileno())

    # A distant rank is likely to be on another node, whose bytes can only come from the server.
    other = (comm.rank + comm.size // 2) % comm.size
    expected = comm.allgather(written)[other]
    with shared_errors(comm), os_errors(action), open(path, "rb", buffering=0) as stored:
        if _stored_crc(stored, starts[:, other].tolist(), sizes[:, other].tolist()) != expected:
            raise InputError(f"cannot {action}: it does not read back as it was written")


def write_alone(path: Path, content: bytes) -> None:
    """The same care for a file that this rank writes by itself."""
    write_shared(MPI.COMM_SELF, path, [Part.of([content])], path.name)


def _stored_crc(file: BinaryIO, starts: list[int], sizes: list[int]) -> int:
    crc = 0
    for start, size in zip(starts, sizes, strict=True):
        if size and hasattr(os, "posix_fadvise"):  # This bypasses the node's cache.
            os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_DONTNEED)
        file.seek(start)
        while size and (block := file.read(min(size, READ_BYTES))):
            crc, size = zlib.crc32(block, crc), size - len(block)
    return crc
