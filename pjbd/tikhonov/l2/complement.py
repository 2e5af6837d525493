"""Keeping a subspace out of the common null space of A and L.

Orthogonalizing magnifies what rounding has left of a vector there, and each vector inherits that
from the earlier ones. No residual shows it, but the drift and ‖x‖ would be made of it.
"""

from collections.abc import Callable
from functools import cached_property

from pjbd.inner.least_norm import shortening_solves
from pjbd.inner.projector import Projector
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import Array
from pjbd.pencil.pencil import Pencil
from pjbd.pencil.projection import Projection

# A direction on which C is within this factor of what counts as zero is taken to be null.
NULL_MARGIN = 1e3


class Complement:
    """Of the null space of a projector that has been started. Methods are collective.

    Where no basis of that space is held, only an inner solve can take it out of a vector. That is
    done if `thorough`.
    """

    def __init__(self, projector: Projector, thorough: bool) -> None:
        self.pencil, self._control, self._thorough = projector.pencil, projector.control, thorough

    @property
    def worst(self) -> float:
        """Not collective. A larger condition number of the balanced C shows a null vector."""
        operands = self.pencil.A, self.pencil.L
        return 1 / max(NULL_MARGIN ** (1 / M.rounding_power) * M.zero_share for M in operands)

    def project(self, z: Array) -> Array:
        """The vector of one fixed complement that A and L cannot tell from z."""
        null = self.pencil.null
        if null.implicit and self._thorough and (shorten := self._by_solves):
            return shorten(z)
        return null.remove(z)

    @cached_property
    def shortest(self) -> Callable[[Array], Array]:
        """The function that takes a projected vector to the form in which x is returned."""
        return Projection(self.pencil.comm, self.pencil.null.vectors).remove

    @cached_property
    def _by_solves(self) -> Callable[[Array], Array] | None:
        """With a projector of its own, since the solutions of the search's change with γ."""
        pencil = self.pencil
        solver = pencil.adopt(Projector(Pencil(pencil.A, pencil.L), control=self._control))
        solver.pencil.null = pencil.null
        try:
            return shortening_solves(solver)
        except Stop as stop:
            if stop.cause is Cause.INTERRUPTED:
                raise
            return None  # Nor can x be shortened, and the result has a note on that.
