"""Blank-separated cells such as 1+2i, (1-2.5e-3j), 3j and 1+-2j, among plain real numbers.

Each complex cell is rewritten as one or two real numbers, for the parser of those.
"""

import re

import numpy as np

from pjbd.io.text.blocks import shown
from pjbd.io.text.fields import COMPLEX_NUMBER, NUMBER, BadLine, parse_lines
from pjbd.parallel.runtime import Array

UNITS = (b"i", b"j")

_CELL = re.compile(rb"\S+")
_COMPLEX_CELL = re.compile(COMPLEX_NUMBER)
# MATLAB displays 1 + 2i. A sign that stands alone can mean nothing else.
_SPACED_SIGN = re.compile(rb"(?<=[\d.]) +([+-]) +(?=%s[ij]\b)" % NUMBER)
_BLANK = ord(" ")


def may_be_complex(text: bytes) -> bool:
    return any(unit in text for unit in UNITS)


def join_complex_parts(text: bytes) -> bytes:
    """Without the blanks inside complex cells."""
    spaced = may_be_complex(text) and (b" + " in text or b" - " in text)
    return _SPACED_SIGN.sub(rb"\1", text) if spaced else text


def parse_cells(block: bytes) -> tuple[Array, Array]:
    """As `parse_lines`; the values are complex if any cell is."""
    if not may_be_complex(block):
        return parse_lines(block)
    text = np.frombuffer(b" " + block, np.uint8).copy()
    blank = _is_any(text, b" \t\n\v\f")
    starts = np.flatnonzero(blank[:-1] & ~blank[1:]) + 1
    ends = np.flatnonzero(~blank[:-1] & blank[1:])
    counts = np.diff(np.searchsorted(ends, np.flatnonzero(text == ord("\n"))), prepend=0)
    imaginary, both, plain = _as_real_numbers(text, starts, ends)
    try:
        numbers, _ = parse_lines(plain)
    except BadLine as bad:
        raise _whole_cell(block, bad) from None
    lasts = np.cumsum(1 + both) - 1
    values = np.zeros(len(starts), complex)
    values.real = np.where(imaginary & ~both, 0, numbers[lasts - both])
    values.imag = np.where(imaginary, numbers[lasts], 0)
    return values, counts


def _is_any(characters: Array, choices: bytes) -> Array:
    table = np.zeros(256, bool)
    table[list(choices)] = True
    return table.take(characters)


def _as_real_numbers(text: Array, starts: Array, ends: Array) -> tuple[Array, Array, bytes]:
    """Which cells end in an imaginary part, which have both parts, and the rewritten text."""
    # Around a real number, parentheses are an accountant's minus sign, and stay to be refused.
    wrapped = (text[starts] == ord("(")) & (text[ends] == ord(")"))
    wrapped &= _is_any(text[ends - 1], b"ij")
    text[starts[wrapped]] = text[ends[wrapped]] = _BLANK
    starts, ends = starts + wrapped, ends - wrapped
    imaginary = _is_any(text[ends], b"ij")

    # The parts meet at a cell's last sign that follows a digit or a point.
    signs = np.flatnonzero(_is_any(text, b"+-"))
    signs = np.append(0, signs[_is_any(text[signs - 1], b"0123456789.")])
    joints = signs[np.searchsorted(signs, ends) - 1]
    both = imaginary & (joints > starts)

    # Spreadsheets leave out a factor of 1: i, -i, 2+i.
    firsts = np.where(both, joints, starts)
    bare = ends == firsts + _is_any(text[firsts], b"+-")
    text[ends[imaginary]] = np.where(bare[imaginary], ord("1"), _BLANK)
    joints = joints[both]
    text[joints[(text[joints] == ord("+")) & (text[joints + 1] == ord("-"))]] = _BLANK
    return imaginary, both, np.insert(text, joints, _BLANK).tobytes()


def _whole_cell(block: bytes, bad: BadLine) -> BadLine:
    """The same fault, told of the cell as the file has it."""
    for cell in _CELL.findall(block.split(b"\n")[bad.line]):
        if cell in UNITS:
            continue
        try:
            if not _COMPLEX_CELL.fullmatch(cell):
                parse_lines(cell + b"\n")
            elif re.search(rb"(?i)nan|inf|#", cell):
                cause = f"{shown(cell)} is not finite: NaN and infinity are not allowed"
                return BadLine(bad.line, cause)
        except BadLine as own:
            return BadLine(bad.line, own.cause)
    return bad
