"""An operand that is known only through its products."""

from collections.abc import Iterator

import numpy as np

from pjbd.errors import InputError
from pjbd.parallel.agree import norm, shared_errors, total
from pjbd.parallel.control import Control
from pjbd.parallel.operator import BLOCK
from pjbd.parallel.precision import EPS, NEGLIGIBLE
from pjbd.parallel.runtime import Array, Mat, PETSc
from pjbd.parallel.scalars import REAL, squared
from pjbd.pencil.operands.operand import FEW_PROBES, Operand, ProductWork
from pjbd.pencil.operands.recovery import recovered, recovery_products

# Random products that estimate the column norms, to about 20 %.
PROBES = 16
# Single precision leaves a transpose wrong by 1e-7 to 1e-5; a mistake, by far more.
WRONG_TRANSPOSE = 3e-4
# The estimate of the norm is good enough once a step raises it by less than this share.
NORM_GAIN = 0.03
# A product is taken to pass so often over its vectors.
PASSES = 10


class MatrixFree(Operand):
    """Its survey starts with a few products, which give the column norms to a small factor.

    They are enough to show a transpose that is right to rounding. Any other gets the full survey.
    """

    _recovered: list[Mat | None] | None = None  # The outcome, once that has been tried.

    @classmethod
    def accepts(cls, mat: Mat) -> bool:
        return True

    def _survey(self) -> tuple[Array, Array]:
        x = self.random_right(0, 1)
        image = self.apply(x)
        self._sample: tuple[Array, Array] | None = x, image  # Until the survey is finished.
        self._probes, self._squares, self._mismatch = 0, np.zeros(self.local_cols), 0.0
        self._probe(1)  # A faulty operator is refused before it is asked for more.
        if self._probe(FEW_PROBES) > self._sum_noise:
            self.finish_survey()
        return np.where(image != 0, self.cols, 0), self._squares / self._probes

    @property
    def _sum_noise(self) -> float:
        """Below this, a mismatch may be no more than the rounding of the two sums."""
        return float(NEGLIGIBLE + EPS * (self.rows + self.cols) ** 0.5)

    def _probe(self, count: int) -> float:
        """Bring the transposed products up to `count`. Returns their relative error."""
        assert self._sample is not None
        x, image = self._sample
        Y = np.array([self.random_left(0, 2 + number) for number in range(self._probes, count)])
        try:
            columns = self.apply_t_block(Y)
        except (PETSc.Error, NotImplementedError):
            raise InputError(f"{self.name} has no product with its transpose") from None
        if not self._probes:
            with shared_errors(self.comm):
                if not (np.isfinite(image).all() and np.isfinite(columns).all()):
                    raise InputError(f"a product with {self.name} gives NaN or infinity")
            self._check_size(np.concatenate([image, columns[0]]))
        # For random x and y, yᵀ(Mx) − (Mᵀy)ᵀx has the size of the error's Frobenius norm.
        for y, column in zip(Y, columns, strict=True):
            forth, backwards = total(self.comm, np.array([np.vdot(y, image), np.vdot(column, x)]))
            self._mismatch += float(abs(forth - backwards)) ** 2
            self._squares += squared(column)
        self._probes = count
        size = max(norm(self.comm, image), norm(self.comm, (self._squares / count) ** 0.5))
        return (self._mismatch / count) ** 0.5 / size if size else 0.0

    def finish_survey(self) -> bool:
        if self._sample is None:
            return False
        noise, self._sample = self._probe(PROBES), None
        if noise > WRONG_TRANSPOSE:
            raise InputError(
                f"the transpose of {self.name} does not match it: yᵀ({self.name}x) and "
                f"({self.name}ᵀy)ᵀx differ by {noise:.1e} of their scale"
                + ". For complex entries, it must be the conjugate transpose"
                * (self.dtype != REAL)
            )
        if noise > self._sum_noise:
            self.eps = 2 * noise
        self.column_norms = np.sqrt(self._squares / PROBES)
        for derived in ("rounding_level", "zero_level"):
            vars(self).pop(derived, None)
        return True

    @property
    def _least_norm_gain(self) -> float:
        return 0.0 if self.rank_tol else NORM_GAIN

    @property
    def work(self) -> ProductWork:
        return ProductWork(vector_entries=PASSES * (self.rows + self.cols), calls=1)

    @property
    def sum_roundings(self) -> float:
        return float(self.cols**0.5)

    def row_blocks(self) -> Iterator[Array]:
        owned = np.arange(*self.col_range)
        units = np.split(np.arange(self.cols), range(BLOCK, self.cols, BLOCK))
        yield np.vstack([self.apply_block((owned == j[:, None]) * 1.0) for j in units]).T

    def assembled(self, control: Control) -> Mat | None:
        if self._recovered is None:
            mat = recovered(self, control)
            self._recovered = [mat and self.adopt(mat)]
        return self._recovered[0]

    def products_for_entries(self) -> float:
        return min(recovery_products(self), self.cols)
