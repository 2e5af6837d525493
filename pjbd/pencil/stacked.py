"""The stacked operator C = [A; γL]."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.parallel.agree import norm
from pjbd.parallel.assembly import from_local_rows, has_entries, is_dense, local_entries
from pjbd.parallel.cleanup import Owner
from pjbd.parallel.operator import LinearMap, Operator
from pjbd.parallel.runtime import Array, Mat
from pjbd.parallel.shell import shell


class Stacked(LinearMap, Owner):
    """In a stacked vector each rank holds its rows of A, then its rows of L. Collective.

    `mat` is C for LSQR. If both matrices are sparse or both dense, it is a copy of them. It is
    made only when it is asked for.
    """

    def __init__(self, A: Operator, L: Operator, gamma: float) -> None:
        self.A, self.L, self.gamma, self.comm = A, L, gamma, A.comm
        self.rows, self.local_rows = A.rows + L.rows, A.local_rows + L.local_rows
        self.cols, self.local_cols, self.col_range = A.cols, A.local_cols, A.col_range
        self.top = slice(0, A.local_rows)
        self.bottom = slice(A.local_rows, None)
        self._operator: Operator | None = None
        self.eps, self.dtype = max(A.eps, L.eps), A.dtype
        self.has_rows = A.has_rows and L.has_rows

    @cached_property
    def mat(self) -> Mat:
        A, L = self.A.mat, self.L.mat
        shape = (self.rows, self.cols)
        if has_entries(A) and has_entries(L) and is_dense(A) == is_dense(L):
            # One matrix exchanges its ghost values once.
            mat = from_local_rows(self._joined_rows(), shape, self.comm, self.local_cols)
            self._operator = self.adopt(Operator(mat, self.dtype))
        else:
            local = (self.local_rows, self.local_cols)
            mat = shell(self.apply, self.apply_t, local, shape, self.comm, self.dtype)
        return self.adopt(mat)

    def _joined_rows(self) -> Any:
        dtype = self.dtype
        blocks = [local_entries(self.A.mat, dtype), self.gamma * local_entries(self.L.mat, dtype)]
        return np.vstack(blocks) if is_dense(self.A.mat) else sp.vstack(blocks)

    def count_joined(self, plain: int = 0, transposed: int = 0) -> None:
        """If `mat` is a copy, count these products with it as products with A and with L."""
        for M in (self.A, self.L) if self._operator is not None else ():
            M.products.count(plain, transposed)

    def stack(self, upper: Array | float, lower: Array | float) -> Array:
        stacked = np.empty(self.local_rows, self.dtype)
        stacked[self.top], stacked[self.bottom] = upper, lower
        return stacked

    def length(self, y: Array) -> float:
        if self.has_rows:
            return norm(self.comm, y)
        return float(np.hypot(self.A.length(y[self.top]), self.L.length(y[self.bottom])))

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if self._operator is not None:
            self.count_joined(plain=1)
            return self._operator.apply(x, out)
        out = np.empty(self.local_rows, self.dtype) if out is None else out
        self.A.apply(x, out[self.top])
        self.L.apply(x, out[self.bottom])
        out[self.bottom] *= self.gamma
        return out

    def apply_t(self, y: Array) -> Array:
        if self._operator is not None:
            self.count_joined(transposed=1)
            return self._operator.apply_t(y)
        return self.A.apply_t(y[self.top]) + self.gamma * self.L.apply_t(y[self.bottom])

    def apply_gram(self, x: Array) -> Array:
        return self.apply_t(self.apply(x))

    def apply_gram_block(self, X: Array) -> Array:
        return np.reshape([self.apply_gram(x) for x in X], X.shape)
