"""One column of a table whose other columns may hold anything, such as dates and labels."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from operator import itemgetter, methodcaller
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from pjbd.io.formats.table.dialect import COMMENT_MARK, GAP, VALUE, Rows, find_delimiter
from pjbd.io.reading.source import Source
from pjbd.io.text.blocks import shown
from pjbd.io.text.complex_cells import join_complex_parts
from pjbd.io.text.fields import first_true
from pjbd.parallel.runtime import Array

# So many lines, from all over the file, show the delimiter and the number of columns.
_SAMPLE_LINES = 1000
# Tabs that only line up the cells vary in number. Tabs that delimit them do so in few lines.
_EVEN_TABS = 0.9

_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"(?<!\S)[+-]?\d+,\d+(?:[eE][+-]?\d+)?(?!\S)")
_COMMENT_LINE = re.compile(f"(?m)^{COMMENT_MARK.decode()}(.*)")


class Column(NamedTuple):
    rows: Rows  # It has one cell a line, on the lines of the file.
    delimiter: bytes
    has_header: bool
    notes: list[str]


def select(source: Source, content: bytes, declared: bytes | None) -> Column:
    """The column that the source's variable names or numbers."""
    text = join_complex_parts(content).decode("latin-1")  # This keeps the bytes of any encoding.
    comments = _comments(text)
    lines = (_COMMENT_LINE.sub("", text) if comments else text).split("\n")
    step = -(-len(lines) // _SAMPLE_LINES) | 1  # Every other line may be blank.
    sample = [line for line in lines[::step] if re.search(r"\d", line)]
    if not sample:
        raise source.error("the file holds no numbers")
    delimiter = declared.decode() if declared else _delimiter(source, lines, sample)
    table = _Table(source, lines, sample, delimiter)
    index, header = table.find(str(source.variable), comments)
    first, last = table.extent(index, header)
    header = max(header, table.header_above(index, first))
    notes = table.numbers_left_out(index, header, first, last, comments)
    return Column(table.column(index, first, last), delimiter.encode(), header >= 0, notes)


def _comments(text: str) -> dict[int, str]:
    """The text of each comment line, by its number. NumPy writes its header as one."""
    comments, number, start = {}, 1, 0
    for found in _COMMENT_LINE.finditer(text):
        number, start = number + text.count("\n", start, found.start()), found.start()
        comments[number] = found[1]
    return comments


def _is_value(cell: str) -> bool:
    # A number in full-width digits is then refused, and not skipped as a heading.
    plain = normalize("NFKC", _decoded(cell.partition(" # ")[0])).encode()
    return bool(VALUE.fullmatch(plain.replace(b",", b".")))


def _starts_with_digit(cell: str) -> bool:
    """A number, a date or a time does, and so does a mistyped number."""
    return bool(re.match(r"[^\w\s]*\d", cell))


def _is_gap(cell: str) -> bool:
    return not cell.strip() or bool(GAP.fullmatch(cell.strip().encode("latin-1")))


def _is_number(cell: str) -> bool:
    return _is_value(cell) and not _is_gap(cell)


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line], delimiter, strict=False), [])


def _reader(lines: list[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if delimiter == " ":
        text = re.sub(r" # .*", "", "\n".join(lines).replace("\t", " "))
        lines = list(map(str.strip, text.split("\n")))
    ended = map("{}\n".format, lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(source: Source, lines: list[str], sample: list[str]) -> str:
    """The first delimiter that sets a number apart in most lines. A blank stands for any run."""
    for delimiter in "\t;|,":
        rows = [_split(line, delimiter) for line in sample]
        widths = [len(cells) for cells in rows if len(cells) > 1 and any(map(_is_number, cells))]
        if 2 * len(widths) <= len(sample):
            continue
        if delimiter == "\t" and Counter(widths).most_common(1)[0][1] < _EVEN_TABS * len(widths):
            continue
        return delimiter if delimiter != "," else _comma_or_blank(source, lines, sample)
    return " "


def _comma_or_blank(source: Source, lines: list[str], sample: list[str]) -> str:
    """Most lines have commas, which may be decimal ones."""
    data = [line for line in sample if any(map(_is_number, _split(line, ",")))]
    if any("," in _DECIMAL_COMMA.sub("", _QUOTED.sub("", line)) for line in data):
        return ","
    first = lines.index(data[0])
    header = next((line for line in lines[first::-1] if line.strip() and line not in data), "")
    one_word = all(len(line.split()) == 1 for line in data)
    only_numbers = all(_is_value(word) for line in data for word in line.split())
    if only_numbers and not one_word:
        return " "
    if header:
        return "," if "," in header else " "
    if one_word and source.variable == "2":
        return ","
    if only_numbers:
        numbers = Rows(source, "\n".join([*data, ""]).encode("latin-1"), first + 1)
        return find_delimiter(numbers, None).decode()
    raise source.error(
        "the commas may separate columns or mark decimals; add a header, "
        "or a first line 'sep=,' or 'sep= '",
        first + 1,
    )


class _Table:
    """The cells of every line. A row is a line, unless a quoted cell goes on to the next."""

    def __init__(self, source: Source, lines: list[str], sample: list[str], delimiter: str) -> None:
        self._source, self._delimiter = source, delimiter
        self.rows: list[list[str]] = []
        try:
            self.rows.extend(_reader(lines, delimiter, strict=True))
        except csv.Error:
            raise source.error("a quotation mark is out of place", self._lines()[-1]) from None
        self.lines = np.arange(len(lines)) + 1 if len(self.rows) == len(lines) else self._lines()
        rows = [_split(line, delimiter) for line in sample]
        rows = [cells for cells in rows if any(map(_is_number, cells))] or rows
        self.width: int = Counter(map(len, rows)).most_common(1)[0][0]
        columns = list(zip(*(cells for cells in rows if len(cells) == self.width), strict=True))
        # Each column of numbers, dates or times has a test that most of its cells pass.
        self._tests = {
            index: test
            for index, cells in enumerate(columns)
            for test in (_starts_with_digit, _is_value)
            if 2 * sum(map(test, cells)) > len(cells)
        }
        # Some writers end each row with a delimiter, and the header without one.
        self._least_names = self.width - (not any(map(str.strip, columns[-1])))

    def _lines(self) -> Array:
        """The line on which each row starts, and then the next line."""
        breaks = map(methodcaller("count", "\n"), map("".join, self.rows))
        return np.cumsum(np.fromiter(chain([0], breaks), int) + 1)

    def find(self, wanted: str, comments: dict[int, str]) -> tuple[int, int]:
        """The column's index, and the row of the header that names it, or -1."""
        if wanted.isdecimal() and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1, -1
        top = self.rows[:_SAMPLE_LINES]
        for number, comment in comments.items():
            if number <= len(top):
                top[number - 1] = _split(comment.strip(), self._delimiter)
        headers = [at for at, cells in enumerate(top) if self._names(at, cells)]
        for fold in str, str.casefold:
            for at in headers:
                names = [fold(_decoded(name)) for name in self._names(at, top[at])]
                if names.count(fold(wanted)) > 1 and not wanted.isdecimal():
                    cause = f"several columns are named '{wanted}'; choose one by its number"
                    raise self._source.error(cause, self.lines[at])
                if fold(wanted) in names:
                    index = names.index(fold(wanted))
                    if not (wanted.isdecimal() and self._is_data(top[at], index)):
                        return index, at
        header = next((top[at] for at in headers if not any(map(_is_value, top[at]))), [])
        listed = ", ".join(filter(None, map(_decoded, header[:30])))
        raise self._source.error(
            f"no header with {self.width} cell{'s' * (self.width > 1)} names a column '{wanted}'; "
            f"choose {f'from {listed}, or ' * bool(listed)}a number from 1 to {self.width}"
        )

    def _names(self, at: int, cells: list[str]) -> list[str]:
        """The cells of a row as the names of the columns, if they can be."""
        if self._least_names <= len(cells) and not any(cells[self.width :]):
            return cells[: self.width]
        # R gives the column of row numbers no name.
        below = [row[:1] for row in self.rows[at + 1 : at + 3]]
        return ["", *cells] if len(cells) == self.width - 1 and below == [["1"], ["2"]] else []

    def _is_data(self, cells: list[str], index: int) -> bool:
        """Whether a row is like most in the other columns, or in this one if they tell nothing."""
        if len(cells) != self.width or _is_pandas_header(cells):
            return False
        others = [at for at in self._tests if at != index and not _is_gap(cells[at])]
        if others:
            return all(self._tests[at](cells[at]) for at in others)
        if _is_gap(cells[index]):
            return self.width == 1 or any(map(str.strip, cells))
        return _is_value(cells[index]) or _starts_with_digit(cells[index])

    def extent(self, index: int, header: int) -> tuple[int, int]:
        """The first and the last row of data, between the headings and the footer."""

        def has_number(at: int) -> bool:
            cells = self.rows[at]
            return self._is_data(cells, index) and _starts_with_digit(cells[index])

        def edge(order: range) -> int:
            outermost = next(filter(has_number, order), None)
            if outermost is None:
                raise self._source.error(f"the column '{self._source.variable}' holds no numbers")
            # Beyond the last number there may be gaps, and faulty rows that must be named.
            for at in reversed(order[: order.index(outermost)]):
                cells = self.rows[at]
                ragged = 0 < len(cells) != self.width and _starts_with_digit(cells[0])
                if ragged or self._is_data(cells, index):
                    outermost = at
                elif any(map(str.strip, cells)):
                    break
            return outermost

        below = range(header + 1, len(self.rows))
        return edge(below), edge(below[::-1])

    def header_above(self, index: int, first: int) -> int:
        """The nearest row above the data with a name in the column, or -1."""
        for at in reversed(range(first)):
            names = self._names(at, self.rows[at])
            if names and not (_is_gap(names[index]) or _is_value(names[index])):
                return at
            if names and _is_pandas_header(names):
                return at
        return -1

    def numbers_left_out(
        self, index: int, header: int, first: int, last: int, comments: dict[int, str]
    ) -> list[str]:
        """A note if a line below the header was taken for text, yet may be a row of data."""
        outside = chain(range(header + 1, first), range(last + 1, len(self.rows)))
        skipped = {int(self.lines[at]): self.rows[at] for at in outside}
        # A label may start with #, but hardly with a blank after it.
        for number, comment in comments.items():
            if not comment[:1].isspace() and (header < 0 or number > self.lines[header]):
                skipped[number] = _split(comment, self._delimiter)
        for number, cells in sorted(skipped.items()):
            if len(cells) >= self.width and _is_number(cells[index]):
                return [
                    f"{self._source.name}, line {number} was skipped as text, though it has "
                    f"{shown(cells[index].encode('latin-1'))} in the column"
                ]
        return []

    def column(self, index: int, first: int, last: int) -> Rows:
        rows = np.fromiter(self.rows[first : last + 1], object)
        filled = np.fromiter(map(bool, map(str.strip, map("".join, rows))), bool)
        if self.width == 1:  # Here pandas writes a gap as "", and a spreadsheet as a blank line.
            filled |= np.fromiter(map([""].__eq__, rows), bool)
        rows, lines = rows[filled], self.lines[first : last + 1][filled]
        widths = np.fromiter(map(len, rows), int)
        if (bad := first_true(widths != self.width)) is not None:
            found = f"{widths[bad]} cell{'s' * int(widths[bad] != 1)}"
            cause = f"{found} where most rows have {self.width}; if it is no data, start it with #"
            raise self._source.error(cause, lines[bad])
        cells = np.full(lines[-1] - lines[0] + 1, "", object)
        cells[lines - lines[0]] = list(map('"{}"'.format, map(itemgetter(index), rows)))
        text = "\0".join(cells).replace("\n", " ").replace("\0", "\n") + "\n"
        text = re.sub(r'(?m)^"[ \t]*"$', "nan", re.sub(r'[ \t]# .*"', '"', text))
        return Rows(self._source, text.encode("latin-1"), int(lines[0]))


def _is_pandas_header(cells: list[str]) -> bool:
    """Columns with no names are numbered from 0, after the name of the index if it has one."""
    numbered = cells[1:] == list(map(str, range(len(cells) - 1)))
    return len(cells) > 1 and numbered and not _starts_with_digit(cells[0])


def _decoded(cell: str) -> str:
    raw = cell.strip(' \t"').encode("latin-1")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
