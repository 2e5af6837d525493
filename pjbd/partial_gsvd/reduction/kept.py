"""The columns of a pair that are kept, and how they give the others."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from pjbd.inner.projector import Projector
from pjbd.inner.startup import start_projector
from pjbd.parallel.agree import gather_rows, norm
from pjbd.parallel.cleanup import destroying
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.layout import note_numbers
from pjbd.parallel.precision import copy_precision
from pjbd.parallel.runtime import Array, Mat
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.normal import normal_products
from pjbd.pencil.operands import Operand, operand_of
from pjbd.pencil.pencil import Pencil

# Random combinations of the dropped columns that are checked; solves for each, and their error.
CHECKS, PASSES, PASS_ERROR = 2, 3, 1e-8
# The vectors of a basis that are computed together, and the bytes for each of its entries.
BLOCK, BASIS_BYTES = 64, 32


class Kept:
    """`mask` flags this rank's, of the pair that `whole` holds. Methods are collective."""

    def __init__(self, whole: Projector, mask: Array) -> None:
        self.whole, self.pencil, self.mask = whole, whole.pencil, mask
        self._copies = ExitStack()

    @cached_property
    def operands(self) -> list[Operand]:
        """A and L with only these columns."""
        pair = []
        for M in (self.pencil.A, self.pencil.L):
            copy_precision(M.mat, mat := M.with_columns(self.mask))
            pair.append(part := self.standing_for(M, mat))
            if "dense_gram" in vars(M):
                chosen = gather_rows(M.comm, self.mask)
                part.dense_gram = M.dense_gram[np.ix_(chosen, chosen)]
        return pair

    def standing_for(self, M: Operand, mat: Mat) -> Operand:
        """The operand of a Mat that has a column for each kept one. It takes the Mat over."""
        self._copies.enter_context(destroying(mat, M.comm))
        rows = M.row_numbers() if M.has_rows else M.row_numbers()[self.mask]
        note_numbers(mat, rows, M.col_numbers()[self.mask])
        part = operand_of(mat, M.name, M.rank_tol, M.dtype)
        return self._copies.enter_context(destroying(part, M.comm))

    @cached_property
    def projector(self) -> Projector:
        """For the kept columns, with a factor at the balanced γ."""
        A, L = self.operands
        precond = "cholesky" if A.explicit and L.explicit else "auto"
        projector = Projector(Pencil(A, L), precond, self.whole.control)
        self._copies.enter_context(destroying(projector, A.comm))
        start_projector(projector, power_of_two(self.pencil.balanced), fixed=False)
        return projector

    def gram(self, Z: Array) -> Array:
        """The product with the whole CᵀC at the γ of that factor, through A and L."""
        return normal_products(self.pencil.A, self.pencil.L, self.projector.gamma).gram(Z)

    def _solve(self, Y: Array) -> Array:
        """With the factor, for the kept entries of each row."""
        return self.projector.solve_normal(np.ascontiguousarray(Y[:, self.mask]), PASS_ERROR)

    @cached_property
    def null_vectors(self) -> list[Array]:
        """Random combinations of the dropped columns, less what the kept ones give of them.

        The list is empty unless each counts as a null vector.
        """
        scales = self.pencil.column_norms(self.pencil.balanced)

        def cancels(z: Array) -> bool:
            for _ in range(PASSES):
                z[self.mask] -= self._solution(z)
                if self._is_null(z):
                    return True
            return False

        draws = [self.pencil.A.random_right(2, i) * ~self.mask / scales for i in range(CHECKS)]
        try:
            return draws if all(map(cancels, draws)) else []
        except Stop as stop:
            if stop.cause is Cause.INTERRUPTED:
                raise
            return []

    @property
    def is_exact(self) -> bool:
        """Whether they give the others to rounding, and not only to the precision of the data."""
        pair = self.pencil.A, self.pencil.L
        if not self.pencil.inexact:
            return True
        return all(M.null_defect(z) <= 1 for z in self.null_vectors for M in pair)

    def _is_null(self, z: Array) -> bool:
        whole, comm, pair = self.pencil, self.pencil.comm, (self.pencil.A, self.pencil.L)
        scales = whole.column_norms(self.projector.gamma)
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
        gradient = self.gram(z[None])[0]
        return norm(comm, gradient / scales) <= share**2 * norm(comm, scales * z)

    def _solution(self, z: Array) -> Array:
        """The combination of the kept columns whose images are nearest to those of z."""
        A, L, projector = self.pencil.A, self.pencil.L, self.projector
        if not self.pencil.has_rows:
            return self._solve(self.gram(z[None]))[0]
        b = projector.C.stack(A.apply(z), projector.gamma * L.apply(z))
        return projector.solve(b, projector.tau_for(PASS_ERROR))

    def fit(self, Z: Array, X: Array | float = 0.0) -> Array:
        """Add to the kept entries of Z what gives it the images of X, and return that."""
        Z[:, self.mask] += (change := self._solve(self.gram(X - Z)))
        return change

    def row_vectors(self, Y: Array) -> Array:
        """Combinations of the rows of C that have the kept entries of Y."""
        return self.gram(widened(self._solve(Y), self.mask))

    def into_null_space(self, Z: Array) -> None:
        """Change the kept entries of each row, so that it is a null vector."""
        for block in self._blocks(Z):
            self.fit(block)

    def into_row_space(self, Z: Array) -> None:
        """Change the dropped entries of each row, so that it combines the rows of C."""
        for block in self._blocks(Z):
            block[:] = self.row_vectors(block)

    def _blocks(self, Z: Array) -> Iterator[Array]:
        for block in np.array_split(Z, len(Z) // BLOCK + 1):
            self.whole.control.poll()
            yield block

    def null_basis(self) -> Array:
        """Rows that are the identity on the dropped columns."""
        self.into_null_space(N := self._unit_vectors(~self.mask))
        return N

    def row_basis(self, mask: Array) -> Array:
        """Rows that span those of C, and are the identity on these kept columns."""
        self.into_row_space(B := self._unit_vectors(mask))
        return B

    def _unit_vectors(self, mask: Array) -> Array:
        own = np.arange(*self.pencil.A.col_range)
        chosen = gather_rows(self.pencil.comm, own[mask])
        return (chosen[:, None] == own).astype(self.pencil.dtype)

    def destroy(self) -> None:
        self._copies.close()


def widened(block: Array, mask: Array) -> Array:
    """With zeros for the columns that are not in the mask."""
    whole = np.zeros((len(block), len(mask)), block.dtype)
    whole[:, mask] = block
    return whole
