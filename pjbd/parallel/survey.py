"""One look at a matrix: whether it is fit for use, its scales, and its precision."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.agree import norm, shared_errors, total
from pjbd.parallel.assembly import (
    from_local_rows,
    has_entries,
    is_dense,
    local_dense,
    local_entries,
    local_rows,
)
from pjbd.parallel.operator import Operator
from pjbd.parallel.precision import (
    COARSE_ROUNDINGS,
    EPS,
    NEGLIGIBLE,
    look_rounded,
    noted_precision,
)
from pjbd.parallel.runtime import MPI, Array, Mat, PETSc
from pjbd.parallel.scalars import REAL, as_reals, squared

# Squares of products of entries and scale factors must stay within double precision.
SMALLEST, LARGEST = 1e-70, 1e70
# Random products that estimate a shell's column norms, to about 20 %.
PROBES = 16
# Those that estimate its noise, or the norms of rows, to within a small factor.
FEW_PROBES = 4
# Golub-Kahan steps for the 2-norm. The estimate is low, by a few percent: the safe side.
NORM_STEPS = 6
# They end early at a coefficient this far below the largest.
INVARIANT = 1e-8
# Single precision leaves a transpose wrong by 1e-7 to 1e-5; a mistake, by far more.
WRONG_TRANSPOSE = 3e-4
# Beyond so many terms, the rounding of a sum grows with their square root.
SHORT_ROW = 100
# A row is faint if another is this many times heavier.
FAINT = 1e3
# A smaller share of a computed null vector may be its error.
STRAY_ENTRY = 1e-11
# With its rows scaled alike, a matrix leaves far less than this of a vector that it annihilates.
FAINT_ROW_LEFTOVER = 1e-3


class Surveyed(Operator):
    """An operator known to be finite, with its column norms. All methods are collective.

    `eps` is the relative error of a product, and `data_eps` that of the entries.
    """

    def __init__(
        self, mat: Mat, name: str, rank_tol: float | None = None, dtype: np.dtype = REAL
    ) -> None:
        super().__init__(mat, dtype)
        self.name, self.rank_tol = name, rank_tol
        self.explicit = has_entries(mat)
        self.eps, self.data_eps = EPS, noted_precision(mat)
        self._absolute: Operator | None = None
        try:
            # The entries in each local row: an upper bound for a shell.
            self.row_lengths, squares = self._read() if self.explicit else self._probe()
        except InputError:
            self.destroy()
            raise
        self.column_norms: Array = np.sqrt(squares)
        counts = [
            self.row_lengths.sum(),
            np.count_nonzero(self.row_lengths),
            np.count_nonzero(squares),
        ]
        self.entries, rows, self.filled_columns = map(int, total(self.comm, np.array(counts)))
        self.rank_bound = min(rows, self.filled_columns)
        self.longest_row = self.comm.allreduce(int(self.row_lengths.max(initial=0)), MPI.MAX)

    def _check_size(self, values: Array) -> None:
        values = as_reals(values)
        local = max(values.max(initial=0), -values.min(initial=0))
        largest = self.comm.allreduce(float(local), MPI.MAX)
        if largest and not SMALLEST <= largest <= LARGEST:
            raise InputError(
                f"the entries of {self.name} are of size {largest:.1e}, outside {SMALLEST:g} to "
                f"{LARGEST:g}: multiply {self.name} by a constant, which scales every value alike"
            )

    def _read(self) -> tuple[Array, Array]:
        dense = is_dense(self.mat)
        rows: Any = local_entries(self.mat, self.dtype)
        values = rows if dense else rows.data
        with shared_errors(self.comm):
            if not np.isfinite(values).all():
                entries = local_rows(self.mat, self.dtype).tocoo()
                at = np.argmin(np.isfinite(entries.data))
                raise InputError(
                    f"{self.name} has {'NaN' if np.isnan(entries.data[at]) else 'infinity'} at "
                    f"row {self.row_range[0] + entries.row[at] + 1}, "
                    f"column {entries.col[at] + 1} (counting from 1)"
                )
        self._check_size(values)
        if self.data_eps > EPS and not self.comm.allreduce(
            look_rounded(as_reals(values), self.data_eps)
        ):
            self.data_eps = EPS
        if dense:
            squares = total(self.comm, np.einsum("ij,ij->j", rows.conj(), rows).real)
            return np.count_nonzero(rows, axis=1), squares[slice(*self.col_range)]
        rows.data = squared(rows.data)
        if self.comm.size == 1:
            return np.diff(rows.indptr), rows.T @ np.ones(self.rows)
        summing = Operator(from_local_rows(rows, self.shape, self.comm, self.local_cols))
        squares = summing.apply_t(np.ones(self.local_rows))
        summing.destroy()
        summing.mat.destroy()
        return np.diff(rows.indptr), squares

    def _probe(self) -> tuple[Array, Array]:
        def back(stream: int) -> Array:
            try:
                return self.apply_t(self.random_left(0, stream))
            except (PETSc.Error, NotImplementedError):
                raise InputError(f"{self.name} has no product with its transpose") from None

        x = self.random_right(0, 1)
        image, first = self.apply(x), back(2)
        with shared_errors(self.comm):
            if not (np.isfinite(image).all() and np.isfinite(first).all()):
                raise InputError(f"a product with {self.name} gives NaN or infinity")
        self._check_size(np.concatenate([image, first]))
        # For random x and y, yᵀ(Mx) − (Mᵀy)ᵀx has the size of the error's Frobenius norm.
        squares, mismatch = np.zeros(self.local_cols), 0.0
        for stream in range(2, PROBES + 2):
            column = back(stream) if stream > 2 else first
            y = self.random_left(0, stream)
            forth, backwards = total(self.comm, np.array([np.vdot(y, image), np.vdot(column, x)]))
            mismatch += float(abs(forth - backwards)) ** 2 / PROBES
            squares += squared(column) / PROBES
        size = max(norm(self.comm, image), norm(self.comm, squares**0.5))
        noise = mismatch**0.5 / size if size else 0.0
        if noise > WRONG_TRANSPOSE:
            raise InputError(
                f"the transpose of {self.name} does not match it: yᵀ({self.name}x) and "
                f"({self.name}ᵀy)ᵀx differ by {noise:.1e} of their scale"
                + ". For complex entries, it must be the conjugate transpose"
                * (self.dtype != REAL)
            )
        # Below this, the mismatch may be no more than the rounding of the two sums.
        if noise > NEGLIGIBLE + EPS * (self.rows + self.cols) ** 0.5:
            self.eps = 2 * noise
        return np.where(image != 0, self.cols, 0), squares

    @cached_property
    def norm(self) -> float:
        """A lower bound close to the 2-norm."""
        v: Array = self.column_norms * self.random_right(0)
        u = np.zeros(self.local_rows, self.dtype)
        size = norm(self.comm, v)
        bidiagonal = np.zeros((NORM_STEPS, NORM_STEPS + 1))
        for step in range(NORM_STEPS):
            if size <= INVARIANT * bidiagonal.max():
                break
            v /= size
            u *= -size
            u += self.apply(v)
            size = bidiagonal[step, step] = norm(self.comm, u)
            if size <= INVARIANT * bidiagonal.max():
                break
            u /= size
            v *= -size
            v += self.apply_t(u)
            size = bidiagonal[step, step + 1] = norm(self.comm, v)
        return float(self.comm.bcast(np.linalg.norm(bidiagonal, 2)))

    @cached_property
    def rounding_level(self) -> Array:
        """The weights w for which a product below ‖w ∘ x‖ cannot be told from zero."""
        sums = max(self.longest_row / SHORT_ROW, 1) ** 0.5 if self.explicit else 1.0
        return max(NEGLIGIBLE * sums, COARSE_ROUNDINGS * self.eps) * self.column_norms

    @cached_property
    def zero_level(self) -> Array:
        """Those for which it counts as zero: by `rank_tol`, or else by the entries' precision."""
        if self.rank_tol is not None:
            return np.maximum(self.rank_tol * self.norm, self.rounding_level)
        return np.maximum(COARSE_ROUNDINGS * self.data_eps * self.column_norms, self.rounding_level)

    @property
    def zero_share(self) -> float:
        """Not collective. About the share of its operands below which a product counts as zero."""
        given = COARSE_ROUNDINGS * self.data_eps if self.rank_tol is None else self.rank_tol
        return max(given, COARSE_ROUNDINGS * self.eps)

    @property
    def coarse(self) -> bool:
        """Not collective. More counts as zero than what the products themselves lose."""
        return self.data_eps > self.eps if self.rank_tol is None else self.rank_tol > 0

    def vanishes_on(self, x: Array, image: float | None = None) -> bool:
        """Whether Mx counts as zero. `image` is its norm, if that is known."""
        image = norm(self.comm, self.apply(x)) if image is None else image
        return image <= norm(self.comm, self.zero_level * x)

    @cached_property
    def row_weights(self) -> Array:
        """Factors that give the nonzero rows about the same norm."""
        squares = self._mean_square(self.apply)
        return np.divide(1, squares**0.5, out=np.zeros_like(squares), where=squares > 0)

    @cached_property
    def has_faint_rows(self) -> bool:
        weights = self.row_weights[self.row_weights > 0]
        least = self.comm.allreduce(float(weights.min(initial=np.inf)), MPI.MIN)
        return bool(self.comm.allreduce(float(weights.max(initial=0)), MPI.MAX) > FAINT * least)

    def faint_rows_see(self, x: Array, scales: Array) -> bool:
        """Whether Mx, which counts as zero, is so only beside the rounding in far heavier rows.

        The errors in `scales` ∘ x are of one size.
        """
        if self.rank_tol or not self.has_faint_rows:
            return False
        weights = self.row_weights
        x = x * (np.abs(scales * x) > STRAY_ENTRY * norm(self.comm, scales * x))
        terms = self._mean_square(lambda g: weights * self.apply(g * x))
        left = norm(self.comm, weights * self.apply(x))
        return left > FAINT_ROW_LEFTOVER * norm(self.comm, terms**0.5)

    def _mean_square(self, apply: Callable[[Array], Array]) -> Array:
        images = (squared(apply(self.random_right(1, i))) for i in range(FEW_PROBES))
        return sum(images, np.zeros(self.local_rows)) / FEW_PROBES

    def counts_as_zero(self, x: Array, scales: Array) -> bool:
        return self.vanishes_on(x) and not self.faint_rows_see(x, scales)

    def apply_absolute(self, x: Array) -> Array:
        """|M| |x|, for an explicit M."""
        if is_dense(self.mat):
            whole = np.zeros(self.cols)
            whole[slice(*self.col_range)] = np.abs(x)
            return np.abs(local_dense(self.mat, self.dtype)) @ total(self.comm, whole)
        if self._absolute is None:
            rows = abs(local_rows(self.mat, self.dtype))
            self._absolute = Operator(from_local_rows(rows, self.shape, self.comm, self.local_cols))
        return self._absolute.apply(np.abs(x))

    def destroy(self) -> None:
        super().destroy()
        if self._absolute is not None:
            self._absolute.destroy()
            self._absolute.mat.destroy()
            self._absolute = None
