"""Which columns of C depend on the others, by one factorization on rank 0.

Cholesky's pivot for a column is its squared distance from the span of those before it. With
columns of length 1, it is rounding for a dependent one. That shows only distances down to 1e-7,
so the answer is a proposal, which the caller has to check through A and L.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.linalg.lapack import get_lapack_funcs
from scipy.sparse.linalg import splu

from pjbd.inner.factors import DenseCholesky, Need
from pjbd.inner.factors.factor import ENTRY_BYTES
from pjbd.inner.normal_matrix import NormalMatrix
from pjbd.inner.prediction.costs import PER_DENSE_ENTRY, Costs
from pjbd.inner.projector import Projector
from pjbd.inner.woodbury import dense_rows_of
from pjbd.parallel.agree import gather_rows, on_root
from pjbd.parallel.assembly import local_rows
from pjbd.parallel.precision import NEGLIGIBLE
from pjbd.parallel.runtime import Array
from pjbd.pencil.cross_product import Combination

# Added to the diagonal, this keeps the pivots of dependent columns positive.
SHIFT = 1e-14
# Such a pivot grows with the coefficients of the dependence, but is taken to stay below this.
LARGEST_PIVOT = 1e-6
# If a column is only nearly dependent, the widest gap among the pivots may lie above its own. So
# many gaps are proposed, each at the price of a factorization.
PROPOSALS = 3
# Pivoting alone would keep the columns that one matrix has all but cancelled, whose rounding then
# makes a trivial value look finite. So those count as shorter, down to this share.
LEAST_PREFERENCE = 0.3
# With more nearly dependent columns than this, a QR factorization makes the last proposals.
MANY_COLUMNS = 16
# They drop the columns within this multiple of what counts as zero, but for so many. The fewer are
# kept, the better they are conditioned.
QR_MARGIN, QR_STEPS = 10.0, (0, 1, 2, 4, 8, 16, 32)
# SuperLU takes so many times as long as CHOLMOD.
LU_OVER_CHOLESKY = 3
# Rank 0 alone holds both of its triangles, each with up to so many entries (480 MB in all).
LARGEST_FACTOR = 2e7
# Columns that SuperLU updates together. Its default suits wider supernodes.
PANEL = 4


def cheapest_way(normal: NormalMatrix) -> tuple[float, Need] | None:
    """Collective. The seconds, and the factor that takes them; None if there is no room for one."""
    costs: Costs = normal.costs(cross=False)
    ways, dense = [], normal.need(None)
    if normal.fitting(dense) and DenseCholesky.applies(dense):
        ways.append((costs.dense_factor().setup + normal.dense_reading(costs), dense))
    if normal.formable(lumped=False):
        fill, dense_rows = normal.fill(lumped=False), sum(part.dense_count for part in normal.parts)
        entries = fill.entries + dense_rows * costs.columns
        if entries <= LARGEST_FACTOR and normal.memory.fits(2 * ENTRY_BYTES * entries):
            cost = costs.sparse_factor(fill, distributed=False)
            seconds = LU_OVER_CHOLESKY * (cost.setup + dense_rows * cost.solve)
            seconds += PER_DENSE_ENTRY * dense_rows**2 * costs.columns  # Their pivoted QR.
            seconds += costs.forming(sum(part.sparse_flops for part in normal.parts))
            ways.append((seconds, normal.need(fill)))
    return min(ways, key=lambda way: way[0], default=None)


def dependent_columns(
    normal: NormalMatrix, need: Need, gamma: float, scales: Array
) -> Iterator[Array]:
    """Collective. This rank's parts of ever smaller masks. `scales` holds the column norms of C."""
    layout, (upper, lower) = need.layout, normal.parts
    # A column that is zero gets a pivot of 1, and stays.
    diagonal = np.where(upper.M.column_norms + lower.M.column_norms > 0, SHIFT, 1.0) * scales**2
    matrix = Combination(layout, ((gamma**2, lower), (1.0, upper)), diagonal)
    weights = 1 / matrix.scales()
    if need.fill is None:
        evenness = 2 * upper.M.column_norms * gamma * lower.M.column_norms / scales**2
        preferences = gather_rows(layout.comm, np.maximum(evenness, LEAST_PREFERENCE))
        weights *= preferences
        gram = matrix.dense()
        gram *= weights
        gram *= weights[:, None]
        pivots = on_root(layout.comm, lambda: _dense_pivots(gram, preferences))
    else:
        mat = matrix.sparse()
        blocks = layout.comm.gather(local_rows(mat, layout.dtype))
        mat.destroy()
        D = sp.diags(weights)
        parts = layout.comm.gather(dense_rows_of(matrix.terms).rows.T)
        pivots = on_root(
            layout.comm,
            lambda: _sparse_pivots((D @ sp.vstack(blocks) @ D).tocsc(), D @ np.vstack(parts)),
        )
    # The widest gap parts the two kinds.
    small = np.append(
        np.sort(pivots[pivots < LARGEST_PIVOT]),
        pivots.min(where=pivots >= LARGEST_PIVOT, initial=1),
    )
    for _ in range(PROPOSALS):
        if small[0] == small[-1]:
            break
        small = small[: np.argmax(np.diff(np.log(small))) + 1]
        yield (pivots <= small[-1])[slice(*layout.col_range)]
    # In an overcomplete basis, the distances fall steadily past what Cholesky's pivots show.
    has_rows = upper.M.has_rows and lower.M.has_rows
    if need.fill is None and has_rows and (pivots < LARGEST_PIVOT).sum() > MANY_COLUMNS:
        roots, least = (
            matrix.square_roots()[:2],
            max(NEGLIGIBLE, upper.M.zero_share, lower.M.zero_share),
        )
        lengths = gather_rows(layout.comm, scales)
        distances = on_root(layout.comm, lambda: _distances(np.vstack(roots) / lengths))
        limits = np.sort(distances[distances < QR_MARGIN * least])[::-1]
        for limit in limits[[i for i in QR_STEPS if i < len(limits)]]:
            yield (distances <= limit)[slice(*layout.col_range)] & (diagonal < scales**2)


def dense_least_norm(
    normal: NormalMatrix, reduced: Projector, X: Array, kept: Array
) -> Array | None:
    """Collective. The shortest vectors with the images of the rows of X, from the dense CᵀC.

    `reduced` has a factor for the kept columns, and X is zero elsewhere. If those columns times W
    give the others, the rows of [I W] span the complement of the null space. None if they are too
    far from orthogonal.
    """
    upper, lower = (part.M for part in normal.parts)
    comm, chosen = upper.comm, gather_rows(upper.comm, kept)
    own = np.arange(*upper.col_range)[kept]
    dropped = np.flatnonzero(~chosen)

    def block(rows: Array, columns: Array) -> Array:
        first, second = (M.dense_gram[rows].take(columns, axis=1) for M in (upper, lower))
        return first + reduced.gamma**2 * second

    above = own < dropped[:, None]  # Only the upper triangle holds entries.
    coupling = np.where(above, block(own, dropped).T, block(dropped, own).conj())
    W, given = (gather_rows(comm, Y.T) for Y in (reduced.precondition_block(coupling), X[:, kept]))

    def shorten() -> Array | None:
        factor, failed = get_lapack_funcs("potrf", (W,))(W @ W.conj().T + np.eye(len(W)))
        if failed:
            return None
        whole = np.empty((len(chosen), len(X)), X.dtype)
        whole[chosen] = la.cho_solve((factor, False), given, check_finite=False)
        whole[~chosen] = W.conj().T @ whole[chosen]
        return whole

    whole = on_root(comm, shorten)
    return None if whole is None else np.ascontiguousarray(whole[slice(*upper.col_range)].T)


def _dense_pivots(gram: Array, lengths: Array) -> Array:
    """With the largest pivot first, which leaves the independent columns well conditioned."""
    R, order, rank, _ = get_lapack_funcs("pstrf", (gram,))(gram, overwrite_a=True)
    pivots = np.full(len(gram), SHIFT)
    taken = order[:rank] - 1
    pivots[taken] = np.maximum(abs(R.diagonal()[:rank] / lengths[taken]) ** 2, SHIFT)
    return pivots


def _distances(C: Array) -> Array:
    """Each column's from the span of those that QR with pivoting takes before it."""
    R, order = la.qr(C, mode="r", pivoting=True, overwrite_a=True, check_finite=False)
    distances = np.zeros(len(order))
    distances[order[: min(R.shape)]] = abs(R.diagonal())
    return distances


def _sparse_pivots(gram: Any, dense: Array) -> Array:
    """`gram` lacks the dense rows of C, whose conjugates are the columns of `dense`."""
    try:
        # These settings keep the pivots on the diagonal.
        lu = splu(gram, "MMD_AT_PLUS_A", 0.0, panel_size=PANEL, options={"SymmetricMode": True})
    except RuntimeError:
        return np.ones(gram.shape[0])
    U = lu.U
    pivots = np.maximum(abs(U.diagonal()), SHIFT)
    small = np.flatnonzero(pivots < LARGEST_PIVOT)
    if dense.size and len(small):
        # Each small pivot belongs to a null vector of the sparse rows. Forward substitution gives
        # its image under the dense rows, each of which can make one more column independent.
        images = U[small] @ lu.solve(dense)[np.argsort(lu.perm_c)]
        R, order = la.qr(images.T, mode="r", pivoting=True, check_finite=False)
        pivots[small[order[: min(R.shape)]]] += abs(R.diagonal()) ** 2
    return pivots[lu.perm_c]
