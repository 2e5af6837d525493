"""Built-in pairs whose generalized singular values are known in closed form."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from pjbd.errors import InputError
from pjbd.parallel.assembly import from_local_rows
from pjbd.parallel.layout import owned_range
from pjbd.parallel.runtime import INDEX, Array, Comm, Mat
from pjbd.problems.capacity import check_built_in, check_capacity
from pjbd.problems.operators import edge_counts, grid_shape, named_operator
from pjbd.validation import check_choice, check_integer

# A = I − LᵀL / 20 is positive definite, since the eigenvalues of LᵀL stay below 12.
GRID_DAMPING = 20


@dataclass(frozen=True)
class KnownPair:
    name: str
    A: Mat
    L: Mat
    extreme_values: Callable[[int, bool], Array] = field(repr=False)

    def known(self, k: int, which: str = "largest") -> Array:
        """The k extreme finite nonzero values, most extreme first; all of them if fewer exist."""
        check_integer("k", k, 1)
        check_choice("which", which, ("largest", "smallest"))
        return self.extreme_values(k, which == "largest")


def build_pair(spec: str, comm: Comm) -> KnownPair:
    """Collective. The pair `a1[:N]`, `a2[:N]` or `grid:NXxNY[xNZ]`; each rank builds its rows."""
    kind = spec.partition(":")[0]
    if kind == "a1":
        return _a1(spec, problem_order(spec, default=10000, least=1), comm)
    if kind == "a2":
        return _a2(spec, problem_order(spec, default=800, least=8), comm)
    shape = grid_shape(spec) if kind == "grid" else None
    if shape is None:
        raise InputError(f"unknown problem {spec!r}: choose a1[:N], a2[:N] or grid:NXxNY[xNZ]")
    return _grid(spec, shape, comm)


def problem_order(spec: str, default: int, least: int) -> int:
    kind, colon, text = spec.partition(":")
    if not colon:
        return default
    if not re.fullmatch(r"[0-9]{1,18}", text) or int(text) < least:
        raise InputError(f"{spec!r} needs a whole size of at least {least}, as in {kind}:{default}")
    return int(text)


def _extreme_indices(n: int, k: int, from_start: bool) -> Array:
    steps = np.arange(min(k, n))
    return steps if from_start else n - 1 - steps


def _sines(c: Array) -> Array:
    return np.sqrt((1 - c) * (1 + c))


def _ratios(cosines: Callable[[int, Array], Array], n: int, k: int, largest: bool) -> Array:
    c = cosines(n, _extreme_indices(n, k, largest))
    return c / _sines(c)


def _a1_cosines(n: int, i: Array) -> Array:
    return (n - i) / (2 * n)


def _a1(name: str, n: int, comm: Comm) -> KnownPair:
    """A = diag(c) D and L = diag(s) D, with D = diag(linspace(1, 1e5, n))."""
    check_built_in("a1", (n,), lambda size: (2 * size[0], 2 * size[0]), comm)
    check_capacity(name, n, 2 * n, comm)
    i = np.arange(*owned_range(n, comm))
    c = _a1_cosines(n, i)
    d = 1 + (1e5 - 1) * i / max(n - 1, 1)
    indptr = np.arange(i.size + 1)
    A, L = (
        from_local_rows(sp.csr_matrix((factor * d, i, indptr), (i.size, n)), (n, n), comm)
        for factor in (c, _sines(c))
    )
    return KnownPair(name, A, L, partial(_ratios, _a1_cosines, n))


def _a2_cosines(n: int, i: Array) -> Array:
    """0.99, 0.98, 0.97, then evenly from 0.96 to 0.04, then 0.03, 0.02, 0.01."""
    return np.interp(i, [0, 3, n - 4, n - 1], [0.99, 0.96, 0.04, 0.01])


def _a2(name: str, n: int, comm: Comm) -> KnownPair:
    """A = diag(c) Wᵀ D and L = diag(s) Wᵀ D, with W orthogonal and D = diag(linspace(1, 10, n))."""
    check_built_in("a2", (n,), lambda size: (2 * size[0], 2 * size[0] ** 2), comm)
    check_capacity(name, n, n * n, comm)
    i = np.arange(*owned_range(n, comm))
    c = _a2_cosines(n, i)
    # Wᵢⱼ = 2 sin(2ijπ / (2n+1)) / √(2n+1). Reducing ij first keeps W orthogonal to rounding.
    period = 2 * n + 1
    wave = 2 / np.sqrt(period) * np.sin(2 * np.pi / period * np.arange(period))
    rows = wave[np.outer(i + 1, np.arange(1, n + 1)) % period]
    rows *= np.linspace(1, 10, n)
    A, L = (from_local_rows(factor[:, None] * rows, (n, n), comm) for factor in (c, _sines(c)))
    return KnownPair(name, A, L, partial(_ratios, _a2_cosines, n))


def _grid_sizes(shape: tuple[int, ...]) -> tuple[int, int]:
    """m + p, and the entries of A and L."""
    n, p = prod(shape), sum(edge_counts(shape))
    return n + p, n + 4 * p


def _grid(name: str, shape: tuple[int, ...], comm: Comm) -> KnownPair:
    check_built_in("grid", shape, _grid_sizes, comm)
    n, (rows, entries) = prod(shape), _grid_sizes(shape)
    check_capacity(name, max(n, rows - n), entries, comm)
    A = from_local_rows(_smoother_rows(shape, *owned_range(n, comm)), (n, n), comm)
    L = named_operator(name.replace("grid", "grad"), n, comm)
    return KnownPair(name, A, L, partial(_grid_values, shape))


def _smoother_rows(shape: tuple[int, ...], start: int, stop: int) -> Any:
    """Rows of I − LᵀL / 20: 1/20 for each neighbour, and on the diagonal what is left of 1."""
    point = np.arange(start, stop, dtype=INDEX)
    strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
    centre = len(shape)
    present = np.ones((point.size, 2 * centre + 1), bool)
    for axis, (size, stride) in enumerate(zip(shape, strides, strict=True)):
        position = point // stride % size
        present[:, axis] = position > 0
        present[:, -1 - axis] = position < size - 1
    offsets = np.array([*(-stride for stride in strides), 0, *reversed(strides)], INDEX)
    counts = present.sum(axis=1)
    values = np.full(present.shape, 1 / GRID_DAMPING)
    values[:, centre] = 1 - (counts - 1) / GRID_DAMPING
    indptr = np.concatenate([[0], np.cumsum(counts)])
    columns = (point[:, None] + offsets)[present]
    return sp.csr_matrix((values[present], columns, indptr), (point.size, prod(shape)))


def _grid_values(shape: tuple[int, ...], k: int, largest: bool) -> Array:
    """σ = (1 − λ/20) / √λ falls as λ = Σ 4 sin²(π jₐ / 2Nₐ) grows; λ = 0 is left out."""
    # The extreme sums take only extreme terms, so each axis keeps k + 1 candidates.
    sums = np.zeros(1)
    for size in shape:
        terms = 4 * np.sin(np.pi * _extreme_indices(size, k + 1, largest) / (2 * size)) ** 2
        sums = np.sort(np.add.outer(sums, terms), axis=None)[:: 1 if largest else -1][: k + 1]
    eigenvalues = sums[sums > 0][:k]
    return (1 - eigenvalues / GRID_DAMPING) / np.sqrt(eigenvalues)
