"""Products with a stored matrix in twice the working precision, from doubles alone.

Each term is split exactly into its rounded value and its error (Dekker, 1971). The rounded value
is split again at a unit that all terms of one sum share, so large that their leading parts add up
without any rounding, in any order and on any ranks (Rump, Ogita and Oishi, 2008). What is left of
the terms is so small that its rounding does not count.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import COMPLEX, as_reals, real_form

# A product with this parts a double into two halves of 26 bits.
SPLITTER = 2.0**27 + 1
# Terms that are worked on at a time, so that the arrays in between stay in the cache.
CHUNK = 1 << 16


def _halves(a: Any) -> tuple[Array, Array]:
    high = SPLITTER * a
    high -= high - a
    return high, a - high


def two_product(a: Any, b: Array) -> tuple[Array, Array]:
    """The rounded product of a real `a` and `b`, and its exact error."""
    (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


class Doubled:
    """`rows` are this rank's, in CSR form. A result is the sum of two arrays. Collective."""

    def __init__(self, rows: Any, layout: Layout) -> None:
        self._dtype, parts = layout.dtype, 2 if layout.dtype == COMPLEX else 1
        entries = (real_form(rows) if parts > 1 else rows).tocoo()
        columns, places = np.unique(entries.col, return_inverse=True)
        self._terms = sp.coo_matrix(
            (entries.data, (entries.row, places)), (entries.shape[0], len(columns))
        )
        self._sizes = abs(self._terms).tocsr()
        # This fetches the entries that the local rows need, and adds them up on the way back.
        count, n = len(columns), parts * layout.cols
        ones = sp.csr_matrix((np.ones(count), columns, np.arange(count + 1)), (count, n))
        shape = layout.comm.allreduce(count), n
        self._fetch = Operator(from_local_rows(ones, shape, layout.comm, parts * layout.local_cols))

    def apply(self, x: Array) -> tuple[Array, Array]:
        x, terms = self._fetch.apply(as_reals(x)), self._terms
        return self._sums(x, terms.col, terms.row, self._sizes @ np.abs(x), np.asarray)

    def apply_t(self, y: Array) -> tuple[Array, Array]:
        y, terms, fetch = as_reals(y), self._terms, self._fetch
        bounds = fetch.apply(fetch.apply_t(self._sizes.T @ np.abs(y)))
        return self._sums(y, terms.row, terms.col, bounds, fetch.apply_t)

    def _sums(
        self, x: Array, sources: Array, sums: Array, bounds: Array, join: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """`bounds` holds those of the sums of the terms' sizes, and `join` adds over the ranks."""
        units = np.ldexp(4.0, np.frexp(bounds)[1]) * (bounds > 0)
        high, low = np.zeros(len(units)), np.zeros(len(units))
        step = max(CHUNK, len(units))
        for chunk in (slice(start, start + step) for start in range(0, len(sums), step)):
            product, error = two_product(self._terms.data[chunk], x[sources[chunk]])
            unit = units[sums[chunk]]
            leading = (product + unit) - unit
            high += np.bincount(sums[chunk], leading, len(units))
            low += np.bincount(sums[chunk], (product - leading) + error, len(units))
        return join(high).view(self._dtype), join(low).view(self._dtype)

    def destroy(self) -> None:
        self._fetch.destroy()
        self._fetch.mat.destroy()
