"""Sums over the rows of a sparse matrix, to which each rank adds what its own rows give.

`rows` are this rank's, in CSR form. Results are laid out like the columns. All is collective.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.assembly import from_local_rows, narrowed
from pjbd.parallel.layout import Layout
from pjbd.parallel.partition.route import Exchange, Split
from pjbd.parallel.runtime import Array, Mat


def column_sums(rows: Any, layout: Layout) -> Array:
    if layout.comm.size == 1:
        return rows.T @ np.ones(rows.shape[0])
    rows, touched = narrowed(rows)
    filled = np.flatnonzero(sums := rows.T @ np.ones(rows.shape[0]))
    route, places = Split(layout.comm, layout.local_cols).send(touched[filled])
    return np.bincount(places, route.forth(sums[filled]), layout.local_cols).astype(float)


def summed_cross_product(rows: Any, layout: Layout) -> Mat:
    """MᵀM. Of PETSc's two ways, one takes half as long again. The other's time grows with the
    square of a column's length, which makes it hang on a large graph with hubs."""
    comm, n, (rows, touched) = layout.comm, layout.cols, narrowed(rows)
    own = rows.T.tocsr().conj(copy=False) @ rows
    own = own.T.tocsr().conj(copy=False)  # It is Hermitian, and this is the fastest way to sort it.
    if comm.size == 1 and len(touched) == n:
        return from_local_rows(own, (n, n), comm)
    filled = np.flatnonzero(np.diff(own.indptr))
    starts = np.append(own.indptr[filled], own.nnz)
    own = sp.csr_matrix((own.data, touched[own.indices], starts), (len(filled), n))
    owners = Split(comm, layout.local_cols).owners(touched[filled])
    exchange = Exchange(comm, np.bincount(owners, minlength=comm.size))
    numbers, parts = exchange.forth(touched[filled]), exchange.forth_rows(own)
    del own
    # Each rank's part of a row comes to lie after the last, and their entries are then added up.
    parts = parts[order := np.argsort(numbers, kind="stable")]
    first, last = layout.col_range
    starts = parts.indptr[np.searchsorted(numbers[order], np.arange(first, last + 1))]
    summed = sp.csr_matrix((parts.data, parts.indices, starts), (last - first, n))
    summed.sum_duplicates()
    return from_local_rows(summed, (n, n), comm, layout.local_cols)
