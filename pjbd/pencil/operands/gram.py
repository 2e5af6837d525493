"""An operand F that is known only through its cross product K = FᵀF.

A left vector Fw is held as w. So a product with F is a copy, one with Fᵀ is a product with K, and
two left vectors have the inner product wᵀKw'. A length is then the root of a rounded number, and
rounding costs twice the digits that it would with F itself.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from pjbd.errors import InputError
from pjbd.parallel.agree import dot, gather_rows, norm, shared_errors, total
from pjbd.parallel.assembly import from_local_rows, local_entries
from pjbd.parallel.control import Control
from pjbd.parallel.operator import Operator
from pjbd.parallel.precision import (
    COARSE_ROUNDINGS,
    EPS,
    NEGLIGIBLE,
    noted_precision,
)
from pjbd.parallel.runtime import MPI, Array, Mat
from pjbd.parallel.scalars import REAL, as_reals, hermitian, squared
from pjbd.parallel.shell import shell
from pjbd.pencil.operands.dense import Dense
from pjbd.pencil.operands.matrix_free import WRONG_TRANSPOSE, MatrixFree
from pjbd.pencil.operands.operand import FEW_PROBES, Operand, ProductWork
from pjbd.pencil.operands.sparse import Sparse

# Stored entries may differ from their mirror images by this share, as those of an inverse do; or
# by so many of their own roundings.
ASYMMETRY, ASYMMETRY_ROUNDINGS = 1e-8, 100
# Rounds and products that scale the rows of an operator alike. Each round halves the exponents.
SCALING_ROUNDS, SCALING_PROBES, SCALED = 8, 8, 4.0
_ATTRIBUTE = "pjbd_gram"


def mark_gram(mat: Mat, given: bool = True) -> None:
    """Say whether the Mat is the cross product of the operand, and not the operand itself."""
    mat.setAttr(_ATTRIBUTE, given or None)


class Gram(Operand):
    has_rows = False
    rounding_power = 2

    @classmethod
    def accepts(cls, mat: Mat) -> bool:
        return bool(mat.getAttr(_ATTRIBUTE))

    def copied(self, copy: Callable[[Mat], Mat]) -> Mat:
        mark_gram(mat := copy(self.mat))
        return mat

    def with_columns(self, kept: Array) -> Mat:
        """K loses the same rows, so left vectors become shorter too."""
        local = int(kept.sum())
        shape = (self.comm.allreduce(local),) * 2

        def apply(x: Array) -> Array:
            whole = np.zeros(self.local_cols, self.dtype)
            whole[kept] = x
            return self._product(whole)[kept]

        if self.explicit:
            rows = local_entries(self.mat, self.dtype)[:, gather_rows(self.comm, kept)][kept]
            mat = from_local_rows(rows, shape, self.comm, local)
        else:
            mat = shell(apply, apply, (local, local), shape, self.comm, self.dtype)
        mark_gram(mat)
        return mat

    def _survey(self) -> tuple[Array, Array]:
        if self.comm.allreduce(self.row_range != self.col_range):
            raise InputError(
                f"the cross product given for {self.name} must have its rows split over the ranks "
                "like the columns of the pair"
            )
        plain = self.adopt(Operator(self.mat, self.dtype))
        self._product, self._block_product = plain.apply, plain.apply_block
        kind = next((each for each in (Dense, Sparse) if each.accepts(self.mat)), None)
        K: Operand
        if kind:
            K = self.adopt(kind(self.mat, self.name, dtype=self.dtype))
            diagonal = local_entries(self.mat, self.dtype).diagonal(self.row_range[0]).real.copy()
            self._check_diagonal(diagonal, K.column_norms)
            limit = max(ASYMMETRY, ASYMMETRY_ROUNDINGS * K.data_eps)
            self._check_symmetry(diagonal**0.5, limit)
        else:
            self._check_symmetry(np.ones(self.local_cols), WRONG_TRANSPOSE)
            both = shell(
                plain.apply, plain.apply, self.local_shape, self.shape, self.comm, self.dtype
            )
            K = self.adopt(MatrixFree(self.adopt(both), self.name, dtype=self.dtype))
            K.finish_survey()
            diagonal = self._estimated_diagonal(K.column_norms)
        self._K, self.explicit, self.sparse = K, K.explicit, K.sparse
        self.eps, self.data_eps = (
            max(self.eps, K.eps),
            K.data_eps if kind else noted_precision(self.mat),
        )
        return np.where(diagonal > 0, K.row_lengths, 0), diagonal

    def _check_diagonal(self, diagonal: Array, columns: Array) -> None:
        with shared_errors(self.comm):
            for at in np.flatnonzero((diagonal <= 0) & (columns > 0))[:1]:
                raise InputError(
                    f"the cross product given for {self.name} is not positive semidefinite: its "
                    f"column {self.col_numbers()[at] + 1} (counting from 1) is not zero, and has "
                    f"{diagonal[at]:g} on the diagonal"
                )

    def _check_symmetry(self, scales: Array, limit: float) -> None:
        """For random x and y, yᵀKx − (Ky)ᵀx has the size of the Frobenius norm of K − Kᵀ."""
        weights, mismatch, size = _reciprocal(scales), 0.0, 0.0
        for probe in range(FEW_PROBES):
            x, y = (weights * self.random_right(4, 2 * probe + i) for i in range(2))
            first, second = self._product(x), self._product(y)
            sums = total(self.comm, np.array([np.vdot(y, first), np.vdot(second, x)]))
            mismatch = np.hypot(mismatch, abs(sums[0] - sums[1]))
            size = np.hypot(size, norm(self.comm, weights * first))
        # A product that is not finite is named by the survey of the operator.
        noise = float(mismatch / size) if 0 < size < np.inf else 0.0
        if noise > limit:
            raise InputError(
                f"the cross product given for {self.name} is not "
                f"{'symmetric' if self.dtype == REAL else 'Hermitian'}: it differs from its "
                f"transpose by {noise:.1e} of its size"
            )
        if noise > NEGLIGIBLE + EPS * (2 * self.cols) ** 0.5:
            self.eps = 2 * noise

    def _estimated_diagonal(self, columns: Array) -> Array:
        """The d for which K / √(d dᵀ) has rows of about norm 1. It bounds the diagonal."""
        diagonal = columns
        for number in range(SCALING_ROUNDS):
            weights = _reciprocal(diagonal**0.5)
            draws = (
                self.random_right(5, number * SCALING_PROBES + i) for i in range(SCALING_PROBES)
            )
            squares = sum(squared(weights * self._product(weights * g)) for g in draws)
            rows = np.sqrt(squares / SCALING_PROBES)
            diagonal = diagonal * rows
            worst = np.abs(np.log(rows[rows > 0])).max(initial=0)
            if self.comm.allreduce(float(worst), MPI.MAX) < np.log(SCALED):
                break
        return diagonal

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if out is None:
            return np.array(x, self.dtype)
        out[:] = x
        return out

    def apply_t(self, y: Array, out: Array | None = None) -> Array:
        image = self._product(y, out)
        if (square := dot(self.comm, y, image)) < 0:
            self._check_sign(square, y)
        return image

    def _check_sign(self, square: float, x: Array) -> None:
        if -square > norm(self.comm, self.zero_level * x) ** 2:
            share = (-square) ** 0.5 / (self.norm * norm(self.comm, x))
            raise InputError(
                f"the cross product given for {self.name} is not positive semidefinite: on some "
                f"vector its quadratic form is {-(share**2):.1e} of its norm"
                + f". If that is rounding, give --rank-tol {10 * share:.0e}"
                * bool(share**2 < ASYMMETRY)
            )

    def apply_block(self, block: Array) -> Array:
        return np.array(block, self.dtype)

    def apply_t_block(self, block: Array) -> Array:
        images = self._block_product(block)
        squares = total(self.comm, np.einsum("ij,ij->i", as_reals(block), as_reals(images)))
        for i in np.flatnonzero(squares < 0):
            self._check_sign(squares[i], block[i])
        return images

    apply_gram_block = apply_t_block

    def dual(self, Y: Array) -> Array:
        return self.apply_t_block(Y) if Y.ndim > 1 else self.apply_t(Y)

    def lengths(self, Y: Array) -> Array:
        squares = total(self.comm, np.sum((Y.conj() * self.dual(Y)).real, axis=1))
        return np.sqrt(np.maximum(squares, 0))

    def length(self, y: Array) -> float:
        return float(self.lengths(y[None])[0])

    def random_gradient(self, seed: int, stream: int) -> Array:
        """A row of K / (d dᵀ) has no entry above 1, so ‖Fx‖² ≤ `longest_row` ‖d ∘ x‖²."""
        return self.longest_row**0.5 * self.column_norms * self.random_right(seed, stream)

    def null_defect(self, x: Array) -> float:
        """Kx shows an error in x to first order, which ‖Fx‖² does not."""
        scaled = norm(self.comm, self.apply_t(x) * _reciprocal(self.column_norms))
        level = self._rounding_share**2 * norm(self.comm, self.column_norms * x)
        return scaled / level if scaled else 0.0

    @property
    def work(self) -> ProductWork:
        return self._K.work

    @property
    def sum_roundings(self) -> float:
        return self._K.sum_roundings

    @property
    def _rounding_share(self) -> float:
        return max(NEGLIGIBLE * self._K.sum_growth, COARSE_ROUNDINGS * self.eps) ** 0.5

    @cached_property
    def rounding_level(self) -> Array:
        return self._rounding_share * self.column_norms

    @cached_property
    def zero_level(self) -> Array:
        if self.rank_tol is not None:
            return np.maximum(self.rank_tol * self.norm, self.rounding_level)
        return self.zero_share * self.column_norms

    @property
    def zero_share(self) -> float:
        given = (
            (COARSE_ROUNDINGS * self.data_eps) ** 0.5 if self.rank_tol is None else self.rank_tol
        )
        return max(given, self._rounding_share)

    @property
    def coarse(self) -> bool:
        return True

    @cached_property
    def has_faint_rows(self) -> bool:
        return False

    @property
    def norm(self) -> float:
        return self.measure_norm(self._block_product)  # The check of the signs needs this itself.

    def sparse_rows(self) -> Any:
        """Those of K."""
        return self._K.sparse_rows()

    @cached_property
    def dense_gram(self) -> Array:
        return np.triu(gather_rows(self.comm, np.vstack(list(self._K.row_blocks()))))

    def row_blocks(self) -> Iterator[Array]:
        """Those of one such F, all on rank 0."""
        K, scales = hermitian(self.dense_gram), gather_rows(self.comm, self.column_norms)
        if self.comm.rank:
            yield K[:0]
            return
        values, vectors = la.eigh(K * np.outer(_reciprocal(scales), _reciprocal(scales)))
        yield (vectors * np.sqrt(np.maximum(values, 0))).conj().T * scales

    def assembled(self, control: Control) -> Mat | None:
        if self.eps == EPS and (mat := self._K.assembled(control)):
            mark_gram(mat)
            return mat
        return None

    def products_for_entries(self) -> float:
        return self._K.products_for_entries()


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
