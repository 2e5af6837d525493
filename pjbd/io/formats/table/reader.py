"""A dense matrix as delimited text, the way spreadsheets and people write it."""

import re
from itertools import islice

import numpy as np

from pjbd.io.formats.table.dialect import (
    COMMENT_MARK,
    EMPTY_CELL,
    VALUE,
    Rows,
    find_delimiter,
    mark_gaps,
    to_plain,
)
from pjbd.io.reading.capacity import BYTES_PER_DENSE_ENTRY, Capacity
from pjbd.io.reading.source import Source
from pjbd.io.text import blocks
from pjbd.io.text.complex_cells import UNITS, join_complex_parts, parse_cells
from pjbd.io.text.fields import BadLine, as_records
from pjbd.parallel.runtime import Array

_DECLARATION = re.compile(rb'(?im)\A\n*"?sep=([,;|\t ])"?[,; \t]*$')
_COMMENT = re.compile(rb"(?m)^%s.*|[ \t]# .*" % COMMENT_MARK)
_EMPTY_ROW = re.compile(rb'(?m)^(?!""$)[ \t,;|"]+$')
_LINE = re.compile(rb".+")
_WORD = re.compile(rb'[^\s,;|"]+')
# The decimal comma of an imaginary part would cut 1,5+2,5i into words that are no numbers.
_BEFORE_COMMA = re.compile(rb"(?<=[+-])\d+,(?=\d+(?:[eE][+-]?\d+)?[ij])")
# So many lines may stand above the numbers, or below them.
_MAX_HEADINGS = 1000


def load(source: Source, capacity: Capacity) -> Array:
    source.refuse_variable("a table")
    rows, _, headings = plain_rows(source, *read_text(source, capacity))
    matrix = parse(rows)
    check_parsed(source, matrix, headings, capacity)
    return matrix


def read_text(source: Source, capacity: Capacity) -> tuple[bytes, bytes | None]:
    """The text, and the delimiter if a first line such as `sep=;` declares it."""
    content = blocks.whole(source, capacity)
    if found := _DECLARATION.match(content):
        return b"\n" * found[0].count(b"\n") + content[found.end() :], found[1]
    return content, None


def plain_rows(
    source: Source, content: bytes, declared: bytes | None, measured: bool = False
) -> tuple[Rows, bytes, list[tuple[int, bytes]]]:
    """The rows as blank-separated numbers, their former delimiter, and the numbered headings.

    In `measured` data, empty cells become NaN, and lines of text may follow the numbers.
    """
    if any(mark in content for mark in (b"#", b"%", b"//")):
        content = _COMMENT.sub(b"", content)
    rows = Rows(source, join_complex_parts(_EMPTY_ROW.sub(b"", content)))
    del content
    header = _drop_row_labels(rows)
    headings = _take_headings(rows)
    if measured:
        _drop_footer(rows)
    delimiter = declared or find_delimiter(rows, headings[-1][1] if headings else header)
    if measured:
        mark_gaps(rows, delimiter)
    _check_headings(rows, headings, delimiter)
    to_plain(rows, delimiter)
    return rows, delimiter, headings or ([] if header is None else [(1, b"")])


def check_parsed(
    source: Source, matrix: Array, headings: list[tuple[int, bytes]], capacity: Capacity
) -> None:
    if np.iscomplexobj(matrix):
        _refuse_units_as_headings(source, headings)
    capacity.check(
        source,
        (len(matrix), matrix.shape[1]),
        matrix.size,
        matrix.dtype,
        on_root=True,
        entry_bytes=BYTES_PER_DENSE_ENTRY,
    )


def _cells(line: bytes, delimiter: bytes) -> list[bytes]:
    """The cells that are not empty, without their quotes."""
    others = rb"\s" if delimiter == b" " else re.escape(delimiter)
    cells = (cell.strip(b' \t"') for cell in re.findall(rb'(?:"[^"]*"|[^%s])+' % others, line))
    return [cell for cell in cells if cell]


def _words(line: bytes) -> list[bytes]:
    return _WORD.findall(_BEFORE_COMMA.sub(b"", line))


def _all_values(line: bytes) -> bool:
    return all(map(VALUE.fullmatch, _words(line)))


def _drop_row_labels(rows: Rows) -> bytes | None:
    """pandas and R write a first column of labels, under a header that has no name for it.

    If there is one, remove it and the header, and return the names in the header.
    """
    lines = list(islice(_LINE.finditer(rows.content), 3))
    if len(lines) < 2:
        return None
    header, first = lines[0][0], lines[1][0]
    if corner := re.match(rb'(?:"")?([,;\t])', header):
        delimiter = corner[1]
        if header.count(delimiter) != first.count(delimiter) or first.startswith(delimiter):
            return None
    elif (quoted := re.fullmatch(rb'"[^",]*"([,;\t ])[^"]+', first)) and header.startswith(b'"'):
        delimiter = quoted[1]
        if len(_cells(header, delimiter)) != len(_cells(first, delimiter)) - 1:
            return None
    else:
        return None
    names = _cells(header, delimiter)
    labels = [b"".join(_cells(line[0], delimiter)[:1]) for line in lines[1:]]
    if _all_values(header) and names != [b"%d" % n for n in range(len(names))]:
        return None  # This is a row of numbers that lacks its first.
    if VALUE.fullmatch(labels[0]) and labels not in ([b"0", b"1"], [b"1", b"2"], [b"0"], [b"1"]):
        cause = "the first column has no name, so it may hold row labels; name it or remove it"
        raise rows.error_at(lines[0].start(), cause)
    rows.skip(lines[0].end())
    rows.rewrite(rb'^(?:"[^"\n]*"|[^\n%s]*)%s' % (delimiter, delimiter))
    return delimiter.join(names)


def _take_headings(rows: Rows) -> list[tuple[int, bytes]]:
    """Remove the lines above the first that has only numbers, and return them, numbered."""
    headings: list[tuple[int, bytes]] = []
    start = 0
    for line in islice(_LINE.finditer(rows.content), _MAX_HEADINGS):
        if not _all_values(line[0]):
            headings.append((rows.line_at(line.start()), line[0]))
            start = line.end()
        elif line[0] != b'""':  # That is an empty cell, or else an empty line among the headings.
            rows.skip(line.start() - len(rows.content[start : line.start()].lstrip(b"\n")))
            return headings
    if not headings:
        raise rows.source.error("the file holds no numbers")
    number, heading = headings[min(1, len(headings) - 1)]
    word = next(word for word in _words(heading) if not VALUE.fullmatch(word))
    cause = "this is no matrix format, and no table with a row of numbers only"
    raise rows.source.error(f"{blocks.shown(word)} is not a number: {cause}", number)


def _drop_footer(rows: Rows) -> None:
    """Remove the last lines that are text. One that may be a mistyped row stays, to be refused."""
    width = len(_words(rows.content[: rows.content.index(b"\n")]))
    for _ in range(_MAX_HEADINGS):
        content = rows.content.rstrip(b"\n")
        start = content.rfind(b"\n") + 1
        words = _words(content[start:])
        numbers = sum(word in UNITS or bool(VALUE.fullmatch(word)) for word in words)
        like_a_row = numbers > 0 and len(words) == width
        if numbers == len(words) or like_a_row or re.match(rb"\W*\d", words[0]):
            return
        rows.content = content[:start]


def _check_headings(rows: Rows, headings: list[tuple[int, bytes]], delimiter: bytes) -> None:
    """A row with a mistyped number must not be passed over as a heading."""
    first = rows.content[: rows.content.index(b"\n")]
    width = len(_cells(first, delimiter))
    if headings and (separator := b"\t" if delimiter == b" " else delimiter) in first:
        header = headings[-1][1]
        if first.count(separator) + 1 == len(_cells(header, separator)) > width:
            raise rows.error_at(0, EMPTY_CELL)
    for number, line in headings:
        cells = _cells(line, delimiter)
        words = [cell for cell in cells if not VALUE.fullmatch(cell.replace(b",", b"."))]
        if len(cells) == 1 == width:
            suspect = bool(re.fullmatch(r"\W*\d\S*", cells[0].decode(errors="replace")))
        else:
            suspect = 2 * (len(cells) - len(words)) >= max(width, len(cells))
        if suspect:
            _refuse_units_as_headings(rows.source, [(number, line)])
            cause = f"{blocks.shown((words or cells)[0])} is not a number"
            raise rows.source.error(f"{cause}; if this line is a heading, start it with #", number)


def _refuse_units_as_headings(source: Source, headings: list[tuple[int, bytes]]) -> None:
    """A spreadsheet writes the imaginary unit as i or j, which are names of columns too."""
    for number, line in headings:
        names = {word for word in _words(line) if not VALUE.fullmatch(word)}
        if len(names) == 1 and (unit := names.pop()) in UNITS:
            cause = f"{blocks.shown(unit)} may be a name or a number; write 1{unit.decode()}"
            raise source.error(f"{cause}, or if this line is a heading, start it with #", number)


def parse(rows: Rows, width: int | None = None) -> Array:
    content, line = rows.content, rows.first_line
    expected = "in one cell" if width else f"as on line {line}"
    width = width or len(content[: content.index(b"\n")].split())
    parts, start = [], 0
    while start < len(content):
        stop = content.find(b"\n", start + blocks.BLOCK) + 1 or len(content)
        try:
            values, counts = parse_cells(content[start:stop])
            parts.append(as_records(values, counts, max(width, 1), expected))
        except BadLine as bad:
            raise rows.source.error(bad.cause, line + bad.line) from None
        start, line = stop, line + len(counts)
    return np.concatenate(parts)
