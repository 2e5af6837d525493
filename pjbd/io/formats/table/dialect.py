"""A table's delimiter and decimal mark: how they are told, and when they cannot be."""

import re
from dataclasses import dataclass

import numpy as np

from pjbd.errors import InputError
from pjbd.io.reading.source import Source
from pjbd.io.text.blocks import shown
from pjbd.io.text.fields import COMPLEX_NUMBER, NOT_FINITE, NUMBER
from pjbd.parallel.runtime import Array

EMPTY_CELL = "a cell is empty; write 0 if that is what it means"
# "#N/A" and "#DIV/0!" are a spreadsheet's failed cells, not comments.
_FAILED_CELL = rb"#N/A|#[A-Z/0]+[!?]"
COMMENT_MARK = rb'[ \t"]*(?:%%|//|(?!%s)#)' % _FAILED_CELL
# Programs write one of these for a missing value.
GAP = re.compile(_FAILED_CELL + rb"|(?i:[+-]?nan|n/?a|<na>|null|none)")
VALUE = re.compile(b"|".join([NUMBER, NOT_FINITE, COMPLEX_NUMBER, GAP.pattern]))

# So many bytes of the first rows show the delimiter.
_SAMPLE = 1 << 16
_ONE_COMMA = re.compile(rb"([+-]?\d+)(?:,(\d+(?:[eE][+-]?\d+)?))?(?:(?:[+-]\d*)?[ij])?")
# A thousands separator has three digits after it, and one to three before, the first not 0.
_NOT_THOUSANDS = re.compile(
    rb",(?:(?!\d{3}(?![\deEdD]))|(?<=\d{4},)|(?<![1-9]\d\d,)(?<![1-9]\d,)(?<![1-9],))"
)


@dataclass
class Rows:
    """A table's text. Every rewriting keeps the lines, so that a fault can be placed."""

    source: Source
    content: bytes
    first_line: int = 1

    def line_at(self, offset: int) -> int:
        return self.first_line + self.content.count(b"\n", 0, offset)

    def error_at(self, offset: int, cause: str) -> InputError:
        return self.source.error(cause, self.line_at(offset))

    def cell_at(self, offset: int, delimited: bool = False) -> str:
        start = self.content.rfind(b"\n", 0, offset) + 1
        line = self.content[start : self.content.index(b"\n", offset)]
        cells = re.finditer(rb"[^;]+" if delimited or b";" in line else rb"\S+", line)
        return shown(next(cell[0] for cell in cells if cell.end() > offset - start))

    def skip(self, offset: int) -> None:
        self.first_line, self.content = self.line_at(offset), self.content[offset:]

    def rewrite(self, pattern: bytes) -> None:
        """Remove what matches."""
        self.content = re.sub(pattern, b"", self.content, flags=re.MULTILINE)


def find_delimiter(rows: Rows, header: bytes | None) -> bytes:
    """The delimiter of rows that start with numbers; a blank stands for any run of blanks."""
    sample = rows.content[: rows.content.find(b"\n", _SAMPLE) + 1 or None]
    raw_lines = [line for line in re.sub(rb'"[^"\n]*"', b"0", sample).split(b"\n") if line]
    lines = [line.strip(b" \t,;|") for line in raw_lines]
    sample = b"\n".join(lines)
    for delimiter in (b";", b"|"):
        if delimiter in sample:
            return delimiter
    if b"," in sample and not re.search(rb"[\d.ij)][ \t]+[-+.\dij(]", sample):
        if any(line.endswith(b";") for line in raw_lines) and b"." not in sample:
            return b";" if max(line.count(b",") for line in lines) == 1 else b","
        _refuse_one_column_or_two(rows, lines, header)
        return b","
    # Tabs that line up uneven cells are blanks; the same number in each row may hide empty cells.
    outlines = {re.sub(rb"[^\t]+", b"x", line) for line in raw_lines}
    if len(outlines) > 1 and len({outline.count(b"\t") for outline in outlines}) == 1:
        return b"\t"
    return b" "


def _refuse_one_column_or_two(rows: Rows, lines: list[bytes], header: bytes | None) -> None:
    """A line such as 3,25 is two integers, or one number with a decimal comma."""
    found = list(map(_ONE_COMMA.fullmatch, lines))
    if not all(found) or b"," in (header or b""):
        return
    wholes, fractions = zip(*(match.groups(b"") for match in found if match), strict=True)
    if (
        header is not None
        or b"-0" in wholes
        or max(map(len, fractions)) > max(len(whole.lstrip(b"+-")) for whole in wholes)
        or any(re.match(rb"0\d|$", fraction) for fraction in fractions)
    ):
        offset = rows.content.index(b",")
        raise rows.error_at(
            offset,
            f"{rows.cell_at(offset)} may be two columns or one number with a decimal comma; "
            "add a first line 'sep=,' for two columns, or 'sep=;' for one",
        )


def field_starts(content: bytes) -> Array:
    """The offset of each blank-separated field."""
    blank = np.frombuffer(b" " + content, np.uint8) <= ord(" ")
    return np.flatnonzero(blank[:-1] & ~blank[1:])


def mark_gaps(rows: Rows, delimiter: bytes) -> None:
    """Write NaN in each empty cell, except in empty rows and in empty columns beside the table."""
    rows.content = re.sub(rb'(?m)^""$', b"nan", rows.content)
    if delimiter == b" ":
        return
    characters = np.frombuffer(rows.content, np.uint8)
    line_end = characters == ord("\n")
    quoted = np.logical_xor.accumulate(characters == ord('"'))
    cell_end = line_end | ((characters == ord(delimiter)) & ~quoted)
    ends = np.flatnonzero(cell_end)
    ink = ~cell_end & ~np.isin(characters, list(b' \t"'))
    filled = np.logical_or.reduceat(ink, np.append(0, ends[:-1] + 1))
    if filled.all() or not filled.any():
        return
    firsts = np.append(0, np.flatnonzero(line_end[ends]) + 1)
    line = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    column = np.arange(len(ends)) - firsts[line]
    inside = np.isin(column, np.arange(column[filled].min(), column[filled].max() + 1))
    gaps = ends[~filled & inside & np.logical_or.reduceat(filled, firsts[:-1])[line]]
    marks = np.tile(np.frombuffer(b"nan", np.uint8), len(gaps))
    rows.content = np.insert(characters, np.repeat(gaps, 3), marks).tobytes()


def to_plain(rows: Rows, delimiter: bytes) -> None:
    """Rewrite the rows as numbers with decimal points, separated by blanks."""
    if (found := (b"\n" + rows.content).find(b'\n""\n')) >= 0:  # It is the only cell of its row.
        raise rows.error_at(found, EMPTY_CELL)
    if delimiter != b" ":
        _delimit_by_semicolons(rows, delimiter)
    rows.content = rows.content.replace(b'"', b" ")
    if any(end + b"\n" in rows.content for end in (b" ", b"\t", b";", b",")):
        rows.rewrite(rb"(?<![ \t;,])[ \t;,]+$")
    if margin := re.match(rb"(?:[ \t]*[;|])+", rows.content):  # The first columns are empty.
        pattern = rb"(?:[ \t]*[;|]){%d}" % len(margin[0].translate(None, b" \t"))
        if re.search(rb"\n(?!%s)." % pattern, rows.content):
            raise rows.error_at(0, EMPTY_CELL)
        rows.rewrite(b"^" + pattern)
    if delimiter != b" ":
        _check_cells(rows)
    if b"," in rows.content:
        _check_decimal_commas(rows, delimiter)
    separator = b" " if delimiter == b" " else b";"
    rows.content = rows.content.translate(bytes.maketrans(b"," + separator, b". "))


def _delimit_by_semicolons(rows: Rows, delimiter: bytes) -> None:
    """Any comma that remains is then inside a cell."""
    characters = np.frombuffer(rows.content, np.uint8).copy()
    quoted = np.logical_xor.accumulate(characters == ord('"'))
    if np.any(unclosed := quoted & (characters == ord("\n"))):
        raise rows.error_at(int(unclosed.argmax()), "a quotation mark is not closed")
    characters[(characters == ord(delimiter)) & ~quoted] = ord(";")
    rows.content = characters.tobytes()


def _check_cells(rows: Rows) -> None:
    if found := re.search(rb"[;\n][ \t]*;", rows.content):
        raise rows.error_at(found.end() - 1, EMPTY_CELL)
    has_blanks = b" " in rows.content or b"\t" in rows.content
    if has_blanks and (found := re.search(rb"[^\s;][ \t]+[^\s;]", rows.content)):
        cell = rows.cell_at(found.start(), delimited=True)
        raise rows.error_at(found.start(), f"{cell} is not one number")


def _check_decimal_commas(rows: Rows, delimiter: bytes) -> None:
    comma = rows.content.index(b",")
    fix = "save the table without thousands separators"
    if (point := rows.content.find(b".")) >= 0:
        cells = " and ".join(dict.fromkeys(map(rows.cell_at, sorted([comma, point]))))
        cause = f"numbers have both commas and points ({cells}), so the decimal mark is unclear"
        raise rows.error_at(max(comma, point), f"{cause}; {fix}")
    # Semicolons are the delimiter exactly where the comma is the decimal mark.
    if delimiter != b";" and not _NOT_THOUSANDS.search(rows.content):
        cause = f"the comma in {rows.cell_at(comma)} may mark decimals or thousands"
        raise rows.error_at(comma, f"{cause}; {fix}, and with decimal points")
