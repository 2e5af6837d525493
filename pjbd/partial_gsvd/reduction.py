"""A large common null space, removed at once by dropping the columns that depend on the others.

The remaining pair has the same values and left vectors, and full rank, so that every form of the
process serves it. Its x differ from the user's by null vectors, which are taken off at the end.
"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from pjbd.inner.dependent_columns import cheapest_way, dense_least_norm, dependent_columns
from pjbd.inner.projector import Projector
from pjbd.inner.startup import least_norm, start_projector
from pjbd.parallel.agree import gather_rows, norm, row_norms, total
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Control, Relay, Snapshot, Space, Stop
from pjbd.parallel.layout import note_numbers
from pjbd.parallel.precision import copy_precision
from pjbd.parallel.runtime import MPI, Array, Comm
from pjbd.parallel.scalars import along
from pjbd.parallel.triangle import triangle
from pjbd.partial_gsvd.plan.listing import Listing
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.normal import Product, normal_products
from pjbd.pencil.operands import Operand, operand_of
from pjbd.pencil.pencil import Pencil

# Finding one null vector costs at least so many products with C, and so many seconds.
VECTOR_PRODUCTS, VECTOR_SECONDS = 200, 5e-3
# A likely dimension up to this may be that of a single null vector.
FEW = 8
# A pair with too few rows for its columns is solved quickly as it is: like one with so many.
WIDE = 10
# Columns whose lengths are within this factor leave the least norm within reach of LSQR.
ALIKE = 100
# Bytes for an entry of a basis, and those of its vectors that are computed together.
BASIS_BYTES, BLOCK = 32, 64
# The iteration that shortens one vector costs at least so many solves.
SHORTENING_SOLVES = 10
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
        self._reduced: list[Operand] = []
        self._copies = ExitStack()
        self._pencil.adopt(self)

    def watch(self) -> None:
        """From now on, a set-up of the projector may raise Reducible; so may this."""
        selector = self._projector.selector
        # A preconditioner that the caller has built does not fit fewer columns.
        if selector.may_factor or (isinstance(selector.request, str) and not self._pencil.has_rows):
            selector.on_null_space = self._consider
            if self._pencil.null.implicit and not self._pencil.null.known:
                self._consider(WIDE)

    def _consider(self, dimension: float) -> None:
        """Raise Reducible if that costs less than finding so many null vectors one by one."""
        pencil, selector = self._pencil, self._projector.selector
        # Without rows there is no recurrence, which alone bears with an implicit null space.
        needed = pencil.null.implicit and (dimension != WIDE or not pencil.has_rows)
        if not (needed or selector.may_factor):
            return
        # Columns that depend on others only to the precision of the data would change the values.
        if self._tried or pencil.inexact or not (way := cheapest_way(selector.normal)):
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
            if self._spans(~mask):
                raise Reducible(~mask)
            self.destroy()

    def _spans(self, kept: Array) -> bool:
        """Whether the kept columns give random combinations of the others, down to rounding."""
        whole, scales = self._pencil, self._pencil.column_norms(self._pencil.balanced)

        def cancels(z: Array) -> bool:
            for _ in range(PASSES):
                z[kept] -= self._solution(projector, z, kept)
                if self._is_null(z, projector.gamma):
                    return True
            return False

        with ExitStack() as scope:
            try:
                projector = self._factored(kept, scope)
                draws = (whole.A.random_right(2, check) for check in range(CHECKS))
                return all(cancels(g * ~kept / scales) for g in draws)
            except Stop as stop:
                if stop.cause is Cause.INTERRUPTED:
                    raise
                return False

    def _is_null(self, z: Array, gamma: float) -> bool:
        whole, comm, pair = self._pencil, self._pencil.comm, (self._pencil.A, self._pencil.L)
        scales = whole.column_norms(gamma)
        if whole.has_rows:
            return all(M.counts_as_zero(z, scales) for M in pair)
        # A solve shares the rounding of a cross product out to both matrices.
        share = max(M.zero_share for M in pair)
        if any(
            M.length(M.apply(z)) > share * norm(comm, M.column_norms * z)
            or M.faint_rows_see(z, scales)
            for M in pair
        ):
            return False
        # The form zᵀKz hides a weak column among many; Kz does not.
        gradient = normal_products(*pair, gamma).gram(z[None])[0]
        return norm(comm, gradient / scales) <= share**2 * norm(comm, scales * z)

    def _solution(self, projector: Projector, z: Array, kept: Array) -> Array:
        """The combination of the kept columns whose images are nearest to those of z."""
        A, L, gamma = self._pencil.A, self._pencil.L, projector.gamma
        if not self._pencil.has_rows:
            gradient = normal_products(A, L, gamma).gram(z[None])[:, kept]
            return projector.solve_normal(gradient, PASS_ERROR)[0]
        b = projector.C.stack(A.apply(z), gamma * L.apply(z))
        return projector.solve(b, projector.tau_for(PASS_ERROR))

    def _factored(self, kept: Array, scope: ExitStack) -> Projector:
        """For the kept columns, with a factor at the balanced γ."""
        A, L = self._operands(kept)
        pencil = Pencil(A, L)
        whole = all(M.explicit for M in (pencil.A, pencil.L))
        projector = Projector(pencil, "cholesky" if whole else "auto", self._projector.control)
        scope.enter_context(destroying(projector, pencil.comm))
        start_projector(projector, power_of_two(self._pencil.balanced), fixed=False)
        return projector

    def _fit(self, projector: Projector, Z: Array, X: Array, kept: Array) -> Array:
        """Add to the kept entries of Z what gives it the images of X, and return that."""
        gram = normal_products(self._pencil.A, self._pencil.L, projector.gamma).gram
        change = projector.solve_normal(np.ascontiguousarray(gram(X - Z)[:, kept]), PASS_ERROR)
        Z[:, kept] += change
        return change

    def _shortest(self, X: Array, kept: Array) -> Array:
        """The rows of X without their parts in the null space."""
        whole, comm, normal = self._pencil, self._pencil.comm, self._projector.selector.normal
        if not len(X):
            return X
        if (way := cheapest_way(normal)) and way[1].fill is None:
            with ExitStack() as scope:
                projector = self._factored(kept, scope)
                if (Y := dense_least_norm(normal, projector, X, kept)) is not None:
                    # What it takes to restore the images shows what the cross products have lost.
                    lost = row_norms(comm, self._fit(projector, Y, X, kept))
                    if np.all(lost <= PASS_ERROR * row_norms(comm, Y)):
                        return Y
        lengths = whole.column_norms(whole.balanced)[whole.null.used]
        longest = comm.allreduce(lengths.max(initial=0), MPI.MAX)
        alike = longest < ALIKE * comm.allreduce(lengths.min(initial=np.inf), MPI.MIN)
        iterable = alike and whole.has_rows
        rank, dropped = total(comm, np.array([(kept & whole.null.used).sum(), (~kept).sum()]))
        dense_rows = sum(part.dense_count for part in normal.parts)

        def basis_pays(size: int) -> bool:
            """It takes a solve for each of its vectors, in place of an iteration for each x.

            The set-up of that iteration takes one for each dense row. With columns of unequal
            length it misses the least norm, and on cross products it gets half of the digits.
            """
            fits = normal.memory.fits(BASIS_BYTES * size * whole.A.cols / comm.size)
            return fits and (size <= SHORTENING_SOLVES * len(X) + dense_rows or not iterable)

        whole.null.give_up_basis()
        with ExitStack() as scope:
            if basis_pays(min(rank, dropped)):
                projector = self._factored(kept, scope)
                if rank < dropped and not projector.pencil.null.present:
                    return self._in_row_space(projector, X, kept)
                if basis_pays(dropped):
                    return self._beside_null_space(projector, X, kept)
            Y = least_norm(self._projector, X)
            if not whole.has_rows:  # That iteration gets only half of the digits.
                self._fit(self._factored(kept, scope), Y, X, kept)
        return Y

    def _beside_null_space(self, projector: Projector, X: Array, kept: Array) -> Array:
        """By a basis with a null vector for each dropped column."""
        N = self._unit_vectors(~kept)
        for block in np.array_split(N, len(N) // BLOCK + 1):
            projector.control.poll()
            self._fit(projector, block, np.zeros_like(block), kept)
        project, Y = _projection(projector.comm, N), np.array(X)
        for _ in range(PASSES):
            Y -= project(Y)
            self._fit(projector, Y, X, kept)
        return Y

    def _in_row_space(self, projector: Projector, X: Array, kept: Array) -> Array:
        """By the basis of the row space of C that is the identity on the kept columns."""
        gram = normal_products(self._pencil.A, self._pencil.L, projector.gamma).gram
        B = self._unit_vectors(kept & self._pencil.null.used)
        for block in np.array_split(B, len(B) // BLOCK + 1):
            projector.control.poll()
            solved = projector.solve_normal(np.ascontiguousarray(block[:, kept]), PASS_ERROR)
            block[:] = gram(_widened(solved, kept))
        project, Y, change = _projection(projector.comm, B), np.zeros_like(X), X
        for _ in range(PASSES):
            Y += project(change)
            change = _widened(self._fit(projector, np.array(Y), X, kept), kept)
        return Y + change

    def _unit_vectors(self, mask: Array) -> Array:
        own = np.arange(*self._pencil.A.col_range)
        chosen = gather_rows(self._pencil.comm, own[mask])
        return (chosen[:, None] == own).astype(self._pencil.dtype)

    def _operands(self, kept: Array) -> list[Operand]:
        """Those with only these columns, made once. They last as long as the whole pencil."""
        for M in () if self._reduced else (self._pencil.A, self._pencil.L):
            mat = self._copies.enter_context(destroying(M.with_columns(kept), M.comm))
            copy_precision(M.mat, mat)
            rows = M.row_numbers() if M.has_rows else M.row_numbers()[kept]
            note_numbers(mat, rows, M.col_numbers()[kept])
            part = operand_of(mat, M.name, M.rank_tol, M.dtype)
            self._reduced.append(self._copies.enter_context(destroying(part, M.comm)))
            if "dense_gram" in vars(M):
                chosen = gather_rows(M.comm, kept)
                part.dense_gram = M.dense_gram[np.ix_(chosen, chosen)]
        return self._reduced

    def reduced(self, kept: Array) -> list[Operand]:
        """The user's A and L with only these columns."""
        self._projector.selector.release()
        return self._operands(kept)[:: -1 if self._swapped else 1]

    def destroy(self) -> None:
        """Give up the copies with fewer columns."""
        self._reduced = []
        self._copies.close()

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


def shortened_spaces(A: Operand, L: Operand) -> set[Space]:
    """Those whose vectors have an entry for each column."""
    sides: dict[Space, bool] = {"n": False, "m": A.has_rows, "p": L.has_rows}
    return {space for space, has_rows in sides.items() if not has_rows}


def narrowed(saved: Snapshot, spaces: set[Space]) -> tuple[Snapshot, Array]:
    """The checkpoint of a reduced pair as its solver had it, and the mask of the kept columns."""
    kept = saved.vectors[KEPT][1][0].real > 0
    vectors = {
        name: (space, np.ascontiguousarray(block[:, kept]) if space in spaces else block)
        for name, (space, block) in saved.vectors.items()
    }
    return replace(saved, vectors=vectors), kept


def widening(control: Control, kept: Array, spaces: set[Space]) -> Control:
    """Checkpoints get vectors of the user's length, so that they resume on any ranks."""

    def outward(state: Snapshot) -> Snapshot:
        vectors = {
            name: (space, _widened(block, kept) if space in spaces else block)
            for name, (space, block) in state.vectors.items()
        }
        return replace(state, vectors=vectors | {KEPT: ("n", kept[None].astype(float))})

    return Relay(control, lambda saved: narrowed(saved, spaces)[0], outward)


def _widened(block: Array, kept: Array) -> Array:
    whole = np.zeros((len(block), len(kept)), block.dtype)
    whole[:, kept] = block
    return whole


def _projection(comm: Comm, basis: Array) -> Product:
    """Collective. The orthogonal one onto the span of these rows."""
    R = comm.bcast(triangle(comm, [basis.T]))
    return lambda Y: la.cho_solve((R, False), total(comm, along(Y, basis)).T).T @ basis
