"""Matrix Market. Each rank parses its own byte range of a plain file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pjbd.io.reading import distribution
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.triangles import GENERAL, HERMITIAN, SKEW, SYMMETRIC, Symmetry, TriangleCheck
from pjbd.io.text import blocks
from pjbd.io.text.fields import BadLine, as_records, bad_index, line_of, parse_lines
from pjbd.parallel.agree import on_root, shared_errors
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, Array, Comm
from pjbd.parallel.scalars import COMPLEX, REAL, as_reals

BANNER = re.compile(rb"(?im)^[ \t]*%+[ \t]*MatrixMarket(?:_\w+)?[ \t]+(?=(?:matrix|vector)\b)")
_COMMENT = re.compile(rb"[%#].*")
_SYMMETRIES = {symmetry.name: symmetry for symmetry in (GENERAL, SYMMETRIC, HERMITIAN, SKEW)}
# Each kind of value is written as these numbers.
_PARTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("real", "double", "integer", "unsigned-integer"), ("value",)),
    "complex": ("real part", "imaginary part"),
    "pattern": (),
}


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    axes: tuple[str, ...]  # Each line starts with these indices. An array file has none.
    parts: tuple[str, ...]  # These numbers follow them.
    symmetry: Symmetry
    lines: int
    length: int  # The header has so many bytes.
    split: bool  # Every rank reads its own byte range.

    @property
    def fields(self) -> tuple[str, ...]:
        return self.axes + self.parts

    @property
    def dtype(self) -> np.dtype:
        return COMPLEX if self.parts == _PARTS["complex"] else REAL


def read(source: Source, comm: Comm, capacity: Capacity) -> distribution.LocalRows:
    """Collective."""
    header = on_root(comm, lambda: _read_header(source, capacity))
    with shared_errors(comm):
        part = _Part(source, header, comm)
        part.parse()
    first = part.agree(comm)
    entries = part.take()
    if not header.axes:
        entries = _place(entries.pop(), first, header)
    header.symmetry.mirror(entries)
    assemble = distribution.from_entries if header.axes else distribution.dense_from_entries
    return assemble(entries, header.shape, comm)


def _leading_lines(source: Source) -> tuple[tuple[int, bytes], tuple[int, bytes], int]:
    """The banner and the size line, each with its number, and the offset of what follows."""
    banner, number, offset = None, 0, 0
    for block in blocks.raw_blocks(source):
        for raw in block.splitlines(keepends=True):
            number, offset = number + 1, offset + len(raw)
            line = blocks.normalized(raw)
            if banner is None and (found := BANNER.match(line)):
                banner = number, line[found.end() :]
            elif line := _COMMENT.sub(b"", line).strip():
                if banner is None:
                    raise source.error("the %%MatrixMarket line must come first", number)
                return banner, (number, line), offset
    raise source.error("the file ends before the line with the sizes: it is truncated", number)


def _read_banner(source: Source, number: int, line: bytes) -> list[str]:
    words = line.decode("latin-1").lower().split()
    if len(words) == 3:
        words.append("general")
    choices = (
        ("matrix", "vector"),
        ("coordinate", "array"),
        tuple(_PARTS),
        tuple(_SYMMETRIES),
    )
    words, remark = words[: len(choices)], words[len(choices) :]
    if len(words) != len(choices) or not set(remark).isdisjoint(chain(*choices)):
        raise source.error(
            "expected a line like '%%MatrixMarket matrix coordinate real general'", number
        )
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            cause = f"{blocks.shown(word.encode())} is none of {', '.join(allowed)}"
            raise source.error(cause, number)
    if words[1:3] == ["array", "pattern"]:
        raise source.error("an array file cannot be a pattern", number)
    return words


def _read_header(source: Source, capacity: Capacity) -> _Header:
    source.refuse_variable("a Matrix Market file")
    banner, (number, line), length = _leading_lines(source)
    kind, layout, field, storage = _read_banner(source, *banner)
    symmetry = _SYMMETRIES[storage]
    axes: tuple[str, ...] = ("row", "column") if kind == "matrix" else ("row",)
    names = [f"{axis}s" for axis in axes] + ["entries"] * (layout == "coordinate")
    words = line.split()
    if len(words) != len(names) or not all(re.fullmatch(rb"\+?\d{1,30}", w) for w in words):
        cause = f"expected the numbers of {', '.join(names)}, and found {blocks.shown(line)}"
        raise source.error(cause, number)
    sizes = dict(zip(names, map(int, words), strict=True))
    rows, cols = sizes["rows"], sizes.get("columns", 1)
    sign = symmetry.sign
    if sign and rows != cols:
        raise source.error(f"a {storage} matrix must be square, not {rows} x {cols}", number)
    entries = sizes.get("entries", rows * (rows + sign) // 2 if sign else rows * cols)
    axes = axes if layout == "coordinate" else ()
    split = blocks.can_be_split(source)
    header = _Header((rows, cols), entries, axes, _PARTS[field], symmetry, number, length, split)
    # A claim that is merely too high is left to the parser, which can name the last line.
    if source.plain and entries > (size := source.length()):
        cause = f"the header claims {entries} entries, more than {size} bytes can hold"
        raise source.error(f"{cause}: the file is truncated or the header is wrong", number)
    stored = entries * (1 + abs(sign))
    capacity.check(source, header.shape, stored, header.dtype, on_root=not split, line=number)
    return header


class _Part:
    """One rank's lines of the file. Line numbers count from its first until `agree`."""

    def __init__(self, source: Source, header: _Header, comm: Comm) -> None:
        self.source, self.header = source, header
        self.start, self.stop = header.length, None if comm.rank == 0 else header.length
        room = header.entries if comm.rank == 0 else 0
        if header.split:
            self.start, self.stop = (
                blocks.next_line_start(source, header.length + offset)
                for offset in owned_range(source.length() - header.length, comm)
            )
            room = header.entries
            if comm.size > 1:  # A quick extra pass keeps the peak memory in proportion.
                room = min(room, blocks.count_lines(source, self.start, self.stop))
        self.idle = self.start == self.stop
        self.indices = [np.zeros(room, INDEX) for _ in range(2 if header.axes else 0)]
        self.values = np.empty(room, header.dtype)
        self.count = self.lines = 0
        self.fault: tuple[int, str] | None = None
        self.triangles = TriangleCheck(header.symmetry if header.axes else GENERAL)

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """Each block's entries and fields a line, with `lines` and `count` at its start."""
        self.count = self.lines = 0
        fields = self.header.fields
        for raw in () if self.idle else blocks.raw_blocks(self.source, self.start, self.stop):
            block = blocks.normalized(raw)
            if b"%" in block or b"#" in block:
                block = _COMMENT.sub(b"", block)
            values, counts = parse_lines(block)
            records = as_records(values, counts, len(fields), ", ".join(fields))
            yield records, counts
            self.lines += len(counts)
            self.count += len(records)

    def parse(self) -> None:
        try:
            for records, counts in self._blocks():
                if self.count + len(records) > len(self.values):
                    self.count += len(records)  # `agree` reports the surplus.
                    return
                self._store(records, counts)
        except BadLine as bad:
            self.fault = self.lines + bad.line, bad.cause

    def _store(self, records: Array, counts: Array) -> None:
        header, window = self.header, slice(self.count, self.count + len(records))
        for axis, name in enumerate(header.axes):
            indices = records[:, axis].copy()
            if bad := bad_index(indices, header.shape[axis], name):
                raise BadLine(line_of(bad[0] * len(header.fields), counts), bad[1])
            self.indices[axis][window] = indices - 1
        parts = records[:, len(header.axes) :] if header.parts else 1
        as_reals(self.values[window, None])[...] = parts
        if self.triangles.symmetry.sign:
            entries = [field[window] for field in (*self.indices, self.values)]
            self.triangles.see(entries, self.lines + np.flatnonzero(counts))

    def agree(self, comm: Comm) -> int:
        """Collective. Raise the file's first fault on all ranks, or count the entries before."""
        source, claimed = self.source, self.header.entries
        line, count, first = self.header.lines + 1, 0, 0
        triangles = TriangleCheck(self.triangles.symmetry)
        reports = comm.allgather((self.lines, self.count, self.fault, self.triangles))
        for rank, (lines, entries, fault, seen) in enumerate(reports):
            if count + entries > claimed:
                with shared_errors(comm):
                    if rank == comm.rank:
                        cause = f"there are more entries than the {claimed} that the header claims"
                        raise source.error(cause, line + self._line_of_entry(claimed - count))
            if fault:
                raise source.error(fault[1], line + fault[0])
            triangles.merge(seen, line)
            first = count if rank == comm.rank else first
            line, count = line + lines, count + entries
        if count < claimed:
            cause = f"the file ends after {count} of {claimed} entries: it is truncated"
            raise source.error(cause, line - 1)
        triangles.check(source)
        return first

    def _line_of_entry(self, entry: int) -> int:
        counts = next(c for records, c in self._blocks() if self.count + len(records) > entry)
        return self.lines + int(np.flatnonzero(counts)[entry - self.count])

    def take(self) -> list[Array]:
        """Hand over the arrays, keeping no reference to them."""
        entries = [field[: self.count] for field in (*self.indices, self.values)]
        del self.indices, self.values
        return entries


def _place(values: Array, first: int, header: _Header) -> list[Array]:
    """Entries for an array file's values, which go down the columns or the lower triangle."""
    n = header.shape[0]
    if not header.symmetry.sign:
        return distribution.by_columns(values, first, n)
    stops = np.cumsum(np.arange(n, 0, -1) - (header.symmetry == SKEW))
    places = np.arange(first, first + len(values))
    cols = np.searchsorted(stops, places, side="right")
    return [(n - (stops[cols] - places)).astype(INDEX), cols.astype(INDEX), values]
