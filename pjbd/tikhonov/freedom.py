"""The denominator of GCV: trace(I − H), where H maps b to Ax.

The trace of the projected problem will not do. It counts one degree of freedom a step, where an
image has thousands, and so misplaces the minimum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from pjbd.inner.projector import Projector
from pjbd.parallel.agree import on_root
from pjbd.parallel.layout import random_entries
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.spectrum import Filters, Spectrum, orthonormal_blocks

# Up to here dense factorizations take a few seconds at most.
SMALL_COLUMNS, SMALL_ENTRIES = 1500, 3e7
# Clear of the inner solver's random vectors.
PROBE_STREAM = 1 << 30

# trace(I − H) / m as a function of λ.
Freedom = Callable[[Any], Any]


def is_small(projector: Projector) -> bool:
    A, L = projector.pencil.A, projector.pencil.L
    return A.cols <= SMALL_COLUMNS and (A.rows + L.rows) * A.cols <= SMALL_ENTRIES


def exact_freedom(projector: Projector, rows: int) -> Freedom:
    """Collective. From all generalized singular values of a small pair."""
    A, gamma = projector.pencil.A, projector.pencil.balanced
    upper, lower = A.triangle, projector.pencil.L.triangle

    def values() -> tuple[Array, Array]:
        used = upper.any(axis=0) | lower.any(axis=0)
        top, bottom, _ = orthonormal_blocks(upper[:, used], gamma * lower[:, used])
        c, s = (la.svdvals(block) for block in (top, bottom))
        return c, np.pad(s, (0, np.count_nonzero(used) - len(s)))[::-1] / gamma

    return from_values(*on_root(A.comm, values), rows)


def from_values(c: Array, s: Array, rows: int) -> Freedom:
    """From the pair's values c / s, of which no more than A has `rows` are nonzero."""
    largest = np.argsort(-c, kind="stable")[:rows]
    filters = Filters(c[largest], s[largest])
    return lambda lam: (rows - len(largest) + filters.at(lam).rest.sum(axis=-1)) / rows


def probe(projector: Projector, measured: Array, rows: int) -> Array:
    """A unit vector w of random signs, for which wᵀ(I − H)w estimates the trace (Girard).

    It lives on the `rows` that are `measured`.
    """
    signs = random_entries(projector.pencil.A.row_range, 0, PROBE_STREAM)
    return np.copysign(rows**-0.5, signs) * measured


def estimated_freedom(spectrum: Spectrum) -> Freedom:
    """wᵀ(I − H)w is the least value of the Tikhonov functional with w in place of b."""
    return lambda lam: spectrum.misfit(lam) + spectrum.penalty(lam)
