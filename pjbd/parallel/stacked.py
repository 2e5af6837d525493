"""The stacked operator C = [A; γL]."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.assembly import from_local_rows, has_entries, is_dense, local_dense, local_rows
from pjbd.parallel.operator import LinearMap, Operator, array_view, call_on_arrays
from pjbd.parallel.regroup import regroup_rows
from pjbd.parallel.runtime import INDEX, Array, Mat, PETSc, Vec


class _Multiple:
    """A multiple of a shell matrix; scaling the shell itself would modify the user's."""

    def __init__(self, mat: Mat, factor: float) -> None:
        self.mat, self.factor = mat, factor

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        self.mat.mult(x, y)
        y.scale(self.factor)

    def multTranspose(self, _: Mat, x: Vec, y: Vec) -> None:
        self.mat.multTranspose(x, y)
        y.scale(self.factor)


def scaled_copy(mat: Mat, factor: float) -> Mat:
    """Collective. A new Mat equal to `factor` times `mat`."""
    if has_entries(mat):
        copy = mat.duplicate(copy=True)
        copy.scale(factor)
        return copy
    shell = PETSc.Mat().createPython(mat.getSizes(), _Multiple(mat, factor), comm=mat.getComm())
    shell.setUp()
    return shell


class Stacked(LinearMap):
    """In a stacked vector each rank holds its rows of A, then its rows of L. Collective.

    `mat` is C for LSQR, which does not care about the order of the rows: it may have them on
    other ranks, nearer to their columns, and `reorder` takes a vector there. It is a copy of
    both matrices, and is made only when it is asked for.
    """

    def __init__(self, A: Operator, L: Operator, gamma: float) -> None:
        self.A, self.L, self.gamma, self.comm = A, L, gamma, A.comm
        self.rows, self.local_rows = A.rows + L.rows, A.local_rows + L.local_rows
        self.cols, self.local_cols, self.col_range = A.cols, A.local_cols, A.col_range
        self.top = slice(0, A.local_rows)
        self.bottom = slice(A.local_rows, None)
        self._owned: list[Any] = []
        self._scatter: Any = None
        self._operator: Operator | None = None
        self.eps = max(A.eps, L.eps)

    @cached_property
    def mat(self) -> Mat:
        A, L = self.A.mat, self.L.mat
        alike = has_entries(A) and has_entries(L) and is_dense(A) == is_dense(L)
        # One matrix exchanges its ghost values once, and a nest adds reductions of its own.
        mat = self._joined() if alike else self._nested()
        self._operator = Operator(mat)
        self._owned += [mat, self._operator]
        return mat

    def _joined(self) -> Mat:
        A, L, comm = self.A.mat, self.L.mat, self.comm
        shape = (self.rows, self.cols)
        if is_dense(A):
            rows = np.vstack([local_dense(A), self.gamma * local_dense(L)])
            return from_local_rows(rows, shape, comm, self.local_cols)
        rows = sp.vstack([local_rows(A), self.gamma * local_rows(L)])
        if moved := regroup_rows(rows, self.col_range, comm):
            rows, sources = moved
            self._views = [array_view(n, self.rows, comm) for n in (self.local_rows, len(sources))]
            indices = PETSc.IS().createGeneral(sources.astype(INDEX), comm=comm)
            self._scatter = PETSc.Scatter().create(self._views[0], indices, self._views[1], None)
            self._owned += [indices, self._scatter, *self._views]
        return from_local_rows(rows, shape, comm, self.local_cols)

    def _nested(self) -> Mat:
        # Not every matrix type has the fused products that a nest uses, but a shell does.
        upper = self.A.mat
        if not has_entries(upper):
            upper = scaled_copy(upper, 1.0)
            self._owned.append(upper)
        self._owned.append(scaled_copy(self.L.mat, self.gamma))
        nest = PETSc.Mat().createNest([[upper], [self._owned[-1]]], comm=self.comm)
        nest.assemble()
        return nest

    def stack(self, upper: Array | float, lower: Array | float) -> Array:
        stacked = np.empty(self.local_rows)
        stacked[self.top], stacked[self.bottom] = upper, lower
        return stacked

    def reorder(self, b: Array) -> Array:
        """The stacked vector b, laid out like the rows of `mat`."""
        if self._scatter is None:
            return b
        (source, target), moved = self._views, np.empty(self.mat.getLocalSize()[0])
        return call_on_arrays(self._scatter.scatter, source, target, b, moved)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if self._operator is not None and self._scatter is None:
            return self._operator.apply(x, out)
        out = np.empty(self.local_rows) if out is None else out
        self.A.apply(x, out[self.top])
        self.L.apply(x, out[self.bottom])
        out[self.bottom] *= self.gamma
        return out

    def apply_t(self, y: Array) -> Array:
        if self._operator is not None:
            return self._operator.apply_t(self.reorder(y))
        return self.A.apply_t(y[self.top]) + self.gamma * self.L.apply_t(y[self.bottom])

    def apply_gram(self, x: Array) -> Array:
        return self.apply_t(self.apply(x))

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()
