"""Products with a square sparse matrix, which goes over to a faster format once that pays."""

import numpy as np

from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, Mat

# In PETSc's sliced ELLPACK format, products with rows of uneven length take up to a third less
# time. Only a run with so many products repays the conversion, and the memory of a second copy.
PRODUCTS_BEFORE = 300


class RepeatedProduct:
    """`matrix` stays the caller's. Methods are collective."""

    def __init__(self, matrix: Mat, dtype: np.dtype) -> None:
        self._operator, self._sliced = Operator(matrix, dtype), None

    def __call__(self, X: Array) -> Array:
        """For each row."""
        operator = self._operator
        if not (self._sliced or operator.joined) and operator.products.plain >= PRODUCTS_BEFORE:
            # On several ranks the conversion takes its source apart, so it gets a copy.
            self._sliced = operator.mat.duplicate(copy=True).convert("sell")
            self._operator = Operator(self._sliced, operator.dtype)
            operator.destroy()
        return self._operator.apply_block(X)

    def destroy(self) -> None:
        self._operator.destroy()
        if self._sliced is not None:
            self._sliced.destroy()
