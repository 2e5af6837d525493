"""The bytes behind a matrix argument: a file, compressed or not, or a member of an archive."""

import bz2
import gzip
import lzma
import os
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from pjbd.errors import InputError

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_LISTED = 30


@dataclass(frozen=True)
class Source:
    path: str
    variable: str | None = None
    compression: bytes | None = None
    member: str | None = None

    @classmethod
    def find(cls, argument: str) -> "Source":
        """Resolve `path` or `path:variable`. A file with a colon in its own name comes first."""
        path, variable = argument, None
        while not os.path.exists(path) and ":" in path:  # A column's name may have one too.
            path = path.rpartition(":")[0]
            variable = argument[len(path) + 1 :] or None
        if not os.path.exists(path):
            raise InputError(f"{argument}: no such file")
        if os.path.isdir(path):
            raise InputError(f"{path}: is a directory, not a file")
        if not os.path.isfile(path):
            raise InputError(f"{path}: is a pipe or a device; save the matrix to a file first")
        head = cls(path).head(10)
        compression = next((magic for magic in _DECOMPRESSORS if head.startswith(magic)), None)
        return cls(path, variable, compression)

    @property
    def name(self) -> str:
        return self.path if self.member is None else f"{self.path} ({self.member})"

    @property
    def plain(self) -> bool:
        """Whether a rank can jump to its share without reading what comes before it."""
        return self.compression is None and self.member is None

    def error(self, cause: str, line: int | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, line {line}"
        # Names from a damaged file may hold line breaks and terminal codes.
        return InputError(re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", "?", f"{place}: {cause}"))

    def choice_error(self, candidates: list[str]) -> InputError:
        """For a file with several matrices, of which the argument names none."""
        if not candidates:
            return self.error("it holds no numeric matrix")
        listing = ", ".join(candidates[:_LISTED]) + ", ..." * (len(candidates) > _LISTED)
        cause = "it holds several matrices"
        if self.variable is not None:
            cause = f"it holds no numeric matrix named '{self.variable}'"
        return self.error(f"{cause}; choose with {self.path}:NAME from {listing}")

    def refuse_variable(self, kind: str) -> None:
        if self.variable is not None:
            raise self.error(f"{kind} holds one matrix and no '{self.variable}'")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. A failure to read them, in the body too, is an InputError."""
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(open(self.path, "rb"))
                if self.compression:
                    stream = stack.enter_context(_DECOMPRESSORS[self.compression](stream))
                if self.member is not None:
                    archive = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))
                    stream = archive.extractfile(self.member)
                yield stream
        except EOFError:
            raise self.error("the compressed data end early: the file is truncated") from None
        except (OSError, zlib.error, lzma.LZMAError, tarfile.TarError) as error:
            cause = getattr(error, "strerror", None) or f"the file is damaged ({error})"
            raise self.error(f"cannot be read: {cause}") from None
        except MemoryError:
            raise self.error("there is not enough memory to read it") from None

    @contextmanager
    def library_errors(self, kind: str) -> Iterator[None]:
        """Around another library's reader, which may raise anything on a damaged file."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except ImportError as error:
            cause = f"this {kind} needs {error.name}, which does not load ({error})"
            raise self.error(cause) from None
        except Exception as error:
            cause = " ".join(str(error).split()) or type(error).__name__
            raise self.error(f"this {kind} is truncated or damaged ({cause})") from None

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def length(self) -> int:
        """The number of decompressed bytes, which costs a pass over a compressed file."""
        with self.open() as stream:
            return stream.seek(0, os.SEEK_END)
