"""Arrays that Fortran wrote with a format such as (16I5) or (1P,5D16.9)."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pjbd.io.text.blocks import BLOCK, shown
from pjbd.io.text.fields import BadLine, first_true, parse_lines
from pjbd.parallel.runtime import Array

_FORMAT = re.compile(
    rb"\((?:([+-]?\d{1,3})P,?)?([1-9]\d{0,3})?\(?(?:\d{1,2}P,?)?"
    rb"(I|ES|EN|[EDFG])([1-9]\d?)(?:\.(\d{1,2}))?(?:E\d)?\)?\)"
)
_BLANK_FOR_PLUS = re.compile(rb"(?<=[eEdD]) (?=\d)")


@dataclass(frozen=True)
class Layout:
    per_line: int
    width: int
    implied_point: bool  # Fortran would divide a field with no point by a power of ten.
    scaled: bool  # It would do the same to a field with no exponent.

    @classmethod
    def parse(cls, spelling: bytes) -> "Layout | None":
        if not (found := _FORMAT.fullmatch(b"".join(spelling.upper().split()))):
            return None
        scale, count, letter, width, decimals = found.groups()
        real = letter != b"I"
        implied_point, scaled = (real and int(n or 0) != 0 for n in (decimals, scale))
        return cls(int(count or 1), int(width), implied_point, scaled)

    def lines_for(self, count: int) -> int:
        return -(-count // self.per_line)

    def read(self, lines: list[bytes], count: int) -> Array:
        """`count` numbers from exactly the lines that they fill. Raises BadLine."""
        result = np.empty(count)
        step = max(BLOCK // (self.per_line * self.width), 1)
        for first in range(0, len(lines), step):
            part = result[first * self.per_line : (first + step) * self.per_line]
            try:
                part[:] = self._read_block(lines[first : first + step], len(part))
            except BadLine as bad:
                raise BadLine(first + bad.line, bad.cause) from None
        return result

    def _read_block(self, lines: list[bytes], count: int) -> Array:
        # Many writers ignore the widths that they declare, so blanks are tried first.
        block = b"\n".join(lines) + b"\n"
        expected = np.minimum(count - self.per_line * np.arange(len(lines)), self.per_line)
        values = None
        with suppress(BadLine):
            found, counts = parse_lines(block)
            values = found if np.array_equal(counts, expected) else None
        if values is None:
            block, values = self._by_position(lines, count)
        self._refuse_rescaling(block, values)
        return values

    def _by_position(self, lines: list[bytes], count: int) -> tuple[bytes, Array]:
        """The fields one to a line, and their values."""
        span = self.per_line * self.width
        lengths = np.fromiter(map(len, map(bytes.rstrip, lines)), int, len(lines))
        # Columns 73 to 80 of a card may hold its serial number, or remains of the card before.
        surplus = (lengths > span) & (lengths != 80 if span <= 72 else True)
        surplus[-1] |= bool(lines[-1][((count - 1) % self.per_line + 1) * self.width : 72].strip())
        if (bad := first_true(surplus)) is not None:
            raise BadLine(bad, "there are more fields than the header and its format allow")
        cards = np.array(lines, f"S{span}").view(np.uint8).reshape(-1, self.width)[:count]
        ends = np.full((count, 1), ord("\n"), np.uint8)
        block = _BLANK_FOR_PLUS.sub(b"+", np.hstack([cards, ends]).tobytes().replace(b"\0", b" "))
        try:
            values, counts = parse_lines(block)
        except BadLine as fault:
            raise BadLine(fault.line // self.per_line, fault.cause) from None
        if (bad := first_true(counts != 1)) is not None:
            field = shown(cards[bad].tobytes().rstrip(b"\0")) if counts[bad] else "nothing"
            cause = f"field {bad % self.per_line + 1} should be a number {self.width} wide"
            raise BadLine(bad // self.per_line, f"{cause}, and holds {field}")
        return block, values

    def _refuse_rescaling(self, block: bytes, values: Array) -> None:
        """Fortran and C readers disagree on these fields, so neither reading is assumed."""
        for applies, lacks, marks, pattern in (
            (self.implied_point, "decimal point", b".", rb"^[^.]*$"),
            (self.scaled, "exponent", b"eEdD", rb"^[+-]?[\d.]*$"),
        ):
            if applies and len(block) - len(block.translate(None, marks)) < len(values):
                fields = block.split()
                lacking = np.array(list(map(bool, map(re.compile(pattern).match, fields))))
                if (bad := first_true(lacking & (values != 0))) is not None:
                    cause = f"{shown(fields[bad])} has no {lacks}, so its format would rescale it"
                    raise BadLine(bad // self.per_line, f"{cause}; write the {lacks}")
