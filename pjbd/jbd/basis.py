"""Distributed blocks of vectors, with the few operations that the process needs."""

from typing import Any

import numpy as np

from pjbd.parallel.operator import Operator
from pjbd.parallel.runtime import Array, PETSc, SLEPc
from pjbd.parallel.scalars import NATIVE, REAL

# Entries of each vector that are rotated at a time: all vectors' then stay in the cache.
ROTATED = 2048
# Vectors that fill a basis take their random streams from here on, clear of the drivers' own.
FRESH_STREAMS = 1 << 40


class Block:
    """Vectors in the rows of a local array; it grows when it is full."""

    def __init__(self, local_length: int, dtype: np.dtype = REAL) -> None:
        self._store = np.empty((0, local_length), dtype)
        self.size = 0

    @property
    def vectors(self) -> Array:
        return self._store[: self.size]

    def _allocate(self, capacity: int) -> Array:
        return np.empty((capacity, self._store.shape[1]), self._store.dtype)

    def reserve(self, capacity: int) -> None:
        if capacity > len(self._store):
            vectors, self._store = self.vectors, self._allocate(capacity)
            self._store[: self.size] = vectors

    def append(self, vector: Array, factor: float = 1.0) -> None:
        if self.size == len(self._store):
            self.reserve(2 * self.size + 8)
        np.multiply(vector, factor, out=self._store[self.size])
        self.size += 1

    def extend(self, vectors: Array) -> None:
        self.reserve(self.size + len(vectors))
        self._store[self.size : self.size + len(vectors)] = vectors
        self.size += len(vectors)

    def rotate(self, first: int, combinations: Array) -> None:
        """Replace the vectors from `first` on by the combinations in the rows of the matrix."""
        kept, count = combinations.shape
        for start in range(0, self._store.shape[1], ROTATED):
            part = self._store[first : first + count, start : start + ROTATED]
            part[:kept] = combinations @ part
        self.size = first + kept


class Basis(Block):
    """A block in SLEPc's BV, laid out like the columns of `layout`. Methods are collective.

    `vectors` looks into SLEPc's memory, so it must not be kept beyond `clear` or `destroy`. A BV
    knows only PETSc's own scalars: with entries of the other kind, this is a plain block.
    """

    def __init__(self, layout: Operator) -> None:
        super().__init__(layout.local_cols, layout.dtype)
        self._layout = layout
        self._stores: list[Any] = []  # The last is in use; older ones may still be looked into.

    def _allocate(self, capacity: int) -> Array:
        layout = self._layout
        if layout.dtype != NATIVE:
            return super()._allocate(capacity)
        store = SLEPc.BV().create(layout.comm)
        self._stores.append(store)
        store.setSizes((layout.local_cols, layout.cols), capacity)
        store.setType("mat")
        matrix = store.getMat()
        rows = matrix.getDenseArray().T if layout.local_cols else super()._allocate(capacity)
        store.restoreMat(matrix)
        return rows

    def rotate(self, first: int, combinations: Array) -> None:
        if not self._stores:
            return super().rotate(first, combinations)
        kept, count = combinations.shape
        if kept:
            padded = np.zeros((first + count, first + count), NATIVE)
            padded[first:, first : first + kept] = combinations.T
            small = PETSc.Mat().createDense(padded.shape, comm=PETSc.COMM_SELF)
            small.setUp()
            small.getDenseArray()[...] = padded
            self._stores[-1].setActiveColumns(first, first + count)
            self._stores[-1].multInPlace(small, first, first + kept)
            small.destroy()
        self.size = first + kept

    def clear(self) -> None:
        """Drop the vectors and their memory."""
        self._store, self.size = np.empty((0, self._layout.local_cols), self._layout.dtype), 0
        while self._stores:
            self._stores.pop().destroy()

    def destroy(self) -> None:
        self.clear()
