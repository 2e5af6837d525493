"""A table of measurements. Unlike a matrix, it may have gaps, a footer and columns to leave out."""

import re
from dataclasses import dataclass

import numpy as np

from pjbd.errors import InputError
from pjbd.io.formats.table import column, reader
from pjbd.io.formats.table.dialect import GAP, Rows, field_starts, to_plain
from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.parallel.runtime import Array

# As Python's lists of strings, the cells of a text take about this many times its size.
_BYTES_PER_CHARACTER = 30
# Among fewer rows, a column is often monotone by chance.
_LEAST_ROWS = 5
# Rounding may make the steps of an evenly spaced column differ by this share.
_EVEN_STEPS = 0.05

_GAP_FIELD = re.compile(rb"(?<!\S)(?:%s)(?!\S)" % GAP.pattern)
_BLANK_LINE = re.compile(rb'\n[ \t,;|"]*(?=\n)')
_TWO_INTEGERS = re.compile(rb"[+-]?\d+,\d+")
_BARE_INTEGER = re.compile(rb"(?<!\S)[+-]?\d+(?!\S)")
# pandas writes a whole number as 22.0, and any other with up to 17 digits; spreadsheets have 15.
_AS_PANDAS_WRITES = re.compile(rb"\.0(?!\S)|[1-9][\d.]{16}")


@dataclass(frozen=True)
class DataTable:
    values: Array  # A gap is NaN.
    lines: Array  # Each row is on one of these lines.
    blank_lines: Array  # These lie between the rows. They were skipped, but may stand for gaps.
    notes: tuple[str, ...]
    # Each says how the table may have been misread, and so have another shape than was meant.
    doubts: tuple[str, ...]

    def with_blank_lines_as_gaps(self) -> "DataTable":
        at = np.searchsorted(self.lines, self.blank_lines)
        values = np.insert(self.values, at, np.nan, axis=0)
        lines = np.insert(self.lines, at, self.blank_lines)
        return DataTable(values, lines, self.blank_lines[:0], self.notes, ())


def load(source: Source, capacity: Capacity) -> DataTable:
    """All columns, or the one that the variable names or numbers."""
    content, declared = reader.read_text(source, capacity)
    headings: list[tuple[int, bytes]] = []
    notes: list[str] = []
    if source.variable is None:
        rows, delimiter, headings = _all_columns(source, content, declared)
        has_header = bool(headings)
    else:
        needed = _BYTES_PER_CHARACTER * len(content)
        capacity.check_bytes(source, f"a text of {len(content)} bytes", needed, on_root=True)
        rows, delimiter, has_header, notes = column.select(source, content, declared)
        # The cells are set apart already, so a comma among them is a mark within a number.
        to_plain(rows, b";" if delimiter == b";" else b"\t")
    values, lines = _parse_with_gaps(rows, None if source.variable is None else 1)
    reader.check_parsed(source, values, headings, capacity)
    blank_lines = _blank_lines(content, lines)
    # A header, a declaration or the choice of a second column shows that commas are delimiters.
    commas_unclear = delimiter == b"," and not (declared or has_header or source.variable == "2")
    doubts = (
        (_decimal_commas(source, content, lines) if commas_unclear else "")
        or _axis(source, values),
        "" if has_header else _pandas_header(source, rows, values),
        *(
            f"{source.name}, line {line} is blank and was skipped; if it stands for a missing "
            "value, give --weights with a 0 for it"
            for line in blank_lines[:1]
        ),
    )
    return DataTable(values, lines, blank_lines, tuple(notes), tuple(filter(None, doubts)))


def _all_columns(
    source: Source, content: bytes, declared: bytes | None
) -> tuple[Rows, bytes, list[tuple[int, bytes]]]:
    try:
        return reader.plain_rows(source, content, declared, measured=True)
    except InputError as error:
        if not re.search("is not a number|row labels", str(error)):
            raise
        hint = f"To take one column, give {source.path}:COLUMN with its name or its number"
        raise InputError(f"{error}. {hint}") from None


def _parse_with_gaps(rows: Rows, width: int | None) -> tuple[Array, Array]:
    gaps = np.zeros(0, int)
    if re.search(rb"[nN#]", rows.content):
        offsets = np.fromiter(map(re.Match.start, _GAP_FIELD.finditer(rows.content)), int)
        gaps = np.searchsorted(field_starts(rows.content), offsets)
    filled = _GAP_FIELD.sub(b"0", rows.content) if len(gaps) else rows.content
    values = reader.parse(Rows(rows.source, filled, rows.first_line), width)
    values.flat[gaps] = np.nan
    starts = field_starts(filled)[:: values.shape[1]]
    return values, rows.first_line + np.searchsorted(_line_ends(filled), starts)


def _line_ends(content: bytes) -> Array:
    return np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))


def _blank_lines(content: bytes, lines: Array) -> Array:
    """Those between the rows, unless the whole table is double-spaced."""
    if not np.any(np.diff(lines) == 1) or lines[-1] - lines[0] < len(lines):
        return lines[:0]
    offsets = np.fromiter(map(re.Match.start, _BLANK_LINE.finditer(content)), int)
    blank = np.setdiff1d(np.searchsorted(_line_ends(content), offsets) + 2, lines)
    return blank[(lines[0] < blank) & (blank < lines[-1])]


def _decimal_commas(source: Source, content: bytes, lines: Array) -> str:
    ends = np.append(-1, _line_ends(content))
    body = content[ends[lines[0] - 1] + 1 : ends[lines[-1]]]
    if _TWO_INTEGERS.sub(b"", body).strip():
        return ""
    return (
        f"{source.name} was read as two columns of integers; if '{body.split()[0].decode()}' is "
        f"one number with a decimal comma, add a first line 'sep=;', and if the first column is an "
        f"index, give {source.path}:2"
    )


def _axis(source: Source, values: Array) -> str:
    """A column that only rises or only falls, evenly or beside one that does not."""
    if len(values) < _LEAST_ROWS or values.shape[1] < 2 or np.iscomplexobj(values):
        return ""
    steps = np.diff(values, axis=0)
    monotone = (steps > 0).all(axis=0) | (steps < 0).all(axis=0)
    even = np.ptp(steps, axis=0) <= _EVEN_STEPS * abs(steps).max(axis=0)
    suspects = monotone & even
    suspects[0] |= monotone[0] and not monotone.all()
    if not suspects.any():
        return ""
    return (
        f"all {values.shape[1]} columns of {source.name} were read as data, but column "
        f"{suspects.argmax() + 1} looks like a time or an index; to take one column alone, give "
        f"{source.path}:COLUMN with its name or its number"
    )


def _pandas_header(source: Source, rows: Rows, values: Array) -> str:
    """A first row of 0, 1, … that is spelled unlike the others, or lies far from them."""
    first, _, others = rows.content.partition(b"\n")
    start = int(source.variable) - 1 if source.variable and source.variable.isdecimal() else 0
    names = [b"%d" % number for number in range(start, start + values.shape[1])]
    if first.split() != names or len(values) < _LEAST_ROWS:
        return ""
    steps = np.nan_to_num(abs(np.diff(values, axis=0)))
    far = (steps[0] > steps[1:].max(axis=0)).any()
    if not (far or (_AS_PANDAS_WRITES.search(others) and not _BARE_INTEGER.search(others))):
        return ""
    return (
        f"{source.name}, line {rows.first_line} was read as data, but may be the header that "
        "pandas writes for columns with no names; if it is, start it with #"
    )
