"""Text as people save it, turned into blocks of whole lines that end in one newline each."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source

# The parser's temporaries for a block of this size stay in the processor's cache.
BLOCK = 1 << 18
# A text that is read whole exists about this many times while it is rewritten and parsed.
_COPIES = 4

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # It starts with UTF-16's mark, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_PLAIN_SPELLINGS = {"\ufeff": b"", "\u00a0": b" ", "\u202f": b" ", "\u2212": b"-"}
_LINE_END = re.compile(rb"\r\n|\r|\n")


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if it is one. Every other encoding spells numbers as ASCII does."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){2}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){2}", head) else None


def can_be_split(source: Source) -> bool:
    """Whether ranks can read byte ranges of the text independently."""
    return source.plain and wide_encoding(source.head(4)) is None


def raw_blocks(source: Source, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    """Bytes `start` to `stop`, counted after UTF-16 or -32 is made UTF-8, cut at line ends."""
    with source.open() as stream:
        pending: list[bytes] = []
        for piece in _pieces(stream, start, stop):
            # A last CR may be half of a CRLF, so the cut is never made there.
            cut = (piece.rfind(b"\n") + 1) or (piece.rfind(b"\r", 0, -1) + 1)
            if cut:
                yield b"".join([*pending, piece[:cut]])
                pending = []
            pending.append(piece[cut:])
        if any(pending):
            yield b"".join(pending)


def _pieces(stream: IO[bytes], start: int, stop: int | None) -> Iterator[bytes]:
    encoding = wide_encoding(stream.read(4))
    stream.seek(0 if encoding else start)
    if encoding:
        for text in codecs.iterdecode(iter(lambda: stream.read(BLOCK), b""), encoding, "replace"):
            piece = text.encode()
            yield piece[start:]
            start = max(start - len(piece), 0)
    else:
        while piece := stream.read(BLOCK if stop is None else min(BLOCK, stop - stream.tell())):
            yield piece


def normalized(block: bytes) -> bytes:
    """The same lines, each ending in LF, without the marks that editors add."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not block.isascii():
        for fancy, plain in _PLAIN_SPELLINGS.items():
            block = block.replace(fancy.encode(), plain)
    block = block.removesuffix(b"\x1a")  # DOS marks the end of a file so.
    return block if block.endswith(b"\n") else block + b"\n"


def whole(source: Source, capacity: Capacity) -> bytes:
    """All of the text, normalized, for a format that one rank reads."""
    size = source.length()
    capacity.check_bytes(source, f"a text of {size} bytes", _COPIES * size, on_root=True)
    return b"".join(map(normalized, raw_blocks(source)))


def next_line_start(source: Source, offset: int) -> int:
    """The first offset from `offset` > 0 on at which a line starts, or the file's length."""
    for block in raw_blocks(source, offset - 1):
        found = _LINE_END.search(block)
        return offset - 1 + (found.end() if found else len(block))
    return offset


def count_lines(source: Source, start: int, stop: int) -> int:
    blocks = (np.frombuffer(normalized(raw), np.uint8) for raw in raw_blocks(source, start, stop))
    return sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)


def shown(field: bytes) -> str:
    """A piece of a file, short and printable, for a message."""
    text = field.strip().decode(errors="replace")
    return repr(text if len(text) <= 40 else text[:37] + "...")
