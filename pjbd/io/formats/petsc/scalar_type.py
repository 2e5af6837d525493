"""The type of a PETSc file's values, where its length fits two types. Only the bits can tell.

Each value is cut into a high and a low half. Those of a complex number are numbers of like size,
or zero. The low half of a real number is the end of its fraction, and is zero or looks random.
"""

import numpy as np

from pjbd.io.reading.source import Source
from pjbd.parallel.runtime import Array

_BIAS = 127
_EXPONENTS = 256
# These bound the chance that doubles look so much like complex singles. Below the first the file
# is refused as unclear, and below the second it is read as complex.
_DOUBTFUL, _CONVINCING = 3e-4, 1e-6
# Numbers of nearly one size, of like size and of any usual size lie within so many binades.
_NEAR, _LIKE, _USUAL = 4, 16, 48
# The single 1, which is common in matrices, is the double 1/128, which is about this rare.
_ONE, _RARITY_OF_ONE = 0x3F800000, 1e-3
# This share of the words must pass a test.
_MOST = 0.9
# Doubles on a fixed grid end at the high half's last bit in one binade only, and not in this many.
_BINADES = 4
# So many values are examined one by one. Where there are more, their sizes alone decide.
_EXAMINED = 8
# A single that has no more decimal digits than this was typed as one.
_SHORT_DIGITS = 3
# Read as a double, the high half of a quadruple from 1e-77 to 1e77 is within this factor of 1.
_QUADRUPLE_SPREAD = 2.0**16
# Four in five random words, read as doubles, are beyond this factor of 1.
_RANDOM_SPREAD = 2.0**200


def stored_type(source: Source, width: int, sample: bytes) -> np.dtype:
    """For values that are `width` bytes wide, some of which are in `sample`."""
    if width == 4:
        return np.dtype(">f4")
    if width == 8:
        singles = _are_complex_singles(*_halves(sample, 4).astype(np.int64))
        if singles is not None:
            return np.dtype(">c8" if singles else ">f8")
        types = "real doubles or complex singles"
    elif _may_be_quadruples(*_halves(sample, 8)):
        types = "complex doubles or reals of quadruple precision"
    else:
        return np.dtype(">c16")
    raise source.error(
        f"its values may be {types}, and a PETSc file does not record which; "
        "save the matrix in another format, such as Matrix Market"
    )


def are_doubles(sample: bytes) -> bool:
    """Whether what seem to be a sparse matrix's singles are the first half of its doubles."""
    high, low = np.abs((_halves(sample, 4).astype(np.int64) >> 23) - _BIAS)
    # Read as a single, the high half of a double from 1e-30 to 1e30 is between 2**-13 and 2**13.
    return len(high) >= 3 and bool(np.all(high <= 13) and np.mean(low > 40) >= 0.4)


def _halves(sample: bytes, width: int) -> Array:
    """The high and the low halves, each `width` bytes wide, as words without their signs."""
    words = np.frombuffer(sample, f">u{width}").astype(f"u{width}")
    return (words & words.dtype.type(2 ** (8 * width - 1) - 1)).reshape(-1, 2).T


def _are_complex_singles(high: Array, low: Array) -> bool | None:
    """Whether what seem to be doubles are real and imaginary parts; None if there is doubt."""
    has_one = bool(np.any((high == _ONE) & (low == 0)))
    if not low.any():
        whole = has_one and np.any(high > _ONE) and np.all(high < 2 * _ONE)
        if whole and not np.any(_singles(high) % 1):
            return None
        return len(np.unique(high[high & 1 == 1] >> 20)) >= _BINADES
    typical = np.median(high[high != 0] >> 23) if high.any() else _BIAS
    high, low = high[low != 0], low[low != 0]
    firsts = np.unique(low, return_index=True)[1]  # To repeat a word is no more evidence.
    own, exponents = high[firsts] >> 23, low[firsts] >> 23
    windows = (own, _NEAR), (own, _LIKE), (typical, _LIKE)
    chance = min(_chance(exponents - centre, reach) for centre, reach in windows)
    if chance < 1 and _show_two_parts(high, low, firsts):
        return True
    if chance < 1 and has_one:
        chance *= _RARITY_OF_ONE
    chance = min(chance, _chance(exponents - (_BIAS - _LIKE), _USUAL))
    return None if _CONVINCING <= chance < _DOUBTFUL else chance < _CONVINCING


def _chance(binades: Array, reach: int) -> float:
    """That random exponents are as often within `reach` of a given one; 1 unless most are."""
    inside = np.abs(binades) <= reach
    return ((2 * reach + 1) / _EXPONENTS) ** int(inside.sum()) if inside.mean() >= _MOST else 1.0


def _show_two_parts(high: Array, low: Array, firsts: Array) -> bool:
    """Whether some value is imaginary, has two short parts, or has the phase of another."""
    # A single that was widened to a double has 29 low zero bits, and proves nothing.
    telling = low & 0x1FFFFFFF != 0
    if np.any((high == 0) | (((high | low) & 0xFFF == 0) & telling)):
        return True
    few = firsts[telling[firsts]][:_EXAMINED]
    if any(_is_short_decimal(high[n]) and _is_short_decimal(low[n]) for n in few):
        return True
    with np.errstate(all="ignore"):
        sizes = _singles(high[few]).astype(float)
        slopes = _singles(low[few]) / sizes
        same_phase = np.abs(slopes / slopes[:, None] - 1) < 4 * np.finfo(np.float32).eps
        return bool(np.any(same_phase & (sizes > 1.1 * sizes[:, None])))


def _singles(words: Array) -> Array:
    return words.astype(np.uint32).view(np.float32)


def _is_short_decimal(word: int) -> bool:
    single = np.uint32(word).view(np.float32)
    return bool(np.isfinite(single) and np.float32(f"{single:.{_SHORT_DIGITS}g}") == single)


def _may_be_quadruples(high_words: Array, low_words: Array) -> bool:
    """Whether what seem to be complex doubles make better sense as quadruples."""
    high, low = (words[words != 0].view(float) for words in (high_words, low_words))
    if not (len(high) and np.all((high > 1 / _QUADRUPLE_SPREAD) & (high < _QUADRUPLE_SPREAD))):
        return False
    if len(low):
        low = low[np.isfinite(low)]  # NaN and infinity are reported later, with their place.
        return bool(len(low) and (low.max() > _RANDOM_SPREAD or low.max() < 1 / _RANDOM_SPREAD))
    # Short quadruples crowd round 2 when read as doubles: 1, 2, 3, 4 are 31/16, 2, 65/32, 33/16.
    short = not np.any(high_words & np.uint64(0xFFFF))
    return bool(short and np.all((high >= 1.5) & (high < 4)) and np.any(high % (1 / 8)))
