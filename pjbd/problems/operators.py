"""The named operators: identity, diff1, diff2, grad:NXxNY[xNZ] and diff2:NXxNY[xNZ]."""

import re
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, Array, Comm, Mat
from pjbd.problems.capacity import check_capacity

STENCILS = {"identity": (1.0,), "diff1": (1.0, -1.0), "diff2": (1.0, -2.0, 1.0)}
# These stack a stencil along each axis of a grid.
ON_GRIDS = {"grad": STENCILS["diff1"], "diff2": STENCILS["diff2"]}


def is_named(text: str) -> bool:
    """Whether `text` is meant as a named operator; a malformed grid is refused later."""
    return text in STENCILS or text.startswith(tuple(f"{kind}:" for kind in ON_GRIDS))


def grid_shape(name: str) -> tuple[int, ...] | None:
    """The grid of `grad:`, `diff2:` or `grid:NXxNY[xNZ]`, and None for any other name."""
    kind, colon, sizes = name.partition(":")
    if kind not in (*ON_GRIDS, "grid") or not colon:
        return None
    if not re.fullmatch(r"[0-9]{1,18}(x[0-9]{1,18}){1,2}", sizes):
        raise InputError(f"{name!r} needs two or three whole sizes, as in {kind}:96x72")
    shape = tuple(int(size) for size in sizes.split("x"))
    if prod(shape) < 2:
        raise InputError(f"{name!r} needs positive sizes and at least two grid points")
    return shape


def named_operator(name: str, n: int, comm: Comm, local_cols: int | None = None) -> Mat:
    """Collective. The operator with n columns, its rows split evenly over the ranks."""
    if not is_named(name):
        choices = [*STENCILS, *(f"{kind}:NXxNY[xNZ]" for kind in ON_GRIDS)]
        raise InputError(f"{name!r} is not one of {', '.join(choices)}")
    grid = grid_shape(name)
    shape, stencil = (grid, ON_GRIDS[name.partition(":")[0]]) if grid else ((n,), STENCILS[name])
    if prod(shape) != n:
        raise InputError(f"{name} has {prod(shape)} grid points, but A has {n} columns")
    width = len(stencil)
    p = sum(edge_counts(shape, width))
    if p < 1:
        lacking = "points along an axis" if grid else f"columns, and A has {n}"
        raise InputError(f"{name} needs at least {width} {lacking}")
    check_capacity(name, max(n, p), p * width, comm)
    columns = _runs(shape, width, *owned_range(p, comm))
    return from_local_rows(_stencil_rows(stencil, columns, n), (p, n), comm, local_cols)


def edge_counts(shape: tuple[int, ...], width: int = 2) -> list[int]:
    """How many rows each axis gives to `grad`, or to a stencil of another `width`."""
    return [prod(shape) // size * max(size - width + 1, 0) if size else 0 for size in shape]


def _runs(shape: tuple[int, ...], width: int, start: int, stop: int) -> Array:
    """The `width` grid points that each of the rows from `start` to `stop` joins."""
    blocks, first = [np.empty((0, width), INDEX)], 0
    for axis, count in enumerate(edge_counts(shape, width)):
        row = np.arange(max(start - first, 0), min(stop - first, count), dtype=INDEX)
        first += count
        if row.size:
            stride = prod(shape[axis + 1 :])
            # Each finished line along the axis leaves out its last layers of points.
            point = row + row // ((shape[axis] - width + 1) * stride) * ((width - 1) * stride)
            blocks.append(point[:, None] + stride * np.arange(width, dtype=INDEX))
    return np.concatenate(blocks)


def _stencil_rows(stencil: tuple[float, ...], columns: Array, n: int) -> Any:
    count, width = columns.shape
    indptr = np.arange(count + 1) * width
    return sp.csr_matrix((np.tile(stencil, count), columns.ravel(), indptr), (count, n))
