"""Matrix-free PETSc matrices from functions on each rank's entries."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pjbd.parallel.runtime import Array, Comm, Mat, PETSc, Vec
from pjbd.parallel.scalars import COMPLEX, from_petsc, mark_complex, to_petsc, width

Map = Callable[[Array], Array]

_BLOCK_MAPS = "pjbd_block_maps"


def call_on_vecs(action: Map, x: Vec, y: Vec, dtype: np.dtype) -> None:
    y.array[:] = to_petsc(np.asarray(action(from_petsc(x.array_r, dtype)), dtype))


class _Context:
    def __init__(self, apply: Map, apply_t: Map, dtype: np.dtype, owned: Sequence[Any]) -> None:
        self.apply, self.apply_t, self.dtype, self.owned = apply, apply_t, dtype, owned

    def mult(self, _: Mat, x: Vec, y: Vec) -> None:
        call_on_vecs(self.apply, x, y, self.dtype)

    def multHermitian(self, _: Mat, x: Vec, y: Vec) -> None:
        call_on_vecs(self.apply_t, x, y, self.dtype)

    # Only a real PETSc calls this.
    multTranspose = multHermitian

    def destroy(self, _: Mat) -> None:
        for item in self.owned:
            item.destroy()


def shell(
    apply: Map,
    apply_t: Map,
    local: tuple[int, int],
    shape: tuple[int, int],
    comm: Comm,
    dtype: np.dtype,
    owned: Sequence[Any] = (),
) -> Mat:
    """Collective. `local` is this rank's share of `shape`, and `apply_t` the adjoint.

    What is `owned` is destroyed with the Mat.
    """
    sizes = [[width(dtype) * count for count in axis] for axis in zip(local, shape, strict=True)]
    mat = PETSc.Mat().createPython(sizes, _Context(apply, apply_t, dtype, owned), comm=comm)
    mat.setUp()
    if dtype == COMPLEX:
        mark_complex(mat)
    return mat


def note_block_maps(mat: Mat, apply: Map | None, apply_t: Map | None) -> None:
    """Record the functions, if there are any, that multiply all rows of a block at once."""
    mat.setAttr(_BLOCK_MAPS, (apply, apply_t))


def block_maps(mat: Mat) -> tuple[Map | None, Map | None]:
    return mat.getAttr(_BLOCK_MAPS) or (None, None)


def by_parts(real_map: Map) -> Map:
    """The same map for complex vectors."""
    return lambda x: real_map(x.real.copy()) + 1j * real_map(x.imag.copy())
