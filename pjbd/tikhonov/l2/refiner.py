"""Growing a subspace toward the solution for one λ, and measuring how far that still is."""

from abc import ABC, abstractmethod
from typing import Any

from pjbd.parallel.control import Cause
from pjbd.parallel.runtime import Array
from pjbd.tikhonov.l2.subspace import Subspace

# A round leaves at most this share of the correction that it is after.
SHARE_LEFT = 0.1
# A solve that may be the last aims at this share of the error allowed, so as not to just miss it.
LAST_SOLVE_SHARE = 0.8
# Of a residual, from one product and one subtraction.
RESIDUAL_ROUNDINGS = 2
# Near rounding, a computed correction is only one sample of the error.
SAMPLE_MARGIN = 3.0


class Refiner(ABC):
    """Methods are collective."""

    energy = 0.0  # A bound on ‖Ce‖ for the error e that `refine` last looked at.
    setbacks = 0  # Each makes the solves two digits tighter.
    universal = False  # The vectors that it adds are the same for every λ.

    def __init__(self, gamma: float) -> None:
        self._gamma = self._built = gamma

    @property
    def gamma(self) -> float:
        """The λ for which it is fastest."""
        return self._gamma

    @property
    def built(self) -> float:
        """The γ at which the inner solver was measured."""
        return self._built

    @property
    def direct(self) -> bool:
        """Whether the cost of a solve hardly depends on γ and τ."""
        return False

    def serves(self, gamma: float, size: int) -> bool:
        """Whether it should go on at this γ, with a space of this size."""
        return True

    def move(self, gamma: float, rebuild: bool) -> Cause | None:
        """Returns None, or why γ cannot go there."""
        self._gamma = gamma
        return None

    @abstractmethod
    def refine(
        self, space: Subspace, lam: float, derivative: bool = False, enough: float = 0.0
    ) -> tuple[Array, float]:
        """An x(λ), and an estimate of its error in the 2-norm.

        Unless that is at most `enough`, the space then grows toward x, or toward dx / d log λ.
        """

    def sketch(self, space: Subspace, lam: float, error: float) -> None:
        """Grow the space toward the least value of the functional, to a relative `error`."""
        self.refine(space, lam)

    @abstractmethod
    def settings(self) -> dict[str, Any]: ...
