"""PETSc matrices applied to NumPy arrays that hold each rank's entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pjbd.parallel.agree import gather_rows, norm, row_norms, total
from pjbd.parallel.assembly import is_dense, local_dense
from pjbd.parallel.joined_blocks import PRODUCTS_BEFORE, JoinedBlocks, gains_by_joining
from pjbd.parallel.layout import Layout
from pjbd.parallel.precision import EPS
from pjbd.parallel.products import products_of
from pjbd.parallel.runtime import MPI, Array, Comm, Mat, PETSc, Vec
from pjbd.parallel.scalars import COMPLEX, NATIVE, REAL, along, marked_type, to_petsc, width
from pjbd.parallel.shell import Map, block_maps

# Vectors in one call of an operator's own product with blocks, which every rank holds whole.
BLOCK = 32


def array_view(local: int, size: int, comm: Comm, dtype: np.dtype = REAL) -> Vec:
    """A Vec to place arrays in. Its own storage is never touched, so it takes no memory."""
    sizes = (width(dtype) * local, width(dtype) * size)
    return PETSc.Vec().createWithArray(np.empty(sizes[0], NATIVE), sizes, comm=comm)


def call_on_arrays(action: Callable[[Vec, Vec], None], x: Vec, y: Vec, a: Array, b: Array) -> Array:
    """Run `action(x, y)` with `a` and the contiguous `b` as storage, and return `b`."""
    placed = b
    if not a.dtype == b.dtype == NATIVE:
        a = to_petsc(a.astype(b.dtype, casting="safe", copy=False))
        placed = np.empty(len(b), NATIVE) if b.dtype == REAL else to_petsc(b)
    x.placeArray(a)
    y.placeArray(placed)
    try:
        action(x, y)
    except PETSc.Error as error:
        # Newer petsc4py wraps what an operator or preconditioner in Python has raised.
        if error.__cause__ is None:
            raise
        raise error.__cause__ from error.__cause__.__cause__
    finally:
        x.resetArray()
        y.resetArray()
    if placed is not b and b.dtype == REAL:
        b[:] = placed.real
    return b


class LinearMap(ABC):
    local_rows: int
    dtype: np.dtype

    @abstractmethod
    def apply(self, x: Array, out: Array | None = None) -> Array: ...

    def apply_block(self, block: Array) -> Array:
        """The product with each vector in the rows of `block`."""
        images = np.empty((len(block), self.local_rows), self.dtype)
        for x, image in zip(block, images, strict=True):
            self.apply(x, image)
        return images


class Operator(Layout, LinearMap):
    """Products with a Mat, which stays the caller's. All methods are collective.

    Here and in all that builds on it, ᵀ and `_t` stand for the conjugate transpose.
    """

    eps = EPS  # The relative error of a product.
    has_rows = True  # Its left vectors have entries, and `dual` leaves them as they are.

    def __init__(self, mat: Mat, dtype: np.dtype = REAL) -> None:
        super().__init__(mat, dtype)
        self.mat, self.products = mat, products_of(mat)
        self._block_map, self._block_map_t = block_maps(mat)
        self._right = array_view(self.local_cols, self.cols, self.comm, dtype)
        self._left = array_view(self.local_rows, self.rows, self.comm, dtype)
        # PETSc makes the one product of the other, except for a shell in Python.
        python = NATIVE != REAL and mat.getType() == "python"
        self._plain_transpose = python and not hasattr(mat.getPythonContext(), "multHermitian")
        self._made = 0
        self.joined: JoinedBlocks | None = None

    def _multiplier(self) -> Mat | JoinedBlocks:
        """What makes the next product. The Mat must not change while the operator lives."""
        self._made += 1
        if self._made == PRODUCTS_BEFORE and gains_by_joining(self.mat):
            self.joined = JoinedBlocks(self.mat)
        return self.joined or self.mat

    def apply(self, x: Array, out: Array | None = None) -> Array:
        self.products.count(plain=1)
        out = np.empty(self.local_rows, self.dtype) if out is None else out
        return call_on_arrays(self._multiplier().mult, self._right, self._left, x, out)

    def apply_t(self, y: Array, out: Array | None = None) -> Array:
        self.products.count(transposed=1)
        out = np.empty(self.local_cols, self.dtype) if out is None else out
        if self._plain_transpose:
            call_on_arrays(self.mat.multTranspose, self._left, self._right, y.conj(), out)
            return np.conjugate(out, out=out)
        return call_on_arrays(self._multiplier().multHermitian, self._left, self._right, y, out)

    def apply_block(self, block: Array) -> Array:
        if self._block_map and len(block) > 1:
            return self._in_blocks(self._block_map, block, transposed=False)
        if self._whole_rows(block):
            self.products.count(plain=len(block))
            return gather_rows(self.comm, block.T).T @ local_dense(self.mat, self.dtype).T
        return super().apply_block(block)

    def apply_t_block(self, block: Array) -> Array:
        if self._block_map_t and len(block) > 1:
            return self._in_blocks(self._block_map_t, block, transposed=True)
        if self._whole_rows(block):
            self.products.count(transposed=len(block))
            whole = total(self.comm, along(block, local_dense(self.mat, self.dtype).T))
            return np.ascontiguousarray(whole[:, slice(*self.col_range)])
        images = np.empty((len(block), self.local_cols), self.dtype)
        for y, image in zip(block, images, strict=True):
            self.apply_t(y, image)
        return images

    def apply_gram_block(self, block: Array) -> Array:
        """The products with MᵀM, as two with M."""
        if self._whole_rows(block) or self._block_map or self._block_map_t:
            return self.apply_t_block(self.apply_block(block))
        images, between = np.empty(block.shape, self.dtype), np.empty(self.local_rows, self.dtype)
        for x, image in zip(block, images, strict=True):
            self.apply_t(self.apply(x, between), image)
        return images

    def dual(self, Y: Array) -> Array:
        """For a left vector or rows of them: `along(y, dual(Y))` sums to their inner products."""
        return Y

    def length(self, y: Array) -> float:
        """That of a left vector."""
        return norm(self.comm, y)

    def lengths(self, Y: Array) -> Array:
        return row_norms(self.comm, Y)

    def _in_blocks(self, action: Map, block: Array, transposed: bool) -> Array:
        images = np.empty((len(block), self.local_shape[transposed]), self.dtype)
        for first in range(0, len(block), BLOCK):
            part = block[first : first + BLOCK].astype(self.dtype, copy=False)
            self.products.count(*((0, len(part)) if transposed else (len(part), 0)))
            images[first : first + BLOCK] = action(part)
        return images

    def _whole_rows(self, block: Array) -> bool:
        """Whether one call of BLAS can serve the block, which is no larger than a rank's rows."""
        return is_dense(self.mat) and 1 < len(block) <= self.rows // self.comm.size

    def destroy(self) -> None:
        if self.joined:
            self.joined.destroy()
        self._right.destroy()
        self._left.destroy()


def has_imaginary_part(mat: Mat) -> bool:
    """Collective. Whether some of the Mat's own scalars have one, however small."""
    if NATIVE == REAL:
        return False
    operator = Operator(mat, COMPLEX)
    image = operator.apply(operator.random_right(0).real)
    operator.destroy()
    return bool(operator.comm.allreduce(bool(image.imag.any()), MPI.LOR))


def scalar_type(*mats: Mat) -> np.dtype:
    """Collective. The type of the vectors that go with these matrices."""
    found = any(marked_type(mat) == COMPLEX or has_imaginary_part(mat) for mat in mats)
    return COMPLEX if found else REAL
