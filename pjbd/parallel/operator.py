"""PETSc matrices applied to NumPy arrays that hold each rank's entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pjbd.parallel.agree import gather_rows, total
from pjbd.parallel.assembly import is_dense, local_dense
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array, Comm, Mat, PETSc, Vec, comm_of


def array_view(local: int, size: int, comm: Comm) -> Vec:
    """A Vec to place arrays in. Its own storage is never touched, so it takes no memory."""
    return PETSc.Vec().createWithArray(np.empty(local), (local, size), comm=comm)


def call_on_arrays(action: Callable[[Vec, Vec], None], x: Vec, y: Vec, a: Array, b: Array) -> Array:
    """Run `action(x, y)` with the contiguous arrays `a` and `b` as storage, and return `b`."""
    x.placeArray(a)
    y.placeArray(b)
    try:
        action(x, y)
    finally:
        x.resetArray()
        y.resetArray()
    return b


class LinearMap(ABC):
    local_rows: int

    @abstractmethod
    def apply(self, x: Array, out: Array | None = None) -> Array: ...

    def apply_block(self, block: Array) -> Array:
        """The product with each vector in the rows of `block`."""
        images = np.empty((len(block), self.local_rows))
        for x, image in zip(block, images, strict=True):
            self.apply(x, image)
        return images


class Operator(LinearMap):
    """Products with a Mat, which stays the caller's. All methods are collective."""

    eps = EPS  # The relative error of a product.

    def __init__(self, mat: Mat) -> None:
        self.mat = mat
        self.comm = comm_of(mat)
        self.rows, self.cols = mat.getSize()
        self.local_rows, self.local_cols = mat.getLocalSize()
        self.row_range: tuple[int, int] = mat.getOwnershipRange()
        self.col_range: tuple[int, int] = mat.getOwnershipRangeColumn()
        self._right = array_view(self.local_cols, self.cols, self.comm)
        self._left = array_view(self.local_rows, self.rows, self.comm)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        out = np.empty(self.local_rows) if out is None else out
        return call_on_arrays(self.mat.mult, self._right, self._left, x, out)

    def apply_t(self, y: Array, out: Array | None = None) -> Array:
        out = np.empty(self.local_cols) if out is None else out
        return call_on_arrays(self.mat.multTranspose, self._left, self._right, y, out)

    def apply_block(self, block: Array) -> Array:
        if self._whole_rows(block):
            return gather_rows(self.comm, block.T).T @ local_dense(self.mat).T
        return super().apply_block(block)

    def apply_t_block(self, block: Array) -> Array:
        if self._whole_rows(block):
            whole = total(self.comm, block @ local_dense(self.mat))
            return np.ascontiguousarray(whole[:, slice(*self.col_range)])
        images = np.empty((len(block), self.local_cols))
        for y, image in zip(block, images, strict=True):
            self.apply_t(y, image)
        return images

    def apply_gram_block(self, block: Array) -> Array:
        """The products with MᵀM, as two with M."""
        if self._whole_rows(block):
            return self.apply_t_block(self.apply_block(block))
        images, between = np.empty_like(block), np.empty(self.local_rows)
        for x, image in zip(block, images, strict=True):
            self.apply_t(self.apply(x, between), image)
        return images

    def _whole_rows(self, block: Array) -> bool:
        """Whether one call of BLAS can serve the block, which is no larger than a rank's rows."""
        return is_dense(self.mat) and 1 < len(block) <= self.rows // self.comm.size

    def destroy(self) -> None:
        self._right.destroy()
        self._left.destroy()
