"""Keeping a subspace out of the common null space of A and L.

Orthogonalizing magnifies what rounding has left of a vector there, and each vector inherits that
from the earlier ones. No residual shows it, but the drift and ‖x‖ would be made of it.
"""

from collections.abc import Callable
from functools import cached_property

from pjbd.inner.preconditioning.calibration import Singular
from pjbd.inner.projector import Projector
from pjbd.inner.startup import SHORTENING_ERROR
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.runtime import Array
from pjbd.pencil.balance import power_of_two
from pjbd.pencil.pencil import Pencil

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
        pencil = self.pencil
        if not (pencil.null.implicit and self._thorough and (solver := self._euclidean)):
            return pencil.null.remove(z)
        error = max(SHORTENING_ERROR, pencil.A.zero_share, pencil.L.zero_share)
        return solver.solve(solver.C.apply(z), solver.tau_for(error))

    @cached_property
    def shortest(self) -> Callable[[Array], Array]:
        """The function that takes a projected vector to the form in which x is returned."""
        return self.pencil.null.shortest()

    @cached_property
    def _euclidean(self) -> Projector | None:
        """Its solutions are those of least 2-norm. The search's own change with γ."""
        pencil = self.pencil
        solver = pencil.adopt(Projector(Pencil(pencil.A, pencil.L), control=self._control))
        solver.pencil.null = pencil.null
        try:
            solver.set_scale(power_of_two(pencil.balanced), euclidean=True)
        except Singular:
            return None
        except Stop as stop:
            if stop.cause is Cause.INTERRUPTED:
                raise
            return None  # Nor can x be shortened, and the result has a note on that.
        return solver
