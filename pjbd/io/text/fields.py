"""Blank-separated numbers in every spelling that C and Fortran programs write."""

import re

import numpy as np

from pjbd.io.text.blocks import shown
from pjbd.io.text.decimals import parse_ordinary
from pjbd.parallel.runtime import Array

# Fortran drops the letter from an exponent of three digits: 1.5+100.
NUMBER = rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdDqQ][+-]?\d+)?|(?:\d+\.\d*|\.\d+)[+-]\d{2,3})"
NOT_FINITE = rb"(?i:[+-]?(?:nan(?:\(\w*\))?|inf(?:inity)?|1\.#(?:inf|ind|qnan)\d*))"
_PART = rb"(?:%s|%s)" % (NUMBER, NOT_FINITE)
_COMPLEX = rb"(?:%s(?:\+(?=-))?(?=[+-]))?(?:%s|[+-])[ij]" % (_PART, _PART)
# This does not match a lone i or j, which may as well be a name.
COMPLEX_NUMBER = rb"(?:%s|\(%s\))" % (_COMPLEX, _COMPLEX)

_NOT_A_NUMBER = re.compile(rb"(?<!\S)(?!%s(?!\S))\S+" % NUMBER)
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[+-])")
_TO_E = bytes.maketrans(b"dDqQ", b"eeee")


class BadLine(Exception):
    """A fault in a block of text, `line` lines after its first."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line, self.cause = int(line), cause


def parse_lines(block: bytes) -> tuple[Array, Array]:
    """The numbers in a normalized block, all finite, and how many each line has. Raises BadLine."""
    return parse_ordinary(block) or _parse_any(block)


def _parse_any(block: bytes) -> tuple[Array, Array]:
    if found := _NOT_A_NUMBER.search(block):
        raise BadLine(block.count(b"\n", 0, found.start()), _why_not(found[0]))
    fields = _BARE_EXPONENT.sub(b"e", block.translate(_TO_E)).split()
    values = np.fromiter(map(float, fields), float, len(fields))
    text = np.frombuffer(block, np.uint8)
    blank = text <= ord(" ")
    field_ends = np.flatnonzero(blank[1:] & ~blank[:-1])
    counts = np.diff(np.searchsorted(field_ends, np.flatnonzero(text == ord("\n"))), prepend=0)
    if (bad := first_true(~np.isfinite(values))) is not None:
        cause = f"{shown(block.split()[bad])} is infinite in double precision"
        raise BadLine(line_of(bad, counts), cause)
    return values, counts


def _why_not(field: bytes) -> str:
    if re.fullmatch(NOT_FINITE, field):
        return f"{shown(field)} is not finite: NaN and infinity are not allowed"
    if re.fullmatch(COMPLEX_NUMBER, field):
        return f"{shown(field)} is complex, where one real number should be"
    if re.fullmatch(NUMBER, field.replace(b",", b".")):
        return f"{shown(field)} has a comma; write numbers with a decimal point"
    return f"{shown(field)} is not a number"


def first_true(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def line_of(field: int, counts: Array) -> int:
    """The line, counted from 0, that holds number `field`."""
    return int(np.searchsorted(np.cumsum(counts), field, side="right"))


def as_records(values: Array, counts: Array, width: int, expected: str) -> Array:
    """One row for each line that is not blank; every such line must have `width` numbers."""
    if (bad := first_true((counts != width) & (counts != 0))) is not None:
        found = f"{counts[bad]} field{'s' * int(counts[bad] != 1)}"
        raise BadLine(bad, f"{found} where there should be {width} ({expected})")
    return values.reshape(-1, width)


def bad_index(indices: Array, limit: int, axis: str) -> tuple[int, str] | None:
    """The first of `indices` that is not a whole number from 1 to `limit`, and the complaint."""
    bad = first_true((indices < 1) | (indices > limit) | (indices != np.floor(indices)))
    if bad is None:
        return None
    index = float(indices[bad])
    if not index.is_integer():
        return bad, f"{axis} index {index!r} is not a whole number"
    hint = ": indices start at 1" if index == 0 else ""
    return bad, f"{axis} index {index:.17g} is out of the range 1 to {limit}{hint}"
