"""How exact a matrix is, and below what a product with it is rounding."""

from typing import Any

import numpy as np

from pjbd.parallel.products import count_as
from pjbd.parallel.runtime import Array, Mat

EPS = float(np.finfo(float).eps)
# A product this small, relative to its operands, is what rounding leaves of zero.
NEGLIGIBLE = 50 * EPS
# The same in units of a coarser precision, in which data has been through few operations.
COARSE_ROUNDINGS = 8
# Entries that leave this many last bits zero, as small integers do, were never rounded.
UNUSED_BITS = 8
# Roundings in a projection, however well conditioned C is.
LEAST_ROUNDINGS = 4
# Stands for zero under a logarithm or a division.
TINY = 1e-300
# The chance that a test with a random vector passes although it should not.
RISK = 1e-6

_ATTRIBUTE = "pjbd_eps"


def note_precision(mat: Mat, dtype: Any) -> None:
    """Record that the entries of `mat` were once of this type."""
    if np.dtype(dtype).kind in "fc" and np.finfo(dtype).eps > EPS:
        note_eps(mat, float(np.finfo(dtype).eps))


def note_eps(mat: Mat, eps: float) -> None:
    """Record the relative error of its entries."""
    mat.setAttr(_ATTRIBUTE, eps)


def copy_precision(source: Mat, target: Mat) -> None:
    """`target` stands in for `source`, so its products count as those of `source` too."""
    target.setAttr(_ATTRIBUTE, source.getAttr(_ATTRIBUTE))
    count_as(source, target)


def noted_precision(mat: Mat) -> float:
    return float(mat.getAttr(_ATTRIBUTE) or EPS)


def look_rounded(values: Array, eps: float) -> bool:
    """Whether some of the values use the last bits of a type with this epsilon."""
    return bool(np.any(np.frexp(values)[0] / (eps * 2 ** (UNUSED_BITS - 1)) % 1))
