"""A large common null space, removed at once by dropping the columns that depend on the others.

The remaining pair has the same values and left vectors, and full rank, so that every form of the
process serves it. Its x differ from the user's by null vectors, which are taken off at the end.
Where the columns depend on each other only to the precision of the data, see row_space.py.
"""

from dataclasses import replace

import numpy as np

from pjbd.inner.dependent_columns import cheapest_way, dependent_columns
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import row_norms
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import Array
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.partial_gsvd.reduction.kept import Kept, widened
from pjbd.partial_gsvd.reduction.row_space import RowSpace, has_room
from pjbd.partial_gsvd.reduction.shortest import in_row_space, shortest
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.operands import Operand
from pjbd.validation import SUPPLIED

# Finding one null vector costs at least so many products with C, and so many seconds.
VECTOR_PRODUCTS, VECTOR_SECONDS = 200, 5e-3
# A likely dimension up to this may be that of a single null vector.
FEW = 8
# A pair with too few rows for its columns is solved quickly as it is: like one with so many.
WIDE = 10


class Reducible(Exception):
    def __init__(self, kept: Array) -> None:
        super().__init__()
        self.kept = kept


class Reduction:
    """For the whole pair, which `projector` holds. Methods are collective."""

    def __init__(self, projector: Projector, swapped: bool) -> None:
        self._projector, self._pencil, self._swapped = projector, projector.pencil, swapped
        self._tried = False
        self._kept: Kept | None = None
        self._row_space: RowSpace | None = None
        self._pencil.adopt(self)

    def watch(self) -> None:
        """From now on, a set-up of the projector may raise Reducible; so may this."""
        selector = self._projector.selector
        # A preconditioner that the caller has built does not fit fewer columns.
        named = selector.requested_kind != SUPPLIED
        if selector.may_factor or (named and not self._pencil.has_rows):
            selector.on_null_space = self._consider
            if self._pencil.null.implicit and not self._pencil.null.known:
                self._consider(WIDE)

    def _consider(self, dimension: float) -> None:
        """Raise Reducible if that costs less than finding so many null vectors one by one."""
        pencil, selector = self._pencil, self._projector.selector
        # Only the recurrence bears with an implicit null space, and only with an exact one.
        bearable = dimension == WIDE and pencil.has_rows and not pencil.inexact
        needed = pencil.null.implicit and not bearable
        if not (needed or selector.may_factor):
            return
        if self._tried or not (way := cheapest_way(selector.normal)):
            return
        each = VECTOR_SECONDS + VECTOR_PRODUCTS * selector.normal.costs(cross=False).product
        pays = dimension > FEW and dimension * each > way[0]
        # After a dense factorization has failed, this costs less than the QR that would follow.
        hinted = not dimension and way[1].fill is None
        if not (pays or hinted or needed):
            return
        self._tried, gamma = True, power_of_two(pencil.balanced)
        self._projector.control.describe("looking for dependent columns")
        for mask in dependent_columns(selector.normal, way[1], gamma, pencil.column_norms(gamma)):
            if self._suits(~mask) and self._kept:
                raise Reducible(self._kept.mask)
            self.destroy()

    def _suits(self, mask: Array) -> bool:
        """Whether these columns give the others. Any that the pivots missed are dropped too."""
        self._kept = kept = Kept(self._projector, mask)
        if not kept.null_vectors or (null := kept.projector.pencil.null).implicit:
            return False
        if len(null.vectors):
            independent = widened((~(null.pivots() & null.used))[None], mask)[0]
            self.destroy()
            return self._suits(independent)
        return kept.is_exact or (self._pencil.has_rows and has_room(kept))

    def reduced(self, mask: Array) -> list[Operand]:
        """The user's A and L with a column for each that is kept."""
        self._projector.selector.release()
        self._kept = kept = self._kept or Kept(self._projector, mask)
        self._row_space = None if kept.is_exact else RowSpace(kept)
        return (self._row_space or kept).operands[:: -1 if self._swapped else 1]

    def destroy(self) -> None:
        """Give up the copies with fewer columns."""
        if self._kept:
            self._kept.destroy()
        self._kept = None

    def _whole_vectors(self, X: Array, quick: bool) -> tuple[Array, Stop | None]:
        kept, row_space = self._kept, self._row_space
        assert kept is not None
        X = row_space.combine(X) if row_space else widened(X, kept.mask)
        if quick or not len(X) or (row_space and self._pencil.A.rank_tol):
            return X, None
        try:
            X, doubtful = (in_row_space if row_space else shortest)(kept, X)
        except Stop as stop:
            return X, stop
        return X, Stop(Cause.ROUNDING) if doubtful else None

    def restored(self, listing: Listing, tol: float, quick: bool) -> tuple[Listing, Stop | None]:
        """For the whole pair; and what kept x from its least norm, unless `quick` forgoes that."""
        pencil, (x, stop) = self._pencil, self._whole_vectors(listing.x, quick)
        if self._row_space:  # Beside it, the residual has only what counts as zero.
            return replace(listing, x=x), stop
        A, L = (pencil.L, pencil.A) if self._swapped else (pencil.A, pencil.L)
        c, s, finite = listing.c, listing.s, listing.c * listing.s > 0
        # The left vectors of a cross product are held as multiples of x.
        u, v = (
            left if M.has_rows else x / np.where(size > 0, size, np.inf)[:, None]
            for M, left, size in ((A, listing.u, c), (L, listing.v, s))
        )
        gradients = s[:, None] * A.apply_t_block(u) - c[:, None] * L.apply_t_block(v)
        sizes = np.where(finite, s * A.norm + c * L.norm, 1.0)
        residual = np.where(finite, row_norms(A.comm, gradients) / sizes, listing.residual)
        converged = listing.converged & ~(finite & (residual > tol))
        return replace(listing, x=x, u=u, v=v, residual=residual, converged=converged), stop
