"""Solves with τ²LᵀL − AᵀA, and counts of the values above τ.

Its cross products lose digits, so what comes of it is certified from A and L afterwards.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pjbd.inner.candidates import PER_DENSE_ENTRY, Candidates
from pjbd.inner.fill import Fill
from pjbd.inner.gram import assemble
from pjbd.inner.indefinite import DenseFactor, SparseFactor, inertia_package
from pjbd.inner.minres import minres
from pjbd.inner.preconditioners import diagonal_matrix
from pjbd.inner.projector import Projector
from pjbd.parallel.agree import norm
from pjbd.parallel.control import Cause, Stop
from pjbd.parallel.operator import Operator
from pjbd.parallel.precision import EPS
from pjbd.parallel.runtime import Array, Mat, PETSc

# Up to so many columns an eigendecomposition is as quick as a sparse factor; up to so many, it
# is still the best for a pair that has none.
ALWAYS_DENSE, DENSE = 150, 2000
# The share of the diagonal that is added to make a common null space count as below every shift.
NULL_SHIFT = 200 * EPS
# Steps of refinement through A and L, each of which gains the digits that the factor has.
REFINEMENTS = 2
# A factorization with a larger backward error has failed.
BROKEN = 1e-8
# Factorizations and steps that a clustered end takes with a shift.
MOVES, SHIFTED_STEPS = 2, 35
# Gram-Schmidt reads the basis so often in a step.
BASIS_PASSES = 2
# Seconds for a dense eigendecomposition, over the cube of its size.
EIGH_SECONDS = 3e-10
# Iterations of one solve without a factor: so many, and so many more for each column.
LEAST_ITERATIONS, ITERATIONS_A_COLUMN, MOST_ITERATIONS = 500, 4, 20_000


class Shifted:
    """Methods and properties are collective."""

    def __init__(self, projector: Projector) -> None:
        self.projector = projector
        self.shift, self.definite, self.iterations = 0.0, False, 0
        self.last_count: int | None = None
        # That of the factorizations, in roundings: their pivots may have grown.
        self.backward_error = 1.0
        self._known: dict[float, int] = {}
        self._matrix: Mat = None
        self._sparse: SparseFactor | None = None
        self._inverse: Callable[[Array], Array] | None = None

    @property
    def _parts(self) -> Candidates:
        return self.projector.candidates

    @cached_property
    def _fill(self) -> Fill | None:
        return self._parts.whole_fill()

    @cached_property
    def _dense(self) -> bool:
        n, allowed = self.projector.A.cols, self._parts.kind in ("auto", "cholesky")
        return allowed and (n <= ALWAYS_DENSE or (n <= DENSE and self._fill is None))

    @property
    def factored(self) -> bool:
        return self._dense or self._fill is not None

    @property
    def counts(self) -> bool:
        """Whether there is a factorization with inertia."""
        return self._dense or (self.factored and bool(inertia_package(self.projector.comm.size)))

    def cost_in_steps(self, iterations: float, room: int) -> float:
        """Moving a shift up to a cluster and converging there, in steps of so many iterations.

        Each step, shifted or not, also reads a basis of `room` vectors.
        """
        projector = self.projector
        if projector.A.cols <= DENSE and not self._parts.has_sparse_whole:
            factor, solve = EIGH_SECONDS * projector.A.cols**3, projector.iteration_seconds
        elif fill := self._parts.whole_fill(roughly=True):
            factor, solve = self._parts.factor_seconds(fill), self._parts.step_seconds(fill)
        else:
            return np.inf
        basis = BASIS_PASSES * PER_DENSE_ENTRY * room * projector.A.cols / projector.comm.size
        seconds = MOVES * factor + SHIFTED_STEPS * (solve + basis)
        return seconds / (projector.iteration_seconds * iterations + basis)

    def count_above(self, tau: float) -> int | None:
        """The values above τ, infinite ones too; None if the factorization fails."""
        return self._known[tau] if tau in self._known else self.move(tau)

    def move(self, tau: float, definite: bool = False) -> int | None:
        """Make τ the shift, and return `count_above`. If `definite`, a count above 0 may fail."""
        if tau == self.shift and self._inverse is not None:
            return self._known[tau]
        self.projector.control.poll()
        definite = definite and not self._known.get(tau)
        self.shift, self.definite, self._inverse, count = tau, definite, None, None
        if self._dense:
            count = self._factor_dense(tau)
        elif self.counts or (self.factored and definite):
            count = self._factor_sparse(tau, definite)
        if count is not None:
            self._known[tau] = self.last_count = count
        return count

    def _diagonal(self, tau: float) -> tuple[Array, Array]:
        """The column norms of [A; τL], and what is added to the diagonal."""
        null, scales = self.projector.null, self.projector.column_norms(tau)
        share = max(NULL_SHIFT, self.projector.L.zero_share**2, self.projector.A.zero_share**2)
        return scales, scales**2 * np.where(null.used, share * null.in_the_way, 1.0)

    def _factor_dense(self, tau: float) -> int:
        upper, lower = self._parts.dense
        scales, added = self._diagonal(tau)
        factor = DenseFactor(self.projector.A)
        count = factor.refresh(tau**2 * lower.gram - upper.gram, scales, added)
        self._inverse = factor.solve
        return count

    def _factor_sparse(self, tau: float, definite: bool) -> int | None:
        assert self._fill is not None
        projector, upper, lower = self.projector, self._parts.upper, self._parts.lower
        scales, added = self._diagonal(tau)
        if self._matrix is None:
            self._matrix = assemble(projector.C, upper, lower, added)
        matrix, diagonal = self._matrix, diagonal_matrix(projector.C, added)
        matrix.zeroEntries()
        for factor, term in ((tau**2, lower.matrix()), (-1.0, upper.matrix()), (1.0, diagonal)):
            matrix.axpy(factor, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        diagonal.destroy()
        if self._sparse is None or self._sparse.definite != definite:
            self._drop_factor()
            self._sparse = SparseFactor(matrix, projector.A, self._fill.entries, definite)
        count = self._sparse.refresh()
        error = np.inf if count is None else self._backward_error(self._sparse, scales)
        if not error < BROKEN:
            self._drop_factor()  # PETSc cannot use it again after every kind of failure.
            return None
        self._inverse = self._sparse.solve
        self.backward_error = max(self.backward_error, error / EPS)
        return count

    def _backward_error(self, factor: SparseFactor, scales: Array) -> float:
        comm, operator = self.projector.comm, Operator(self._matrix, self.projector.dtype)
        y = self.projector.random_vector(0, 1) * scales**2
        with np.errstate(all="ignore"):  # A failed factorization gives infinities.
            x = factor.solve(y[None])[0]
            error = np.divide(norm(comm, (operator.apply(x) - y) / scales), norm(comm, scales * x))
        operator.destroy()
        return float(error)

    def solve(self, Y: Array, error: float, exact: bool) -> Array:
        """With the factor as it is, or if `exact` or there is none, to a relative `error`."""
        if self._inverse is None:
            return np.array([self._iterate(y, error) for y in Y])
        X = self._guarded(Y)
        for _ in range(REFINEMENTS if exact else 0):
            X += self._guarded(Y - self._apply(X))
        return X

    def _guarded(self, Y: Array) -> Array:
        assert self._inverse is not None
        null = self.projector.null
        self.iterations += len(Y)
        return null.remove(self._inverse(null.remove_from_gradient(Y)))

    def _apply(self, X: Array) -> Array:
        normal = self.projector.normal(exact=True)
        return self.shift**2 * normal.lower(X) - normal.upper(X)

    def _iterate(self, y: Array, error: float) -> Array:
        projector = self.projector
        limit = min(LEAST_ITERATIONS + ITERATIONS_A_COLUMN * projector.A.cols, MOST_ITERATIONS)

        def apply(x: Array) -> Array:
            self.iterations += 1
            if projector.control.halted():
                raise Stop(Cause.INTERRUPTED)
            return self._apply(x[None])[0]

        x, left = minres(projector.comm, apply, projector.precondition, y, error, limit)
        if left > error:
            raise Stop(
                Cause.STALLED,
                f"the shifted pair has no factorization here, and {limit} iterations of MINRES "
                f"left {left:.0e} of the residual: the values lie too densely around the shift",
            )
        return x

    def _drop_factor(self) -> None:
        if self._sparse is not None:
            self._sparse.destroy()
        self._sparse = None

    def destroy(self) -> None:
        self._drop_factor()
        if self._matrix is not None:
            self._matrix.destroy()
