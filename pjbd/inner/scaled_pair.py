"""The pair at its present γ: its scales, what counts as zero, and its common null space."""

from typing import Any, TypeVar

import numpy as np

from pjbd.errors import InputError
from pjbd.inner.common_null import CommonNull
from pjbd.parallel.balance import balance, balance_on
from pjbd.parallel.operator import scalar_type
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.stacked import Stacked
from pjbd.parallel.survey import Surveyed

T = TypeVar("T")

# Within this factor, two values of γ weigh A and L alike.
NEAR = 8


class ScaledPair:
    """C = [A; γL], once a γ is set. Every method is collective."""

    def __init__(self, A: Mat, L: Mat, names: str, rank_tol: float | None) -> None:
        self.settled = False  # The common null space is known.
        self._owned: list[Any] = []
        self._stacked: Stacked | None = None
        self.dtype = scalar_type(A, L)
        try:
            self.A = self.adopt(Surveyed(A, names[0], rank_tol, self.dtype))
            self.L = self.adopt(Surveyed(L, names[1], rank_tol, self.dtype))
            self.null = CommonNull(self.A, self.L)
        except InputError:
            self.destroy()
            raise
        self.comm = self.A.comm
        self.balanced = balance(self.A, self.L)

    @property
    def C(self) -> Stacked:
        assert self._stacked is not None
        return self._stacked

    @property
    def gamma(self) -> float:
        return self.C.gamma

    @property
    def dimension(self) -> int:
        """The rank of C; an upper bound if the common null space is `unlisted`."""
        return self.null.rank

    @property
    def noise(self) -> float:
        """The relative error of the noisier matrix's products."""
        return max(self.A.eps, self.L.eps)

    @property
    def coarse(self) -> bool:
        return self.A.coarse or self.L.coarse

    def adopt(self, item: T) -> T:
        """Have `item` destroyed together with this."""
        self._owned.append(item)
        return item

    def _set_gamma(self, gamma: float) -> None:
        """The earlier C is the caller's to destroy."""
        self._stacked, self.scales = Stacked(self.A, self.L, gamma), self.column_norms(gamma)

    def column_norms(self, gamma: float) -> Array:
        """Those of [A; γL], with 1 for a zero column."""
        squares = self.A.column_norms**2 + (gamma * self.L.column_norms) ** 2
        return np.sqrt(np.where(self.null.used, squares, np.maximum(squares, 1.0)))

    def random_vector(self, seed: int, stream: int) -> Array:
        """A vector in which every column of C has the same expected weight."""
        entries = self.A.random_right(seed, stream) * self.null.used
        return self.null.remove(entries / self.scales)

    def zero_level(self) -> Array:
        """Below this, Cz counts as zero. Beside a listed null space, only rounding does."""
        A, L = self.A, self.L
        if self.settled and not self.null.unlisted:
            return np.hypot(A.rounding_level, self.gamma * L.rounding_level)
        return np.hypot(A.zero_level, self.gamma * L.zero_level)

    def is_common(self, x: Array) -> bool:
        """Whether both matrices annihilate a null vector of C, or γ is only out of balance."""
        A, L = self.A, self.L
        weighed_alike = near(self.gamma, balance_on(A, L, x, self.balanced))
        if not (weighed_alike or (A.vanishes_on(x) and L.vanishes_on(x))):
            return False
        return not any(M.faint_rows_see(x, self.scales) for M in (A, L))

    def _release(self) -> None:
        """Destroy what belongs to the present γ."""
        if self._stacked is not None:
            self._stacked.destroy()
        self._stacked = None

    def destroy(self) -> None:
        self._release()
        while self._owned:
            self._owned.pop().destroy()


def near(first: float, second: float) -> bool:
    return 1 / NEAR <= first / second <= NEAR
