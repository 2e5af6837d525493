"""The CHOLMOD that PETSc is linked to, for what PETSc does not pass on.

That is the two halves of a solve, the last columns of a factor, and entries of either kind on
any build. The structures are declared as far as they are used, which is alike in versions 3 to 5.
"""

import ctypes
from contextlib import suppress
from ctypes import byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import get_lapack_funcs

from pjbd.parallel.environment.petsc_features import c_array, symbol, without_openmp_teams
from pjbd.parallel.runtime import Array
from pjbd.parallel.scalars import COMPLEX

KNOWN_VERSIONS = 3, 4, 5
CALLS = (
    "version start analyze_p copy_factor factorize super_numeric change_factor resymbol solve2 "
    "free_factor free_dense finish"
)
# CHOLMOD's codes: for the kind of factor, and for the systems LDLᵀ, LD and Lᵀ.
SIMPLICIAL, AUTOMATIC, SUPERNODAL = 0, 1, 2
WHOLE, FORWARD, BACKWARD = 1, 2, 5
# The figures that the minimum degree ordering reports, and the place of those below the diagonal.
AMD_FIGURES, AMD_ENTRIES = 20, 9
# Supernodes of up to so many columns are merged if that adds no more than these shares of zeros.
# This is looser than the defaults, leaves fewer calls of BLAS, and saves a fifth of the time.
MERGED_COLUMNS, MERGED_ZEROS = (8, 32, 64), (0.9, 0.3, 0.05)
# Entries in a column up to which the solves are faster by about a third once the supernodes are
# taken apart, and the zeros that pad them are dropped.
SHORT_COLUMNS = 100
# Beyond so many, as in a solid mesh, nested dissection saves more time than it takes.
LONG_COLUMNS = 200


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class _Common(ctypes.Structure):
    _fields_ = _fields(
        (c_double, "dbound grow0 grow1"),
        (c_size_t, "grow2 maxrank"),
        (c_double, "supernodal_switch"),
        (c_int, "supernodal final_asis final_super final_ll final_pack final_monotonic resymbol"),
        (c_double * 3, "zrelax"),
        (c_size_t * 3, "nrelax"),
        (c_int, "zomplex upper quick_return_if_not_posdef binary print precise try_catch"),
        (c_void_p, "error_handler"),
        (c_int, "nmethods current selected"),
        (c_double * 210, "methods"),
        (c_int, "postorder"),
        (c_double * 1024, "rest"),  # Ten times what any version has.
    )


class _Sparse(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "nrow ncol nzmax"),
        (c_void_p, "p i nz x z"),
        (c_int, "stype itype xtype dtype sorted packed"),
    )


class _Dense(ctypes.Structure):
    _fields_ = _fields((c_size_t, "nrow ncol nzmax d"), (c_void_p, "x z"), (c_int, "xtype dtype"))


class _Factor(ctypes.Structure):
    _fields_ = _fields(
        (c_size_t, "n minor"),
        (c_void_p, "Perm ColCount IPerm"),
        (c_size_t, "nzmax"),
        (c_void_p, "p i x z nz next prev"),
        (c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        (c_void_p, "super pi px s"),
    )


@cache
def has_cholmod() -> bool:
    """Whether it can be called, and its defaults lie where the structures here expect them."""
    if not (symbol("camd_order") and all(symbol(f"cholmod_{name}") for name in CALLS.split())):
        return False
    symbol("cholmod_start")(byref(common := _Common()))
    expected = (common.supernodal_switch, common.print, common.postorder) == (40, 3, 1)
    return expected and symbol("cholmod_version")(None) // 1000 in KNOWN_VERSIONS


def _indices(address: int, count: int) -> Array:
    return c_array(address, count, np.intc)


def _xtype(array: Array) -> int:
    return 2 if array.dtype == COMPLEX else 1


def _pattern(rows: Any) -> tuple[Array, ...]:
    if rows.nnz > np.iinfo(np.intc).max:
        raise MemoryError
    return tuple(np.asarray(each, np.intc) for each in (rows.indptr, rows.indices))


def _wrapped(rows: Any) -> Any:
    """A reference to the Hermitian matrix, whose columns are the conjugates of its rows."""
    arrays = *_pattern(rows), np.ascontiguousarray(rows.data.conj())
    if rows.dtype == COMPLEX:  # A pivot with any imaginary part would be refused.
        arrays[-1].imag[rows.indices == rows.tocoo().row] = 0
    p, i, x = (each.ctypes.data for each in arrays)
    matrix = _Sparse(*rows.shape, rows.nnz, p, i, None, x, stype=1, xtype=_xtype(rows), packed=True)
    vars(matrix)["arrays"] = arrays
    return byref(matrix)


def minimum_degree(pattern: Any, border: int = 0) -> tuple[Array, float]:
    """An order that has the first `border` columns last, and about the entries of its factor."""
    n, figures = pattern.shape[0], np.zeros(AMD_FIGURES)
    last, order = (np.arange(n) < border).astype(np.intc), np.empty(n, np.intc)
    arrays = *_pattern(pattern), order, figures, last
    p, i, found, info, sets = (c_void_p(each.ctypes.data) for each in arrays)
    if symbol("camd_order")(n, p, i, found, None, info, sets) < 0:
        raise MemoryError
    return order, figures[AMD_ENTRIES] + n


def bisection(pattern: Any) -> Array | None:
    """By METIS, if the build has it: 0 or 1 for a vertex of either half, and 2 between them."""
    if not (has_cholmod() and symbol("cholmod_bisect")):
        return None
    symbol("cholmod_start")(byref(common := _Common()))
    common.print, sides = 0, np.empty(pattern.shape[0], np.intc)
    arguments = _wrapped(pattern), None, c_size_t(0), True, c_void_p(sides.ctypes.data)
    size = symbol("cholmod_bisect")(*arguments, byref(common))
    symbol("cholmod_finish")(byref(common))
    return sides if size >= 0 else None


def _times_adjoint(lower: Array) -> Array:
    """LLᵀ. LAPACK has that product for an upper triangle, which L is when read backwards."""
    if not lower.size:
        return lower
    product = get_lapack_funcs("lauum", (lower,))(lower[::-1, ::-1])[0][::-1, ::-1]
    return product + np.tril(product, -1).conj().T


class Cholesky:
    """LLᵀ of Hermitian CSR matrices with one pattern, of which the lower triangle is read.

    The first `border` columns are eliminated last. Vectors are in rows, with their entries in the
    factor's `order`. With no border, a very thin factor is LDLᵀ and bears with a negative pivot,
    unless it is `strict`. Nothing is collective. A lack of memory or of indices is a MemoryError.
    """

    negative = 0  # The negative pivots outside the border.

    def __init__(self, pattern: Any, border: int, strict: bool, order: Array | None = None) -> None:
        """An earlier `order` for this pattern is kept as it is, which saves most of the work."""
        self._common = common = _Common()
        symbol("cholmod_start")(byref(common))
        common.print, common.quick_return_if_not_posdef = 0, True
        common.nrelax[:], common.zrelax[:] = MERGED_COLUMNS, MERGED_ZEROS
        common.supernodal = self._kind(bool(border) or strict)
        self._symbolic, self._numeric = c_void_p(), c_void_p()
        self._work, n = (c_void_p(), c_void_p(), c_void_p()), pattern.shape[0]
        common.postorder = order is None
        if border and order is None:
            order = self._bordered_order(pattern, border)
        given = None if order is None else c_void_p(order.ctypes.data)
        common.nmethods = order is not None  # Otherwise CHOLMOD tries its own orderings.
        self._symbolic = self._call("analyze_p", _wrapped(pattern), given, None, c_size_t(0))
        symbolic = _Factor.from_address(self._symbolic.value or 0)
        self.order = _indices(symbolic.Perm, n).copy()
        self.entries = float(_indices(symbolic.ColCount, n).sum(dtype=float))
        self.border = np.flatnonzero(self.order < border)  # Its places in the order.

    def _kind(self, strict: bool) -> int:
        return SUPERNODAL if strict else AUTOMATIC

    def _bordered_order(self, pattern: Any, border: int) -> Array:
        order, entries = minimum_degree(pattern, border)
        if entries > LONG_COLUMNS * len(order) and symbol("cholmod_metis"):
            inner = np.empty(len(order) - border, np.intc)
            arguments = None, c_size_t(0), False, c_void_p(inner.ctypes.data)
            with suppress(MemoryError):
                self._call("metis", _wrapped(pattern[border:, border:]), *arguments)
                order[:-border] = inner + border
        return order

    def _call(self, name: str, *arguments: Any) -> c_void_p:
        function = symbol(f"cholmod_{name}")
        function.restype = c_void_p if name in ("analyze_p", "copy_factor") else c_int
        if not (result := function(*arguments, byref(self._common))):
            raise MemoryError
        return c_void_p(result)

    def factorize(self, rows: Any) -> Array:
        """Returns the Schur complement on the border. Raises LinAlgError at a bad pivot.

        The identity takes the place of its factor, so that `forward` leaves there the right-hand
        side for the Schur complement, and `backward` starts from its solution.
        """
        self._call("free_factor", byref(self._numeric))
        self._numeric, matrix = self._call("copy_factor", self._symbolic), _wrapped(rows)
        with without_openmp_teams():
            self._call("factorize", matrix, self._numeric)
        factor = _Factor.from_address(self._numeric.value or 0)
        if factor.minor < factor.n:
            raise np.linalg.LinAlgError
        return self._finish(factor, matrix, np.zeros((len(self.border),) * 2, rows.dtype))

    def _finish(self, factor: _Factor, matrix: Any, corner: Array) -> Array:
        if factor.nsuper:
            self._take_corner(factor, corner)
        if factor.nsuper and self.entries < SHORT_COLUMNS * factor.n:
            self._call("change_factor", _xtype(corner), True, False, True, True, self._numeric)
            self._call("resymbol", matrix, None, c_size_t(0), True, self._numeric)
            _indices(factor.nz, factor.n)[self.border] = 1
        return _times_adjoint(np.tril(corner))

    def _take_corner(self, factor: _Factor, corner: Array) -> None:
        firsts, row_starts, starts = (
            _indices(address, factor.nsuper + 1) for address in (factor.super, factor.pi, factor.px)
        )
        rows, values = (
            _indices(factor.s, factor.ssize),
            c_array(factor.x, factor.xsize, corner.dtype),
        )
        places = np.full(factor.n, -1)
        places[self.border] = np.arange(len(self.border))
        for node in np.unique(np.searchsorted(firsts, self.border, "right") - 1):
            below = places[rows[row_starts[node] : row_starts[node + 1]]]
            columns = values[starts[node] : starts[node + 1]].reshape(-1, len(below))
            own, lower = np.flatnonzero(below[: len(columns)] >= 0), np.flatnonzero(below >= 0)
            corner.T[np.ix_(below[own], below[lower])] = columns[np.ix_(own, lower)]
            columns[own] = 0
            columns[own, own] = 1

    def forward(self, B: Array) -> Array:
        """L⁻¹ on each row of a contiguous array. The result is a new array."""
        return self._solve(FORWARD, B).copy()

    def backward(self, B: Array) -> Array:
        """The same for L⁻ᵀ, but the result is valid only until the next solve."""
        return self._solve(BACKWARD, B)

    def solve(self, B: Array) -> Array:
        """Both in one call, which is faster by a sixth. Its result is as short-lived."""
        return self._solve(WHOLE, B)

    def _solve(self, system: int, B: Array) -> Array:
        if not B.size:
            return B
        (count, n), (X, Y, E) = B.shape, self._work
        given = byref(_Dense(n, count, B.size, n, B.ctypes.data, None, _xtype(B)))
        self._call("solve2", system, self._numeric, given, None, byref(X), None, byref(Y), byref(E))
        return c_array(_Dense.from_address(X.value or 0).x, B.size, B.dtype).reshape(B.shape)

    def destroy(self) -> None:
        for factor in (self._symbolic, self._numeric):
            self._call("free_factor", byref(factor))
        for work in self._work:
            self._call("free_dense", byref(work))
        self._call("finish")


class Ldl(Cholesky):
    """LDLᵀ of indefinite matrices, with no pivoting and no supernodes."""

    def _kind(self, strict: bool) -> int:
        return SIMPLICIAL

    def _finish(self, factor: _Factor, matrix: Any, corner: Array) -> Array:
        # Each column begins with its pivot, in place of the unit diagonal.
        starts, lengths = (_indices(address, factor.n) for address in (factor.p, factor.nz))
        rows, values = (
            _indices(factor.i, factor.nzmax),
            c_array(factor.x, factor.nzmax, corner.dtype),
        )
        first, counts = starts[self.border], lengths[self.border]
        entries = np.repeat(first - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        columns = np.repeat(np.arange(len(first)), counts)
        corner[np.searchsorted(self.border, rows[entries]), columns] = values[entries]
        pivots = values[first].real
        np.fill_diagonal(corner, 1)
        values[first], lengths[self.border] = 1, 1
        self.negative = np.count_nonzero(values[starts].real < 0)
        return corner * pivots @ corner.conj().T
