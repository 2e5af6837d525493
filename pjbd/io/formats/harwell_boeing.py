"""Assembled Harwell-Boeing and Rutherford-Boeing files.

    line 1  title
    line 2  numbers of lines: in all, of pointers, of indices, of values[, of right-hand sides]
    line 3  type, rows, columns, entries
    line 4  the Fortran format of each section
    line 5  with right-hand sides only: their type, their number, their entries if sparse

Then come column pointers, row indices and values; right-hand sides, guesses and solutions. In a
complex file each value of these is two numbers in a row, its real and its imaginary part.
"""

import re
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.io.reading.capacity import Capacity
from pjbd.io.reading.source import Source
from pjbd.io.reading.triangles import GENERAL, HERMITIAN, SKEW, SYMMETRIC, Symmetry, TriangleCheck
from pjbd.io.text import blocks
from pjbd.io.text.fields import BadLine, bad_index, first_true
from pjbd.io.text.fortran_cards import Layout
from pjbd.parallel.runtime import INDEX, Array
from pjbd.parallel.scalars import COMPLEX, REAL

HEADER = re.compile(
    rb"(?i)\s*(?:\S.*\n\s*)?(?P<counts>\d{1,30}(?:[ \t]+\d{1,30}){3,4})[ \t]*\n\s*"
    rb"(?P<type>[rcpiq][suhzr][ae])(?P<sizes>(?:[ \t]+\d{1,30}){3,4})[ \t]*\n\s*"
    rb"(?P<formats>\(.*)\n"
)
_RIGHT_HAND_SIDES = re.compile(rb"(?i)\s*([FM][A-Z ]{0,2})\s*(\d{1,30})(?:\s+(\d{1,30}))?\s*")
_FORMAT = re.compile(rb"\((?:[^()]|\([^()]*\))*\)")
_SYMMETRIES = {"s": SYMMETRIC, "h": HERMITIAN, "z": SKEW, "u": GENERAL, "r": GENERAL}


class _Cards:
    """The lines that are not blank, taken section by section."""

    def __init__(self, source: Source, body: bytes, first_line: int, dtype: np.dtype) -> None:
        lines = body.split(b"\n")[:-1]
        used = list(map(bool, map(bytes.strip, lines)))
        self.source, self.dtype = source, dtype
        self.lines = list(compress(lines, used))
        self.numbers = first_line + np.flatnonzero(used)
        self.last_line = first_line + len(lines) - 1
        self.taken = 0

    def take(self, count: int, what: str) -> slice:
        if count > len(self.lines) - self.taken:
            cause = f"the file ends inside its {what}: it is truncated or the header is wrong"
            raise self.source.error(cause, self.last_line)
        self.taken += count
        return slice(self.taken - count, self.taken)

    def require_end(self) -> None:
        if self.taken < len(self.lines):
            cause = "there are more lines than the header claims"
            raise self.source.error(cause, int(self.numbers[self.taken]))

    def read(self, layout: Layout, count: int, what: str) -> tuple[Array, Array]:
        """The next section's numbers, and the line of each."""
        section = self.take(layout.lines_for(count), what)
        try:
            values = layout.read(self.lines[section], count)
        except BadLine as bad:
            line = int(self.numbers[section][bad.line])
            raise self.source.error(f"in the {what}, {bad.cause}", line) from None
        return values, self.numbers[section].repeat(min(layout.per_line, count))[:count]

    def read_values(self, layout: Layout, count: int, what: str) -> Array:
        parts = self.dtype.itemsize // REAL.itemsize
        return self.read(layout, parts * count, what)[0].view(self.dtype)

    def read_pattern(
        self, layouts: list[Layout], shape: tuple[int, int], count: int
    ) -> tuple[list[Array], Array]:
        """The next pointers and indices, as [rows, columns], and the line of each entry."""
        pointers, lines = self.read(layouts[0], shape[1] + 1, "column pointers")
        wrong = (np.diff(pointers, prepend=1) < 0) | (pointers % 1 != 0) | (pointers > count + 1)
        wrong[0] |= pointers[0] != 1
        wrong[-1] |= pointers[-1] != count + 1
        if (bad := first_true(wrong)) is not None:
            cause = f"column pointer {bad + 1} is {pointers[bad]:.17g}"
            rule = f"the pointers must rise from 1 to {count + 1}"
            raise self.source.error(f"{cause}, but {rule}", int(lines[bad]))
        rows, lines = self.read(layouts[1], count, "row indices")
        if fault := bad_index(rows, shape[0], "row"):
            raise self.source.error(fault[1], int(lines[fault[0]]))
        cols = np.arange(shape[1], dtype=INDEX).repeat(np.diff(pointers).astype(int))
        return [(rows - 1).astype(INDEX), cols], lines


def load(source: Source, capacity: Capacity) -> Any:
    content = blocks.whole(source, capacity)
    if not (header := HEADER.match(content)):
        raise source.error("the Harwell-Boeing header is damaged")
    type_line, format_line = (
        content.count(b"\n", 0, header.start(group)) + 1 for group in ("type", "formats")
    )
    field, symmetry = _read_type(source, header["type"], type_line)
    dtype = COMPLEX if field == "c" else REAL
    rows, cols, count = map(int, header["sizes"].split()[:3])
    if symmetry.sign and rows != cols:
        cause = f"a {symmetry.name} matrix must be square, not {rows} x {cols}"
        raise source.error(cause, type_line)
    if cols + count > len(content):
        cause = f"the header claims {cols} columns and {count} entries, more than the file holds"
        raise source.error(f"{cause}: it is truncated or the header is wrong", type_line)
    stored = count * (1 + abs(symmetry.sign))
    capacity.check(source, (rows, cols), stored, dtype, on_root=True, line=type_line)
    side_lines = int([*header["counts"].split(), b"0"][4])
    needed = 2 + (field != "p") + (side_lines > 0)
    layouts = _read_formats(source, header["formats"], needed, format_line)

    cards = _Cards(source, content[header.end() :], format_line + 1, dtype)
    del content, header
    sides = cards.take(side_lines > 0, "header")
    entries, lines = cards.read_pattern(layouts, (rows, cols), count)
    entries.append(
        np.ones(count) if field == "p" else cards.read_values(layouts[2], count, "values")
    )
    if source.variable is not None:
        if not side_lines:
            raise source.error(f"it holds no right-hand side, and no '{source.variable}'")
        vectors = _read_vectors(cards, sides, layouts, (rows, cols), capacity)
        if source.variable not in vectors:
            raise source.choice_error(list(vectors))
        return vectors[source.variable]
    if not side_lines:
        cards.require_end()
    elif side_lines != len(cards.lines) - cards.taken:  # Published files miscount these.
        _read_vectors(cards, sides, layouts, (rows, cols), capacity)
    if symmetry.sign:
        triangles = TriangleCheck(symmetry)
        triangles.see(entries, lines)
        triangles.check(source)
        symmetry.mirror(entries)
    return sp.coo_matrix((entries[2], (entries[0], entries[1])), (rows, cols))


def _read_type(source: Source, code: bytes, line: int) -> tuple[str, Symmetry]:
    """The letter for the kind of value, and the symmetry."""
    letters = code.decode().lower()
    kind = f"type {letters.upper()}"
    if letters[2] == "e":
        cause = f"the matrix is elemental ({kind}), and pjbd reads assembled matrices only"
        raise source.error(cause, line)
    if letters[0] == "q":
        raise source.error(f"the values of this matrix are in another file ({kind})", line)
    return letters[0], _SYMMETRIES[letters[1]]


def _read_formats(source: Source, line: bytes, needed: int, number: int) -> list[Layout]:
    spellings = _FORMAT.findall(line)
    if len(spellings) < needed:
        raise source.error(f"expected {needed} Fortran formats, such as (16I5)", number)
    layouts = []
    for spelling in spellings[:needed]:
        if (layout := Layout.parse(spelling)) is None:
            raise source.error(f"the Fortran format {blocks.shown(spelling)} is not known", number)
        layouts.append(layout)
    return layouts


def _read_vectors(
    cards: _Cards, sides: slice, layouts: list[Layout], shape: tuple[int, int], capacity: Capacity
) -> dict[str, Any]:
    """The right-hand sides `b`, the starting guesses `x0` and the solutions `x`, as columns."""
    source = cards.source
    line = int(cards.numbers[sides][0])
    if not (found := _RIGHT_HAND_SIDES.fullmatch(cards.lines[sides][0])):
        raise source.error("expected the type and the number of the right-hand sides", line)
    code, number, count = found[1].upper(), int(found[2]), int(found[3] or 0)
    names = ["b"] + ["x0"] * (b"G" in code) + ["x"] * (b"X" in code)
    capacity.check(source, (max(shape), number), count, cards.dtype, on_root=True, line=line)
    vectors = {}
    for name in names:
        if name == "b" and code.startswith(b"M"):
            indices, _ = cards.read_pattern(layouts, (shape[0], number), count)
            values = cards.read_values(layouts[-1], count, "right-hand sides")
            vectors[name] = sp.coo_matrix((values, tuple(indices)), (shape[0], number))
        else:
            length = shape[0] if name == "b" else shape[1]
            values = cards.read_values(layouts[-1], length * number, "right-hand sides")
            vectors[name] = values.reshape(number, length).T
    cards.require_end()
    return vectors
