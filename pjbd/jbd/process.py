"""The process as the paper prints it: all vectors kept, under one of three strategies."""

from pjbd.errors import InputError
from pjbd.inner.projector import Projector
from pjbd.jbd.partial import PartialReorthogonalization
from pjbd.jbd.recurrence import Recurrence, no_reorthogonalization
from pjbd.parallel.runtime import Array

STRATEGIES = ("full", "partial", "none")


def random_start(projector: Projector, seed: int) -> Array:
    """Standard normal entries, the same on any number of ranks; zero for a zero column of C."""
    used = projector.pencil.A.column_norms + projector.pencil.L.column_norms > 0
    return projector.pencil.A.random_right(seed) * used


class Process(Recurrence):
    """Collective. A Recurrence with U, Û and B̂, begun with ṽ₁ ∝ C·`start`.

    The strategy "full" is rJBD and "none" is JBD. For "partial", the projector must know its κ.
    """

    def __init__(self, projector: Projector, strategy: str, start: Array, seed: int = 0) -> None:
        super().__init__(projector, seed, left_vectors=True)
        self.partial = PartialReorthogonalization() if strategy == "partial" else None
        if self.partial:
            self.select, self.select_left = self.partial.right, self.partial.left
        elif strategy == "none":
            self.select = no_reorthogonalization
        if not self.start(start):
            raise InputError("the start vector is zero, or both A and L map it to zero")

    @property
    def reorthogonalizations(self) -> int:
        """How many times a new vector was orthogonalized against an earlier one."""
        if self.partial:
            return self.partial.products
        count = len(self.Z) - 1
        return 0 if self.select else count * (count + 1) // 2

    def step(self, tau: float) -> None:
        super().step(tau)
        if self.partial and self.steps == self.projector.pencil.dimension:
            # Semiorthogonal vectors are independent, so these span the space.
            self._Z.size, self.exhausted = self.steps, True
            self.beta[-1] = self.beta_hat[-1] = 0.0

    @property
    def V(self) -> Array:
        """Collective. ṽᵢ = C zᵢ in its rows."""
        return self.projector.C.apply_block(self.Z)
