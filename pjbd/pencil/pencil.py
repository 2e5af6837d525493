"""The pair {A, L}, with all that is known of it whatever γ is."""

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.cleanup import Owner
from pjbd.parallel.control import Control, Stop
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.runtime import Array, Mat
from pjbd.pencil.balance import balance, balance_on, near
from pjbd.pencil.common_null import CommonNull
from pjbd.pencil.cross_product import CrossProduct
from pjbd.pencil.operands import Operand, operand_of


class Pencil(Owner):
    """Of two Mats, or of the operands of another pencil. Methods are collective.

    `costly` is the operand whose products are to be saved, if there is one. The argument names it;
    with "auto" it is an operator, and of two the user's A. So many dependent columns of the user's
    pair were `dropped` beforehand. If `rough`, an operator's column norms stay so until
    `finish_survey`.
    """

    def __init__(
        self,
        A: Mat | Operand,
        L: Mat | Operand,
        rank_tol: float | None = None,
        costly: str = "neither",
        dropped: int = 0,
        rough: bool = False,
    ) -> None:
        self.dtype = A.dtype if isinstance(A, Operand) else scalar_type(A, L)
        try:
            self.A, self.L = (
                M
                if isinstance(M, Operand)
                else self.adopt(operand_of(M, name, rank_tol, self.dtype))
                for M, name in ((A, "A"), (L, "L"))
            )
            if not rough:
                self.finish_survey()
            self.null = CommonNull(self.A, self.L, dropped)
        except (InputError, Stop):
            self.destroy()
            raise
        self.comm = self.A.comm
        self.balanced = balance(self.A, self.L)
        named = sorted((self.A, self.L), key=lambda M: M.name)
        self.costly = next(
            (M for M in named if costly == M.name or (costly == "auto" and not M.explicit)), None
        )

    def finish_survey(self) -> None:
        if self.A.finish_survey() | self.L.finish_survey():
            self.balanced = balance(self.A, self.L)

    @property
    def dimension(self) -> int:
        """The rank of [A; L]; an upper bound if the common null space is `implicit`."""
        return self.null.rank

    @property
    def noise(self) -> float:
        """The relative error of the noisier matrix's products."""
        return max(self.A.eps, self.L.eps)

    @property
    def has_rows(self) -> bool:
        """Both matrices have left vectors with entries."""
        return self.A.has_rows and self.L.has_rows

    @property
    def coarse(self) -> bool:
        """More counts as zero than what the products lose to rounding."""
        return self.A.coarse or self.L.coarse

    @property
    def inexact(self) -> bool:
        """That is for the precision of the data, and not only for their being cross products."""
        return self.A.inexact or self.L.inexact

    def shows_null_space(self, gamma: float) -> bool:
        """Far from balance, one matrix is lost in what counts as zero of a cross product."""
        return self.has_rows or near(gamma, self.balanced)

    def cross_products(self, control: Control, assemble: bool) -> tuple[CrossProduct, CrossProduct]:
        """AᵀA and LᵀL. With `assemble`, an operator's entries are recovered for them if cheap."""

        def cross_product(M: Operand) -> CrossProduct:
            if assemble and (mat := M.assembled(control)):
                M = self.adopt(operand_of(mat, M.name, dtype=M.dtype))
            M.cross_product = M.cross_product or M.adopt(CrossProduct(M))
            return M.cross_product

        upper = cross_product(self.A)
        return upper, upper if self.L is self.A else cross_product(self.L)

    def apply_shifted(self, shift: float, X: Array) -> Array:
        """The products of the rows with μ²LᵀL − AᵀA for the shift μ, through A and L themselves."""
        return shift**2 * self.L.apply_gram_block(X) - self.A.apply_gram_block(X)

    def column_norms(self, gamma: float) -> Array:
        """Those of [A; γL], with 1 for a zero column."""
        squares = self.A.column_norms**2 + (gamma * self.L.column_norms) ** 2
        return np.sqrt(np.where(self.null.used, squares, np.maximum(squares, 1.0)))

    def random_vector(self, scales: Array, seed: int, stream: int) -> Array:
        """One in which every column has the same expected weight, given their norms."""
        return self.null.remove(self.A.random_right(seed, stream) * self.null.used / scales)

    def zero_level(self, gamma: float) -> Array:
        """Cz counts as zero below ‖this ∘ z‖. Beside a known null basis, only rounding does."""
        A, L = self.A, self.L
        if self.null.known and not self.null.implicit:
            return np.hypot(A.rounding_level, gamma * L.rounding_level)
        return np.hypot(A.zero_level, gamma * L.zero_level)

    def is_common(self, x: Array, gamma: float) -> bool:
        """Whether both matrices annihilate a null vector of C, or γ is only out of balance."""
        A, L = self.A, self.L
        weighed_alike = near(gamma, balance_on(A, L, x, self.balanced))
        return weighed_alike or (A.vanishes_on(x) and L.vanishes_on(x))
