"""A large common null space, removed at once by dropping the columns that depend on the others.

The remaining pair has the same values and left vectors, and full rank, so that every form of the
process serves it. Its x differ from the user's by null vectors, which are taken off at the end.
"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from pjbd.inner.dependent_columns import cheapest_way, dependent_columns
from pjbd.inner.projector import Projector
from pjbd.inner.startup import least_norm, start_projector
from pjbd.parallel.agree import gather_rows, row_norms, total
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control, Relay, Snapshot, Stop
from pjbd.parallel.layout import note_numbers
from pjbd.parallel.precision import copy_precision
from pjbd.parallel.runtime import MPI, Array, Mat
from pjbd.parallel.scalars import along
from pjbd.parallel.triangle import triangle
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.normal import normal_products
from pjbd.pencil.pencil import Pencil

# Finding one null vector costs at least so many products with C, and so many seconds.
VECTOR_PRODUCTS, VECTOR_SECONDS = 200, 5e-3
# A likely dimension up to this may be that of a single null vector.
FEW = 8
# A pair with too few rows for its columns is solved quickly as it is: like one with so many.
WIDE = 10
# Columns whose lengths are within this factor leave the least norm within reach of LSQR.
ALIKE = 100
# Bytes for an entry of a basis of the null space, and its vectors that are computed together.
BASIS_BYTES, BLOCK = 32, 64
# Random combinations of the dropped columns that are checked; solves for each, and their error.
CHECKS, PASSES, PASS_ERROR = 2, 3, 1e-8
# The name of the mask of the kept columns in a checkpoint.
KEPT = "kept_columns"


class Reducible(Exception):
    def __init__(self, kept: Array) -> None:
        super().__init__()
        self.kept = kept


class Reduction:
    """For the whole pair, which `projector` holds. Methods are collective."""

    def __init__(self, projector: Projector, swapped: bool) -> None:
        self._projector, self._pencil, self._swapped = projector, projector.pencil, swapped
        self._tried = False

    def watch(self) -> None:
        """From now on, a set-up of the projector may raise Reducible; so may this."""
        if self._projector.selector.may_factor:
            self._projector.selector.on_null_space = self._consider
            if self._pencil.null.implicit and not self._pencil.null.known:
                self._consider(WIDE)

    def _consider(self, dimension: float) -> None:
        """Raise Reducible if that costs less than finding so many null vectors one by one."""
        pencil, selector = self._pencil, self._projector.selector
        # Columns that depend on others only to the precision of the data would change the values.
        if self._tried or pencil.coarse or not (way := cheapest_way(selector.normal)):
            return
        each = VECTOR_SECONDS + VECTOR_PRODUCTS * selector.normal.costs(cross=False).product
        pays = dimension > FEW and dimension * each > way[0]
        # After a dense factorization has failed, this costs less than the QR that would follow.
        hinted = not dimension and way[1].fill is None
        if not (pays or hinted or (pencil.null.implicit and dimension != WIDE)):
            return
        self._tried, gamma = True, power_of_two(pencil.balanced)
        self._projector.control.describe("looking for dependent columns")
        kept = ~dependent_columns(selector.normal, way[1], gamma, pencil.column_norms(gamma))
        if pencil.comm.allreduce(int((~kept).sum())) and self._spans(kept):
            raise Reducible(kept)

    def _spans(self, kept: Array) -> bool:
        """Whether the kept columns give random combinations of the others, down to rounding."""
        whole, scales = self._pencil, self._pencil.column_norms(self._pencil.balanced)
        with ExitStack() as scope:
            try:
                projector = self._factored(kept, scope)
                for check in range(CHECKS):
                    z = whole.A.random_right(2, check) * ~kept / scales
                    for _ in range(PASSES):
                        b = projector.C.stack(whole.A.apply(z), projector.gamma * whole.L.apply(z))
                        z[kept] -= projector.solve(b, projector.tau_for(PASS_ERROR))
                    if not all(M.counts_as_zero(z, scales) for M in (whole.A, whole.L)):
                        return False
            except Stop as stop:
                if stop.cause is Cause.INTERRUPTED:
                    raise
                return False
        return True

    def _factored(self, kept: Array, scope: ExitStack) -> Projector:
        """For the kept columns, with a factor at the balanced γ."""
        pencil = Pencil(*self._pair(kept, scope))
        whole = all(M.explicit for M in (pencil.A, pencil.L))
        projector = Projector(pencil, "cholesky" if whole else "auto", self._projector.control)
        scope.enter_context(destroying(projector, pencil.comm))
        start_projector(projector, power_of_two(self._pencil.balanced), fixed=False)
        return projector

    def _shortest(self, X: Array, kept: Array) -> Array:
        """The rows of X without their parts in the null space."""
        whole, comm = self._pencil, self._pencil.comm
        lengths = whole.column_norms(whole.balanced)[whole.null.used]
        longest = comm.allreduce(lengths.max(initial=0), MPI.MAX)
        alike = longest < ALIKE * comm.allreduce(lengths.min(initial=np.inf), MPI.MIN)
        dropped = gather_rows(comm, np.arange(*whole.A.col_range)[~kept])
        size = BASIS_BYTES * len(dropped) * whole.A.cols / comm.size
        whole.null.give_up_basis()
        fits = len(X) and self._projector.selector.normal.memory.fits(size)
        if (alike and len(dropped) > len(X)) or not fits:
            return least_norm(self._projector, X)
        # A basis takes a solve for each null vector, in place of an iteration for each x. With
        # columns of unequal length, no iteration finds the least norm.
        with ExitStack() as scope:
            projector = self._factored(kept, scope)

            def fit(Z: Array, images_of: Array) -> None:
                """Add to the kept entries of Z what gives it the images of these vectors."""
                gamma, error = projector.gamma, images_of - Z
                gradients = normal_products(whole.A, whole.L, gamma).gram(error)[:, kept]
                Z[:, kept] += projector.solve_normal(np.ascontiguousarray(gradients), PASS_ERROR)

            N = (dropped[:, None] == np.arange(*whole.A.col_range)).astype(whole.dtype)
            for block in np.array_split(N, len(N) // BLOCK + 1):
                projector.control.poll()
                fit(block, np.zeros_like(block))
            R, Y = comm.bcast(triangle(comm, [N.T])), np.array(X)
            for _ in range(PASSES):
                Y -= la.cho_solve((R, False), total(comm, along(Y, N)).T).T @ N
                fit(Y, X)
        return Y

    def _pair(self, kept: Array, scope: ExitStack) -> list[Mat]:
        pair = []
        for M in (self._pencil.A, self._pencil.L):
            pair.append(mat := scope.enter_context(destroying(M.with_columns(kept), M.comm)))
            copy_precision(M.mat, mat)
            note_numbers(mat, M.row_numbers(), M.col_numbers()[kept])
        return pair

    def reduced(self, kept: Array, scope: ExitStack) -> list[Mat]:
        """The user's A and L with only these columns. They last as long as the scope."""
        self._projector.selector.release()
        return self._pair(kept, scope)[:: -1 if self._swapped else 1]

    def restored(
        self, listing: Listing, kept: Array, tol: float, quick: bool
    ) -> tuple[Listing, Stop | None]:
        """For the whole pair; and what kept x from its least norm, unless `quick` forgoes that."""
        pencil, x, stop = self._pencil, _widened(listing.x, kept), None
        try:
            x = x if quick else self._shortest(x, kept)
        except Stop as reason:
            stop = reason
        A, L = (pencil.L, pencil.A) if self._swapped else (pencil.A, pencil.L)
        c, s, finite = listing.c, listing.s, listing.c * listing.s > 0
        gradients = s[:, None] * A.apply_t_block(listing.u) - c[:, None] * L.apply_t_block(
            listing.v
        )
        sizes = np.where(finite, s * A.norm + c * L.norm, 1.0)
        residual = np.where(finite, row_norms(A.comm, gradients) / sizes, listing.residual)
        converged = listing.converged & ~(finite & (residual > tol))
        return replace(listing, x=x, residual=residual, converged=converged), stop


def narrowed(saved: Snapshot) -> tuple[Snapshot, Array]:
    """The checkpoint of a reduced pair as its solver had it, and the mask of the kept columns."""
    kept = saved.vectors[KEPT][1][0].real > 0
    vectors = {
        name: (space, np.ascontiguousarray(block[:, kept]) if space == "n" else block)
        for name, (space, block) in saved.vectors.items()
    }
    return replace(saved, vectors=vectors), kept


def widening(control: Control, kept: Array) -> Control:
    """Checkpoints get vectors of the user's length, so that they resume on any ranks."""

    def outward(state: Snapshot) -> Snapshot:
        vectors = {
            name: (space, _widened(block, kept) if space == "n" else block)
            for name, (space, block) in state.vectors.items()
        }
        return replace(state, vectors=vectors | {KEPT: ("n", kept[None].astype(float))})

    return Relay(control, lambda saved: narrowed(saved)[0], outward)


def _widened(block: Array, kept: Array) -> Array:
    whole = np.zeros((len(block), len(kept)), block.dtype)
    whole[:, kept] = block
    return whole
