"""A PETSc PC, applied to arrays."""

from typing import Any

import numpy as np

from pjbd.parallel.cleanup import Owner
from pjbd.parallel.environment.petsc_features import default_options
from pjbd.parallel.layout import Layout
from pjbd.parallel.operator import array_view, call_on_arrays
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.scalars import NATIVE, from_petsc, to_petsc, width

# That of the inner solver's options in PETSc's database.
PREFIX = "pjbd_"


class PetscPc(Owner):
    """For vectors laid out like the columns. A `given` PC stays its owner's. Collective."""

    def __init__(self, layout: Layout, prefix: str = PREFIX, given: Any = None) -> None:
        self.pc = self.adopt(PETSc.PC().create(layout.comm)) if given is None else given
        self._layout, self._prefix, self._configured = layout, prefix, False
        sizes = layout.local_cols, layout.cols
        self._views = [self.adopt(array_view(*sizes, layout.comm, layout.dtype)) for _ in range(2)]

    def set_up(self, matrix: Mat, options: dict[str, object]) -> None:
        """The user's options prevail over these, which count in the first call alone."""
        self.pc.setOperators(matrix)
        with default_options({self._prefix + name: value for name, value in options.items()}):
            if not self._configured:
                self.pc.setOptionsPrefix(self._prefix)
                self.pc.setFromOptions()
            self._configured = True
            self.pc.setUp()

    def solve(self, Y: Array) -> Array:
        """For each row."""
        X = np.empty(Y.shape, self._layout.dtype)
        for y, x in zip(Y, X, strict=True):
            call_on_arrays(self.pc.apply, self._views[0], self._views[1], np.array(y), x)
        return X

    def solve_together(self, Y: Array) -> Array:
        """The same. If the PC is a factor, that is read once for all rows."""
        if self.pc.getType() not in ("cholesky", "lu"):
            return self.solve(Y)
        layout, sizes = self._layout, (self._views[0].getSizes(), (None, len(Y)))
        X = np.empty((len(Y), width(layout.dtype) * layout.local_cols), NATIVE)
        given, found = (
            PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=layout.comm)
            for rows in (to_petsc(np.ascontiguousarray(Y, layout.dtype)), X)
        )
        factor = self.pc.getFactorMatrix()
        factor.matSolve(given, found)
        for item in (given, found, factor):
            item.destroy()
        return np.ascontiguousarray(from_petsc(X, layout.dtype))
