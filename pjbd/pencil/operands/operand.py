"""One matrix of the pair: whether it is fit for use, its scales, and its precision."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from pjbd.errors import InputError
from pjbd.parallel.agree import dot, gather_rows, norm, total
from pjbd.parallel.cleanup import Owner
from pjbd.parallel.control import Control, Stop
from pjbd.parallel.operator import Operator
from pjbd.parallel.precision import COARSE_ROUNDINGS, EPS, NEGLIGIBLE, TINY, noted_precision
from pjbd.parallel.runtime import MPI, Array, Mat
from pjbd.parallel.scalars import ADJOINT, REAL, as_reals, hermitian, squared
from pjbd.parallel.shell import shell
from pjbd.parallel.triangle import triangle

# Squares of products of entries and scale factors must stay within double precision.
SMALLEST, LARGEST = 1e-70, 1e70
# Random products that estimate the norms of rows to within a small factor.
FEW_PROBES = 4
# Golub-Kahan steps for the 2-norm. The estimate is low, by a few percent: the safe side.
NORM_STEPS = 6
# They end early at a coefficient this far below the largest.
INVARIANT = 1e-6
# A row is faint if another is this many times heavier.
FAINT = 1e3
# A smaller share of a computed null vector may be its error.
STRAY_ENTRY = 1e-11
# With its rows scaled alike, a matrix leaves far less than this of even a rough null vector.
FAINT_ROW_LEFTOVER = 1e-3


@dataclass(frozen=True)
class ProductWork:
    """What a product and a transposed one go through, for the cost model."""

    sparse_entries: float = 0.0
    dense_entries: float = 0.0
    vector_entries: float = 0.0
    calls: float = 0.0  # Into Python.


class Operand(Operator, Owner):
    """An operator known to be finite, with its column norms. Methods are collective.

    Each kind of operand is a subclass, and the code above asks only what it can do. `eps` is the
    relative error of a product, and `data_eps` that of the entries.
    """

    explicit = False  # `sparse_rows` and `apply_absolute` can be called.
    sparse = False  # A sparse factor of its cross product is worth considering.
    rounding_power = 1  # The error of ‖Mx‖ grows with this power of the cancellation in Mx.
    _norm: float | None = None

    def __init__(
        self, mat: Mat, name: str, rank_tol: float | None = None, dtype: np.dtype = REAL
    ) -> None:
        super().__init__(mat, dtype)
        self.name, self.rank_tol = name, rank_tol
        self.cross_product: Any = None  # Every pencil that has this operand shares it.
        self.eps, self.data_eps = EPS, noted_precision(mat)
        try:
            self.row_lengths, squares = self._survey()
        except (InputError, Stop):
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

    @classmethod
    @abstractmethod
    def accepts(cls, mat: Mat) -> bool:
        """Not collective. Whether the Mat is of this kind."""

    @abstractmethod
    def _survey(self) -> tuple[Array, Array]:
        """Check the matrix. Returns bounds on the lengths of its rows, and its squared columns."""

    def destroy(self) -> None:
        Owner.destroy(self)
        self.cross_product = None
        super().destroy()

    def finish_survey(self) -> bool:
        """Measure the column norms in full. Returns whether they had been rough."""
        return False

    @property
    @abstractmethod
    def work(self) -> ProductWork: ...

    @property
    @abstractmethod
    def sum_roundings(self) -> float:
        """The roundings that the sums in a product may add up to."""

    @property
    def sum_growth(self) -> float:
        """The factor by which long sums raise what rounding leaves of zero."""
        return 1.0

    @abstractmethod
    def row_blocks(self) -> Iterator[Array]:
        """This rank's rows as dense blocks, of which there is at least one."""

    def sparse_rows(self) -> Any:
        """Not collective. A copy of this rank's rows as a CSR matrix."""
        raise NotImplementedError

    def apply_absolute(self, x: Array) -> Array:
        """|M| |x|."""
        raise NotImplementedError

    def apply_doubled(self, x: Array) -> tuple[Array, Array]:
        """Mx as the sum of two arrays. If `explicit`, that has twice the working precision."""
        return self.apply(x), np.zeros(self.local_rows)

    def apply_t_doubled(self, y: Array) -> tuple[Array, Array]:
        return self.apply_t(y), np.zeros(self.local_cols)

    def copied(self, copy: Callable[[Mat], Mat]) -> Mat:
        """What `copy` makes of the stored entries, as a Mat of this kind."""
        return copy(self.mat)

    def with_columns(self, kept: Array) -> Mat:
        """A new Mat of the columns in this rank's mask. It must not outlast this operand."""
        local = int(kept.sum())

        def apply(x: Array) -> Array:
            whole = np.zeros(self.local_cols, self.dtype)
            whole[kept] = x
            return self.apply(whole)

        sizes = (self.local_rows, local), (self.rows, self.comm.allreduce(local))
        return shell(apply, lambda y: self.apply_t(y)[kept], *sizes, self.comm, self.dtype)

    def assembled(self, control: Control) -> Mat | None:
        """A Mat with the entries, if they are not at hand and can be had cheaply. It stays ours."""
        return None

    def products_for_entries(self) -> float:
        """About as many as it takes to get the entries."""
        return 0.0

    @cached_property
    def dense_gram(self) -> Array:
        """The upper triangle of MᵀM, on every rank."""
        return total(self.comm, self._local_gram())

    def dense_gram_product(self) -> Callable[[Array], Array] | None:
        """Products of rows with MᵀM through `dense_gram`, if that is formed and is the cheaper."""
        if "dense_gram" not in vars(self) or self.entries < self.cols**2:
            return None
        owned = hermitian(self.dense_gram).conj()[:, slice(*self.col_range)]
        return lambda X: gather_rows(self.comm, X.T).T @ owned

    def _local_gram(self) -> Array:
        gram = np.zeros((self.cols, self.cols), self.dtype, order="F")
        update = get_blas_funcs("syrk" if self.dtype == REAL else "herk", (gram,))
        for block in self.row_blocks():
            if len(block):
                gram = update(1.0, block, beta=1.0, c=gram, trans=ADJOINT, overwrite_c=True)
        return gram

    @cached_property
    def triangle(self) -> Array:
        """The R of M's QR factorization, on rank 0."""
        return triangle(self.comm, self.row_blocks())

    @property
    def has_diagonal_gram(self) -> bool:
        """Not collective. Whether MᵀM is known to be diagonal."""
        return self.explicit and self.longest_row <= 1

    def _check_size(self, values: Array) -> None:
        values = as_reals(values)
        local = max(values.max(initial=0), -values.min(initial=0))
        largest = self.comm.allreduce(float(local), MPI.MAX)
        if largest and not SMALLEST <= largest <= LARGEST:
            raise InputError(
                f"the entries of {self.name} are of size {largest:.1e}, outside {SMALLEST:g} to "
                f"{LARGEST:g}: multiply {self.name} by a constant, which scales every value alike"
            )

    @property
    def norm(self) -> float:
        """A lower bound close to the 2-norm."""
        if self._norm is not None:
            return self._norm
        return self.measure_norm(self.dense_gram_product() or self.apply_gram_block)

    def measure_norm(self, gram: Callable[[Array], Array]) -> float:
        """Once, by Lanczos' method on these products with MᵀM, in Golub and Kahan's terms."""
        if self._norm is not None:
            return self._norm
        v: Array = self.column_norms * self.random_right(0)
        before = np.zeros_like(v)
        size, alpha, beta, estimate = norm(self.comm, v), 0.0, 0.0, 0.0
        bidiagonal = np.zeros((NORM_STEPS, NORM_STEPS + 1))
        for step in range(NORM_STEPS):
            if size <= (INVARIANT * estimate) ** 2:
                break
            v = v / size
            image = gram(v[None])[0] - size * before
            if (square := dot(self.comm, v, image)) - beta**2 <= (INVARIANT * estimate) ** 2:
                break
            before, v = v, image - square * v
            size, alpha = norm(self.comm, v), (square - beta**2) ** 0.5
            beta = size / alpha
            bidiagonal[step, step : step + 2] = alpha, beta
            earlier, estimate = estimate, self.comm.bcast(float(np.linalg.norm(bidiagonal, 2)))
            if estimate < (1 + self._least_norm_gain) * earlier:
                break
        self._norm = estimate
        return estimate

    @property
    def _least_norm_gain(self) -> float:
        """The steps for the norm end at one that raises it by less than this share."""
        return 0.0

    @cached_property
    def rounding_level(self) -> Array:
        """The weights w for which a product below ‖w ∘ x‖ cannot be told from zero."""
        return max(NEGLIGIBLE * self.sum_growth, COARSE_ROUNDINGS * self.eps) * self.column_norms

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
        """Not collective. More counts as zero than a product of double precision would lose."""
        return self.inexact

    @property
    def inexact(self) -> bool:
        """Not collective. More counts as zero than what the products themselves lose."""
        return self.data_eps > self.eps if self.rank_tol is None else self.rank_tol > 0

    def vanishes_on(self, x: Array) -> bool:
        """Whether Mx counts as zero."""
        return self.length(self.apply(x)) <= norm(self.comm, self.zero_level * x)

    def null_defect(self, x: Array) -> float:
        """What is left of Mx, as a multiple of what rounding may leave."""
        left = self.length(self.apply(x))
        return left / (norm(self.comm, self.rounding_level * x) or TINY)

    def random_gradient(self, seed: int, stream: int) -> Array:
        """A vector whose weight on any x is N(0, 1) times ‖Mx‖ or more."""
        return self.apply_t(self.random_left(seed, stream))

    @cached_property
    def row_weights(self) -> Array:
        """Factors that give the nonzero rows about the same norm."""
        squares = self._row_squares()
        return np.divide(1, squares**0.5, out=np.zeros_like(squares), where=squares > 0)

    def _row_squares(self) -> Array:
        """The squared norms of this rank's rows, roughly."""
        return self._mean_square(self.apply)

    @cached_property
    def has_faint_rows(self) -> bool:
        weights = self.row_weights[self.row_weights > 0]
        least = self.comm.allreduce(float(weights.min(initial=np.inf)), MPI.MIN)
        return bool(self.comm.allreduce(float(weights.max(initial=0)), MPI.MAX) > FAINT * least)

    def faint_rows_see(self, x: Array, scales: Array) -> bool:
        """Whether Mx, which counts as zero, is so only beside the rounding in far heavier rows."""
        return self.faint_leftover(x, scales) > self.faint_limit

    @property
    def faint_limit(self) -> float:
        """Not collective. The `faint_leftover` of an accurate null vector: half the digits."""
        return min(max(self.eps, self.data_eps) ** 0.5, FAINT_ROW_LEFTOVER)

    def faint_leftover(self, x: Array, scales: Array) -> float:
        """Mx over the terms of its sums, with the rows scaled alike; 0 if no faint row counts.

        The errors in `scales` ∘ x are of one size.
        """
        if self.rank_tol or not self.has_faint_rows:
            return 0.0
        weights = self.row_weights

        def share(z: Array) -> float:
            terms = self._mean_square(lambda g: weights * self.apply(g * z))
            return norm(self.comm, weights * self.apply(z)) / (norm(self.comm, terms**0.5) or TINY)

        # Its least entries may be errors that the heavy rows see, or may be needed by faint ones.
        large = np.abs(scales * x) > STRAY_ENTRY * norm(self.comm, scales * x)
        return min(share(x), share(x * large))

    def _mean_square(self, apply: Callable[[Array], Array]) -> Array:
        images = (squared(apply(self.random_right(1, i))) for i in range(FEW_PROBES))
        return sum(images, np.zeros(self.local_rows)) / FEW_PROBES

    def counts_as_zero(self, x: Array, scales: Array) -> bool:
        return self.vanishes_on(x) and not self.faint_rows_see(x, scales)
