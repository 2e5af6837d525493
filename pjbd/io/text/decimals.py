"""Ordinary decimal numbers to correctly rounded doubles, a block of text at a time.

NumPy's own parsers call strtod on each field, which alone takes longer than all the rest of
reading. Here each run of digits becomes an integer by arithmetic on 64-bit words, and the powers
of ten are applied in double-double precision. Whatever that cannot settle is left to the caller.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from pjbd.parallel.runtime import Array

# A mark is any character but a digit. Its state is 2 * kind + (whether digits precede it).
_BLANK, _SIGN, _POINT, _EXPONENT, _EXPONENT_SIGN, _OTHER = range(6)
_STATES = 12
_INVALID, _GOES_ON, _ENDS_MANTISSA = range(3)
_MARKS = {b" \t\n": _BLANK, b"+-": _SIGN, b".": _POINT, b"eEdD": _EXPONENT}
_KINDS = bytes(next((k for m, k in _MARKS.items() if c in m), _OTHER) for c in range(256))
_TENS = np.array([10**n for n in range(20)], np.uint64)
_DIGIT_MASKS = np.array([0x0F0F0F0F0F0F0F0F >> 8 * n << 8 * n for n in range(8, -1, -1)], np.uint64)
_MERGES = np.array(
    [
        (8, 10 << 8 | 1, 0x00FF00FF00FF00FF),
        (16, 100 << 16 | 1, 0x0000FFFF0000FFFF),
        (32, 10000 << 32 | 1, 0x00000000FFFFFFFF),
    ],
    np.uint64,
)
# Within this range no step of the double-double product overflows or underflows.
_MAX_POWER = 270


def _step(before: int, digits_earlier: int, kind: int, digits: int) -> int:
    """The grammar, as what it means when a mark of one kind follows one of another."""
    if before in (_BLANK, _SIGN, _POINT):
        if kind in (_BLANK, _EXPONENT) and (digits or before == _POINT and digits_earlier):
            return _ENDS_MANTISSA
        valid = (kind == _POINT and before != _POINT) or (
            before == _BLANK and kind in (_BLANK, _SIGN) and not digits
        )
    else:
        valid = (kind, digits) in ((_BLANK, 1), (_EXPONENT_SIGN, 0))
    return _GOES_ON if valid else _INVALID


_STEPS = bytes(_step(*divmod(c // _STATES, 2), *divmod(c % _STATES, 2)) for c in range(256))


def parse_ordinary(block: bytes) -> tuple[Array, Array] | None:
    """The numbers in whole lines of text and how many each line has; None if any is unusual."""
    text = np.frombuffer(block, np.uint8)
    at = np.flatnonzero(text - np.uint8(ord("0")) > 9)
    marks = text.take(at)
    kinds = np.frombuffer(marks.tobytes().translate(_KINDS), np.uint8).copy()
    exponents = np.flatnonzero(kinds == _EXPONENT)
    signed = kinds[exponents + 1] == _SIGN
    kinds[exponents[signed] + 1] = _EXPONENT_SIGN
    lengths = at.copy()
    lengths[1:] -= at[:-1]
    lengths[1:] -= 1
    states = kinds + kinds + (lengths > 0)
    states[1:] += states[:-1] * np.uint8(_STATES)
    steps = states.tobytes().translate(_STEPS)
    if _INVALID in steps or (runs := _digit_runs(block, at, lengths)) is None:
        return None

    # From here on, a number is kept at the mark that ends its mantissa.
    is_end = np.frombuffer(steps, np.uint8) == _ENDS_MANTISSA
    powers = np.zeros(len(at), np.int64)
    size = np.minimum(runs[exponents + 1 + signed], np.uint64(2**62)).astype(np.int64)
    powers[exponents] = np.where(marks[exponents + 1] == ord("-"), -size, size)
    points = np.flatnonzero(kinds == _POINT)
    ends = points + 1
    whole, decimals = runs.take(points), lengths.take(ends)
    if np.any(whole >= _TENS.take(19 - decimals, mode="clip")):
        return None
    runs[ends] += whole * _TENS.take(decimals, mode="clip")
    powers[ends] -= decimals

    values = runs.astype(float)
    scaled = np.flatnonzero(powers != 0)
    if (products := _times_ten_to(runs.take(scaled), powers.take(scaled))) is None:
        return None
    values[scaled] = products
    after_minus = np.flatnonzero((marks == ord("-")) & (kinds == _SIGN)) + 1
    values[after_minus + (kinds.take(after_minus) == _POINT)] *= -1
    totals = is_end.cumsum(dtype=np.int32).take(np.flatnonzero(marks == ord("\n")))
    return values.take(np.flatnonzero(is_end)), np.diff(totals, prepend=0)


def _digit_runs(block: bytes, ends: Array, lengths: Array) -> Array | None:
    """The integers spelled by `lengths` digits before `ends`; None if one reaches 10**19."""
    # words[i + 16] is the eight bytes before place i, the last of them most significant.
    words: Array = np.ndarray(len(block) + 16, "<u8", bytes(24) + block, strides=(1,))
    runs = _eight_digits(words[16:][ends], lengths)
    long = np.flatnonzero(lengths > 8)
    ends, lengths = ends.take(long), lengths.take(long)
    middle = _eight_digits(words[8:][ends], lengths - 8)
    top = _eight_digits(words[ends], lengths - 16)
    if lengths.max(initial=0) > 24 or top.max(initial=0) >= 1000:
        return None
    runs[long] += middle * _TENS[8] + top * _TENS[16]
    return runs


def _eight_digits(words: Array, lengths: Array) -> Array:
    """The value of each word's last `lengths` digits, by merging neighbours three times."""
    words &= _DIGIT_MASKS.take(lengths, mode="clip")
    for bits, factor, mask in _MERGES:
        words *= factor
        words >>= bits
        words &= mask
    return words


def _halves(x: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two parts of 26 bits, whose products are exact."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


@cache
def _powers_of_ten() -> tuple[Array, Array]:
    """The double nearest to each power, and what it lacks."""
    exact = [Fraction(10) ** p for p in range(-_MAX_POWER, _MAX_POWER + 1)]
    return np.array(exact, float), np.array([x - Fraction(float(x)) for x in exact], float)


def _times_ten_to(integers: Array, powers: Array) -> Array | None:
    """integers * 10**powers, by Dekker's product; None if the rounding of any is in doubt."""
    if np.abs(powers).max(initial=0) > _MAX_POWER:
        return None
    ten, ten_rest = (table.take(powers + _MAX_POWER) for table in _powers_of_ten())
    x = integers.astype(float)
    x_rest: Array = (integers - x.astype(np.uint64)).view(np.int64)
    product = x * ten
    (a, b), (c, d) = _halves(x), _halves(ten)
    rest = (((a * c - product) + a * d + b * c) + b * d) + (x * ten_rest + x_rest * ten)
    doubt = product * 2.0**-98  # The sum of product and rest is good to about 2**-103.
    result = product + (rest + doubt)
    return result if np.array_equal(result, product + (rest - doubt)) else None
